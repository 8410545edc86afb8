//! The commands on one type of value, as forms for the generator to fill in.

use fastrand::Rng;
use larsm::internals::tools::client::Reply;

pub type Command = Vec<Vec<u8>>;

pub struct Family {
    pub name: &'static str,
    /// Redis must give the same replies to these. None may block.
    pub forms: &'static [&'static str],
    /// These depend on the time or on chance, so only replicas must agree on them.
    pub unforeseeable: &'static [&'static str],
    /// What `key` mostly stands for.
    pub keys: &'static [&'static [u8]],
    /// Fills in the family's own placeholders.
    pub argument: fn(&mut Rng, &str) -> Option<Vec<u8>>,
    /// Whether larsm's reply may differ from Redis's in this way.
    pub is_equivalent: fn(&Command, &Reply, &Reply) -> bool,
}

impl Family {
    pub const PLAIN: Self = Self {
        name: "",
        forms: &[],
        unforeseeable: &[],
        keys: &[],
        argument: |_, _| None,
        is_equivalent: |_, _, _| false,
    };
}
