//! The Redis wire protocol: reading requests and writing replies.

mod args;
mod double;
mod inline;
mod parser;
mod reply;

pub use args::{Args, KeptArgs, Span};
pub use double::{DoubleText, parse_double, parse_double_leniently};
#[cfg(feature = "internals")]
pub use parser::Refusal;
pub use parser::{Parsed, Parser};
pub use reply::{Number, Protocol, Replies};

/// Parses a decimal integer as strictly as Redis does: no `+`, no leading zeros, no spaces.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    // Counting downwards reaches `i64::MIN` too.
    let below_zero = digits.iter().try_fold(0i64, |sum, digit| {
        sum.checked_mul(10)?.checked_sub(char::from(*digit).to_digit(10)?.into())
    })?;
    if negative { Some(below_zero) } else { below_zero.checked_neg() }
}
