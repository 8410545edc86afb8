//! Lua 5.1, as Redis 7.0 offers it to scripts.
//!
//! Every replica runs each script, and again when it replays its log. So a run depends on nothing
//! but the source, the [`Invocation`] and the server's replies, and its time and memory are counted
//! by rule instead of measured. To change what something costs is to change the outcome of scripts
//! near a limit.
//!
//! `compiler` makes bytecode, `vm` runs it on the values of `heap`, and `library` holds the
//! functions that scripts find.

mod bytecode;
mod compiler;
mod digest;
mod from_reply;
mod heap;
mod host;
mod library;
mod number;
mod run;
mod shebang;
#[cfg(test)]
mod tests;
mod text;
mod to_reply;
mod vm;

pub use digest::Digest;
pub use host::{Interrupted, Invocation, Server};
pub use run::Script;
