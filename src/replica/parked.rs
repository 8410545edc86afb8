//! A peer's statuses that wait for payloads.

use super::message::{self, ArchivedMessage, ArchivedStatus};
use crate::lattice::CommandId;

/// Two frames at most. The oldest is a target that stands still until it is reached, and the
/// newest supersedes all those between.
#[derive(Default)]
pub struct Parked {
    oldest: Vec<u8>,
    newest: Vec<u8>,
    oldest_ms: u64,
    /// The first payload that the oldest lacks, and since when.
    pub missing: Option<(CommandId, u64)>,
    /// The links that were lost since then, with large frames on them.
    pub cuts: u8,
}

impl Parked {
    pub fn push(&mut self, body: &[u8], now_ms: u64) {
        if !self.is_waiting() {
            self.oldest_ms = now_ms;
        }
        let slot = if self.is_waiting() { &mut self.newest } else { &mut self.oldest };
        slot.clear();
        slot.extend_from_slice(body);
    }

    pub fn is_waiting(&self) -> bool {
        !self.oldest.is_empty()
    }

    /// Since when the oldest has been the target.
    pub fn since_ms(&self) -> Option<u64> {
        self.is_waiting().then_some(self.oldest_ms)
    }

    pub fn oldest(&self) -> Option<&ArchivedStatus<'_>> {
        match &message::access(&self.oldest).ok()?.message {
            ArchivedMessage::Status(status) => Some(status),
            _ => None,
        }
    }

    /// Whether the oldest waits for this payload, or could.
    pub fn names(&self, id: CommandId) -> bool {
        self.oldest().and_then(|it| it.ballot().ok()).is_some_and(|it| it.accepted.has(id))
    }

    pub fn pop(&mut self, now_ms: u64) {
        self.oldest.clear();
        std::mem::swap(&mut self.oldest, &mut self.newest);
        (self.missing, self.cuts, self.oldest_ms) = (None, 0, now_ms);
    }
}
