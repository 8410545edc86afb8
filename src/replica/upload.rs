//! The donor's side of a state transfer: it streams a snapshot, a window ahead of the receiver.
//!
//! A `Pull` names the chunk that the receiver needs next, and so acknowledges those before it.

use std::collections::VecDeque;

use super::machine::Snapshot;
use super::message::Message;
use super::outbox::Outbox;
use super::peers::{ByReplica, Peers};
use super::settings::Settings;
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

/// Drawn by the receiver.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TransferId(pub u64);

/// Drawn by the donor. A repeated first pull can start a second snapshot in one transfer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SnapshotId(pub u64);

/// What one message carries.
enum Part {
    Piece(Vec<u8>),
    Chunk(Vec<u8>),
    End,
}

impl Part {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Piece(bytes) | Self::Chunk(bytes) => bytes,
            Self::End => &[],
        }
    }
}

struct Upload {
    id: TransferId,
    snapshot: SnapshotId,
    seq: Seq,
    /// The index of the first of `unacknowledged`.
    first: u64,
    unacknowledged: VecDeque<Part>,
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
    /// Whether the receiver has all that there is to send.
    fn is_acknowledged(&self) -> bool {
        self.rest.is_none() && self.unacknowledged_bytes == 0
    }

    fn on_pull(&mut self, index: u64, now_ms: u64) {
        self.wanted_ms = now_ms;
        if index == self.first && now_ms >= self.sent_ms + CROSSING_MS {
            self.sent = 0;
        }
        while self.first < index
            && let Some(part) = self.unacknowledged.pop_front()
        {
            self.unacknowledged_bytes -= part.bytes().len();
            (self.first, self.sent) = (self.first + 1, self.sent.saturating_sub(1));
        }
    }

    /// The next part to send, with its index.
    fn next(&mut self, settings: &Settings, now_ms: u64) -> Option<(u64, &Part)> {
        if self.sent == self.unacknowledged.len() {
            let is_open = self.unacknowledged_bytes <= settings.history_bytes / 2;
            let chunk = self.rest.as_mut().filter(|_| is_open)?.next();
            self.queue(chunk, settings.transmit_bytes.max(128) / 2);
        }
        let at = self.sent;
        (self.sent, self.sent_ms) = (at + 1, now_ms);
        Some((self.first + at as u64, &self.unacknowledged[at]))
    }

    /// A lost link costs the part that was crossing it, so a large value goes in pieces.
    fn queue(&mut self, chunk: Option<Vec<u8>>, piece_bytes: usize) {
        let Some(mut chunk) = chunk else {
            self.rest = None;
            return self.unacknowledged.push_back(Part::End);
        };
        self.unacknowledged_bytes += chunk.len();
        self.drawn_bytes += chunk.len();
        if chunk.len() > piece_bytes {
            let mut pieces = chunk.chunks(piece_bytes).map(<[u8]>::to_vec);
            let last = pieces.next_back().unwrap_or_default();
            self.unacknowledged.extend(pieces.map(Part::Piece));
            chunk = last;
        }
        self.unacknowledged.push_back(Part::Chunk(chunk));
    }
}

pub struct Uploads {
    settings: Settings,
    pub expects_guests: bool,
    running: ByReplica<Option<Upload>>,
    to_refuse: ByReplica<Option<TransferId>>,
}

impl Uploads {
    pub fn new(settings: Settings) -> Self {
        let (running, to_refuse) = (ByReplica::new(&settings), ByReplica::new(&settings));
        Self { settings, expects_guests: false, running, to_refuse }
    }

    pub fn make_room_for(&mut self, guest: ReplicaIndex) {
        self.running.make_room_for(guest);
        self.to_refuse.make_room_for(guest);
    }

    /// How much more history to keep for those who copy from us.
    pub fn allowance(&self) -> usize {
        self.running.iter().flatten().map(|it| ALLOWANCE_FACTOR * it.drawn_bytes).max().unwrap_or(0)
    }

    pub fn is_sending_to(&self, peer: ReplicaIndex) -> bool {
        let upload = self.running[peer].as_ref();
        upload.is_some_and(|it| it.rest.is_some() || it.sent < it.unacknowledged.len())
    }

    /// What was not acknowledged may have been lost.
    pub fn on_new_link(&mut self, peer: ReplicaIndex) {
        self.running[peer].iter_mut().for_each(|upload| upload.sent = 0);
    }

    pub fn on_restart_of(&mut self, peer: ReplicaIndex) {
        (self.running[peer], self.to_refuse[peer]) = (None, None);
    }

    /// The receiver is still catching up.
    pub fn prolong(&mut self, peer: ReplicaIndex, now_ms: u64) {
        self.running[peer].iter_mut().for_each(|upload| upload.wanted_ms = now_ms);
    }

    pub fn tick(&mut self, peers: &Peers, now_ms: u64) {
        for (index, (upload, peer)) in self.running.iter_mut().zip(peers.iter()).enumerate() {
            upload.take_if(|it| {
                // A guest never votes, and one that was sent away says nothing more.
                let is_over = match index >= self.settings.replicas {
                    true => it.is_acknowledged() || !self.expects_guests,
                    false => peer.voting && peer.seq >= it.seq,
                };
                let linger_ms = if is_over { FINISHED_LINGER_MS } else { UNFINISHED_LINGER_MS };
                now_ms > it.wanted_ms + linger_ms
            });
        }
    }

    /// Says whether it asks for a new transfer, which the caller must `start` or `refuse`.
    #[must_use]
    pub fn on_pull(&mut self, from: ReplicaIndex, id: TransferId, index: u64, now_ms: u64) -> bool {
        match self.running[from].as_mut().filter(|it| it.id == id) {
            Some(_) if index == REFUSED => self.running[from] = None,
            Some(upload) => upload.on_pull(index, now_ms),
            None if index == 0 => return true,
            None if index == REFUSED => {}
            None => self.refuse(from, id),
        }
        false
    }

    pub fn refuse(&mut self, peer: ReplicaIndex, id: TransferId) {
        self.to_refuse[peer] = Some(id);
    }

    pub fn start(
        &mut self,
        to: ReplicaIndex,
        (id, snapshot): (TransferId, SnapshotId),
        seq: Seq,
        chunks: Snapshot,
        now_ms: u64,
    ) {
        self.running[to] = Some(Upload {
            id,
            snapshot,
            seq,
            first: 0,
            unacknowledged: VecDeque::new(),
            unacknowledged_bytes: 0,
            sent: 0,
            rest: Some(chunks),
            drawn_bytes: 0,
            sent_ms: now_ms,
            wanted_ms: now_ms,
        });
    }

    pub fn transmit(&mut self, to: ReplicaIndex, now_ms: u64, out: &mut Outbox<'_>) {
        if let Some(TransferId(transfer)) = self.to_refuse[to].take() {
            out.send(Message::Chunk {
                transfer,
                snapshot: 0,
                index: REFUSED,
                last: true,
                bytes: &[],
            });
        }
        let Some(upload) = &mut self.running[to] else { return };
        let (transfer, snapshot) = (upload.id.0, upload.snapshot.0);
        let Some((index, part)) = upload.next(&self.settings, now_ms) else { return };
        out.send(match part {
            Part::Piece(bytes) => Message::Piece { transfer, snapshot, index, bytes },
            Part::Chunk(bytes) => Message::Chunk { transfer, snapshot, index, last: false, bytes },
            Part::End => Message::Chunk { transfer, snapshot, index, last: true, bytes: &[] },
        });
    }
}
