//! What a script can set in the library. It lasts for one run.

use crate::redis::resp::Protocol;

#[derive(Default)]
pub struct Settings {
    /// Of the replies that `redis.call` gets.
    pub protocol: Protocol,
    /// The state of `math.random`.
    pub random: u64,
    pub json: JsonSettings,
}

/// What becomes of NaN and infinity in JSON.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InvalidNumbers {
    Refused,
    Written,
    Null,
}

#[derive(Clone, Copy)]
pub struct JsonSettings {
    pub encode_max_depth: usize,
    pub decode_max_depth: usize,
    pub digits: usize,
    pub invalid_numbers: InvalidNumbers,
    pub decodes_invalid_numbers: bool,
    /// Changes nothing, but can be read back.
    pub keeps_buffer: bool,
    /// An array is too sparse if its last index is above both `sparse_safe` and `sparse_ratio`
    /// times its items. It is then an object if this is set, or else an error.
    pub converts_sparse: bool,
    pub sparse_ratio: usize,
    pub sparse_safe: usize,
}

impl JsonSettings {
    /// Holds whatever a script sets, because nesting takes native stack.
    pub const MAX_DEPTH: usize = 1000;
}

impl Default for JsonSettings {
    fn default() -> Self {
        Self {
            encode_max_depth: Self::MAX_DEPTH,
            decode_max_depth: Self::MAX_DEPTH,
            digits: 14,
            invalid_numbers: InvalidNumbers::Refused,
            decodes_invalid_numbers: true,
            keeps_buffer: true,
            converts_sparse: false,
            sparse_ratio: 2,
            sparse_safe: 10,
        }
    }
}
