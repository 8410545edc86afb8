//! The donor's side of a state transfer: it streams a snapshot, a window ahead of the receiver.
//!
//! A `Pull` names the chunk that the receiver needs next, and so acknowledges those before it.

use std::collections::VecDeque;

use super::Replica;
use super::machine::{Snapshot, StateMachine};
use super::message::Message;
use crate::base::rope::Rope;
use crate::lattice::{ReplicaIndex, Seq};

/// In place of a chunk's index, from either end: it has no such transfer.
pub const REFUSED: u64 = u64::MAX;
/// Writes go on during a transfer. Both ends hold up to this many times its size of them, or a
/// large state could never catch up.
pub const ALLOWANCE_FACTOR: usize = 2;
/// A repeated pull that comes sooner than this after a chunk has left may just have crossed it.
pub const CROSSING_MS: u64 = 300;
/// How long a snapshot is kept for a receiver that has gone quiet, and the history since it for
/// one that has got as far as the snapshot.
const UNFINISHED_LINGER_MS: u64 = 60_000;
const FINISHED_LINGER_MS: u64 = 6000;

pub struct Upload {
    id: u64,
    seq: Seq,
    /// The index of the first of `unacknowledged`. The last chunk of all is `None`.
    first: u64,
    unacknowledged: VecDeque<Option<Vec<u8>>>,
    unacknowledged_bytes: usize,
    /// How many of those have been sent on this connection.
    sent: usize,
    /// Absent once the last chunk has been drawn.
    rest: Option<Snapshot>,
    drawn_bytes: usize,
    sent_ms: u64,
    wanted_ms: u64,
}

impl Upload {
    pub fn allowance(&self) -> usize {
        ALLOWANCE_FACTOR * self.drawn_bytes
    }

    pub fn is_sending(&self) -> bool {
        self.rest.is_some() || self.sent < self.unacknowledged.len()
    }

    /// What was not acknowledged may have been lost.
    pub fn rewind(&mut self) {
        self.sent = 0;
    }

    /// The receiver is still catching up.
    pub fn prolong(&mut self, now_ms: u64) {
        self.wanted_ms = now_ms;
    }

    /// `receiver_seq` is where the receiver stands, if it votes.
    pub fn has_expired(&self, now_ms: u64, receiver_seq: Option<Seq>) -> bool {
        let is_finished = receiver_seq >= Some(self.seq);
        now_ms
            > self.wanted_ms + if is_finished { FINISHED_LINGER_MS } else { UNFINISHED_LINGER_MS }
    }

    fn on_pull(&mut self, index: u64, now_ms: u64) {
        self.prolong(now_ms);
        if index == self.first && now_ms >= self.sent_ms + CROSSING_MS {
            self.rewind();
        }
        while self.first < index
            && let Some(chunk) = self.unacknowledged.pop_front()
        {
            self.unacknowledged_bytes -= chunk.map_or(0, |it| it.len());
            (self.first, self.sent) = (self.first + 1, self.sent.saturating_sub(1));
        }
    }

    /// The next chunk to send, with its index.
    fn next(&mut self, window_bytes: usize, now_ms: u64) -> Option<(u64, Option<&[u8]>)> {
        if self.sent == self.unacknowledged.len() {
            let chunk =
                self.rest.as_mut().filter(|_| self.unacknowledged_bytes <= window_bytes)?.next();
            self.rest.take_if(|_| chunk.is_none());
            let length = chunk.as_ref().map_or(0, Vec::len);
            self.unacknowledged_bytes += length;
            self.drawn_bytes += length;
            self.unacknowledged.push_back(chunk);
        }
        let at = self.sent;
        (self.sent, self.sent_ms) = (at + 1, now_ms);
        Some((self.first + at as u64, self.unacknowledged[at].as_deref()))
    }
}

impl<M: StateMachine, T> Replica<M, T> {
    pub(super) fn on_pull(&mut self, from: ReplicaIndex, id: u64, index: u64) {
        let now_ms = self.now.monotonic_ms;
        if index == REFUSED {
            self.peers[from.get()].upload.take_if(|it| it.id == id);
            return;
        } else if let Some(upload) = self.peers[from.get()].upload.as_mut().filter(|it| it.id == id)
        {
            return upload.on_pull(index, now_ms);
        }
        if index > 0 || !self.is_voting() || !self.has_machine() {
            self.peers[from.get()].transfer_to_refuse = Some(id);
            return;
        }
        self.apply_learned();
        self.peers[from.get()].upload = Some(Upload {
            id,
            seq: self.gla.seq(),
            first: 0,
            unacknowledged: VecDeque::new(),
            unacknowledged_bytes: 0,
            sent: 0,
            rest: Some(self.learner.snapshot(self.gla.seq())),
            drawn_bytes: 0,
            sent_ms: now_ms,
            wanted_ms: now_ms,
        });
    }

    pub(super) fn transmit_upload(&mut self, to: ReplicaIndex, out: &mut Rope) {
        if let Some(transfer) = self.peers[to.get()].transfer_to_refuse.take() {
            self.transmit(Message::Chunk { transfer, index: REFUSED, last: true, bytes: &[] }, out);
        }
        let Some(mut upload) = self.peers[to.get()].upload.take() else { return };
        let (transfer, window_bytes) = (upload.id, self.settings.history_bytes / 2);
        if let Some((index, chunk)) = upload.next(window_bytes, self.now.monotonic_ms) {
            let (last, bytes) = (chunk.is_none(), chunk.unwrap_or_default());
            self.transmit(Message::Chunk { transfer, index, last, bytes }, out);
        }
        self.peers[to.get()].upload = Some(upload);
    }
}
