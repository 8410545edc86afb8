//! What a script is given, and what it may ask of the server.

use crate::redis::resp::{Args, Replies};

pub struct Invocation<'a> {
    pub keys: Args<'a>,
    pub arguments: Args<'a>,
    /// Where `math.random` starts.
    pub seed: u64,
    /// Steps left. A run takes off what it used.
    pub steps: &'a mut u64,
    pub max_memory: usize,
    pub max_reply_size: usize,
}

/// Unwinds a script at once. Nothing in it can catch this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interrupted;

pub trait Server {
    /// Runs a command, name first, and appends its reply, error or not, in `reply.protocol`.
    /// Returns the steps to charge beyond those for the arguments and the reply.
    fn call(&mut self, command: Args<'_>, reply: &mut Replies<'_>) -> Result<u64, Interrupted>;

    /// Whether the script's user may run a command, or `None` if there is no such command.
    fn permits(&mut self, _command: Args<'_>) -> Option<bool> {
        Some(true)
    }
}
