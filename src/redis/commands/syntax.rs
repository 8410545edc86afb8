//! Reading arguments, and the errors for wrong ones, where several families need the same.

use std::borrow::Cow;

use crate::base::printable;
use crate::redis::resp::{Args, parse_integer};

/// An error is the text of its reply.
pub type Outcome<T = ()> = Result<T, Cow<'static, str>>;

pub const SYNTAX: Cow<'static, str> = Cow::Borrowed("ERR syntax error");

pub fn wrong_arity(name: &str) -> Cow<'static, str> {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

pub fn needs_consensus(what: &str, instead: &str) -> Cow<'static, str> {
    format!("ERR {what} needs consensus, which larsm does not run; {instead}").into()
}

pub fn integer(text: &[u8]) -> Outcome<i64> {
    parse_integer(text).ok_or("ERR value is not an integer or out of range".into())
}

pub fn unsigned(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn in_pairs(name: &str, args: Args<'_>) -> Outcome {
    if args.len().is_multiple_of(2) { Ok(()) } else { Err(wrong_arity(name)) }
}

pub fn subcommand(args: Args<'_>) -> String {
    printable(args.at(1)).to_lowercase()
}

/// The error for a subcommand that matched none of its forms.
pub fn bad_subcommand(args: Args<'_>, known: &[&str]) -> Outcome {
    let (command, sub) = (printable(args.at(0)).to_lowercase(), subcommand(args));
    if known.contains(&&*sub) {
        return Err(wrong_arity(&format!("{command}|{sub}")));
    }
    Err(format!("ERR unknown subcommand '{sub}'; {command} takes {}", known.join(", ")).into())
}
