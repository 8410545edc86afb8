//! Whether a request would succeed now: a replica that hears its peers may still be stuck.

use super::log::{Log, Ticket};
use super::peers::Peers;
use crate::agreement::Gla;
use crate::lattice::{MAX_REPLICAS, ReplicaIndex, Seq};

/// What should take milliseconds is stuck after this long.
pub const STUCK_MS: u64 = 1000;

/// Why a replica that has its state cannot be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hindrance {
    Disk,
    CatchingUp,
    /// No majority votes.
    Agreement,
}

/// Watches something that must move on while it has work.
#[derive(Clone, Copy, Default)]
struct Watch<T> {
    last: T,
    since_ms: u64,
    is_stuck: bool,
}

impl<T: PartialEq> Watch<T> {
    fn look(&mut self, position: T, has_work: bool, now_ms: u64) {
        if !has_work || position != self.last {
            (self.last, self.since_ms) = (position, now_ms);
        }
        self.is_stuck = now_ms >= self.since_ms + STUCK_MS;
    }
}

#[derive(Default)]
pub struct Health {
    disk: Watch<Ticket>,
    agreement: Watch<Seq>,
    /// How far each peer has stored what was learned.
    peers: [Watch<Seq>; MAX_REPLICAS],
}

impl Health {
    pub fn tick(&mut self, log: &Log, has_write: bool, gla: &Gla, peers: &Peers, now_ms: u64) {
        self.disk.look(log.last_synced(), has_write || log.is_syncing(), now_ms);
        self.agreement.look(gla.seq(), !gla.is_idle(), now_ms);
        for (watch, peer) in self.peers.iter_mut().zip(peers.iter()) {
            watch.look(peer.stored_seq, peer.stored_seq < gla.seq(), now_ms);
        }
    }

    pub fn hindrance(&self, is_catching_up: bool) -> Option<Hindrance> {
        if self.disk.is_stuck {
            Some(Hindrance::Disk)
        } else if is_catching_up {
            Some(Hindrance::CatchingUp)
        } else {
            self.agreement.is_stuck.then_some(Hindrance::Agreement)
        }
    }

    pub fn keeps_up(&self, peer: ReplicaIndex) -> bool {
        !self.peers[peer.get()].is_stuck
    }
}
