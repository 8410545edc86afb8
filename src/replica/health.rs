//! Whether a request would succeed now: a replica that hears its peers may still be stuck.

use super::Replica;
use super::log::Ticket;
use super::machine::StateMachine;
use crate::lattice::{MAX_REPLICAS, ReplicaSet, Seq};

/// What should take milliseconds is stuck after this long.
const STUCK_MS: u64 = 1000;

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

impl<M: StateMachine, T> Replica<M, T> {
    pub(super) fn tick_health(&mut self) {
        let (now_ms, seq) = (self.now.monotonic_ms, self.gla.seq());
        let is_writing = self.has_write() || self.log.is_syncing();
        self.health.disk.look(self.log.last_synced(), is_writing, now_ms);
        self.health.agreement.look(seq, !self.gla.is_idle(), now_ms);
        for (watch, peer) in self.health.peers.iter_mut().zip(&self.peers) {
            watch.look(peer.stored_seq, peer.stored_seq < seq, now_ms);
        }
    }

    pub fn hindrance(&self) -> Option<Hindrance> {
        let is_old = |since_ms| self.now.monotonic_ms >= since_ms + STUCK_MS;
        let mut parked = self.peers.iter().filter(|it| it.linked).map(|it| &it.parked);
        if self.health.disk.is_stuck {
            Some(Hindrance::Disk)
        } else if self.download.is_some() || parked.any(|it| it.since_ms().is_some_and(is_old)) {
            Some(Hindrance::CatchingUp)
        } else {
            self.health.agreement.is_stuck.then_some(Hindrance::Agreement)
        }
    }

    /// Those of `reachable` that keep up.
    pub fn healthy(&self) -> ReplicaSet {
        let keeps_up = |replica: &crate::lattice::ReplicaIndex| match *replica == self.settings.me {
            true => self.hindrance().is_none(),
            false => !self.health.peers[replica.get()].is_stuck,
        };
        self.reachable().iter().filter(keeps_up).collect()
    }
}
