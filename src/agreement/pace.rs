//! Whether messages or round trips are the dearer, and so whom to ask and whom to tell.
//!
//! While agreements follow each other quickly, the cost is in the messages: only the majority that
//! voted first last time is asked, and a vote goes only to who asked. When they take several ticks,
//! the cost is in the waiting, and everything goes to everyone at once. Only speed depends on this.

use crate::lattice::{ReplicaIndex, ReplicaSet};

/// Two sequences that take this many ticks between them are slow.
const SLOW_TICKS: u8 = 3;
/// A favourite that loses this many races in a row is no longer merely unlucky.
const OUTRUN_TICKS: u8 = 16;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pace {
    /// In the last sequence, and in this one.
    ticks: [u8; 2],
    /// Absent after each tick, so that the others get their chance to be quicker.
    quickest: Option<ReplicaSet>,
    /// Of three replicas, the one to ask in the place of the quickest.
    pub favourite: Option<ReplicaIndex>,
    /// For how many ticks it has not been among the quickest.
    races_lost: u8,
}

impl Default for Pace {
    fn default() -> Self {
        Self { ticks: [SLOW_TICKS, 0], quickest: None, favourite: None, races_lost: 0 }
    }
}

impl Pace {
    pub fn is_slow(&self) -> bool {
        self.ticks[0].saturating_add(self.ticks[1]) >= SLOW_TICKS
    }

    pub fn first_to_ask(&self, peers: ReplicaSet) -> ReplicaSet {
        let quickest = self.quickest.filter(|_| !self.is_slow());
        quickest.map_or(peers, |it| self.favourite.map_or(it, ReplicaSet::of))
    }

    pub fn is_favourite_outrun(&self) -> bool {
        self.races_lost >= OUTRUN_TICKS
    }

    pub fn on_tick(&mut self) {
        self.ticks[1] = self.ticks[1].saturating_add(1);
        self.races_lost = match (self.favourite, self.quickest.take()) {
            (Some(_), None) => self.races_lost,
            (Some(it), Some(quickest)) if !quickest.contains(it) => {
                self.races_lost.saturating_add(1)
            }
            _ => 0,
        };
    }

    /// A sequence has ended, with answers to our proposal from these replicas.
    pub fn on_answered(&mut self, answered: ReplicaSet, peers: ReplicaSet) {
        let answered = peers.without(peers.without(answered));
        if answered.len() >= peers.len().div_ceil(2) {
            self.quickest.get_or_insert(answered);
        }
    }

    pub fn on_next_sequence(&mut self) {
        self.ticks = [self.ticks[1], 0];
    }
}
