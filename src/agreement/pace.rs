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
    /// In how many ticks another was quickest, since it last won a fair race.
    races_lost: u8,
    /// Not all were asked at once in this sequence.
    has_head_start: bool,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            ticks: [SLOW_TICKS, 0],
            quickest: None,
            favourite: None,
            races_lost: 0,
            has_head_start: false,
        }
    }
}

impl Pace {
    pub fn is_slow(&self) -> bool {
        self.ticks[0].saturating_add(self.ticks[1]) >= SLOW_TICKS
    }

    /// Starts a sequence's first round.
    pub fn first_to_ask(&mut self, peers: ReplicaSet) -> ReplicaSet {
        let quickest = self.quickest.filter(|_| !self.is_slow());
        self.has_head_start = quickest.is_some();
        quickest.map_or(peers, |it| self.favourite.map_or(it, ReplicaSet::of))
    }

    pub fn is_favourite_outrun(&self) -> bool {
        self.races_lost >= OUTRUN_TICKS
    }

    pub fn on_tick(&mut self) {
        self.ticks[1] = self.ticks[1].saturating_add(1);
        self.quickest = None;
        if self.favourite.is_none() {
            self.races_lost = 0;
        }
    }

    /// A sequence has ended, with answers to our proposal from these replicas.
    pub fn on_answered(&mut self, answered: ReplicaSet, peers: ReplicaSet) {
        let answered = peers.without(peers.without(answered));
        if self.quickest.is_some() || answered.len() < peers.len().div_ceil(2) {
            return;
        }
        self.quickest = Some(answered);
        if self.favourite.is_some_and(|it| !answered.contains(it)) {
            self.races_lost = self.races_lost.saturating_add(1);
        } else if !self.has_head_start {
            self.races_lost = 0;
        }
    }

    pub fn on_next_sequence(&mut self) {
        self.ticks = [self.ticks[1], 0];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_favourite_makes_up_for_lost_races_only_by_winning_a_fair_one() {
        let (favourite, other) = (ReplicaIndex(1), ReplicaIndex(2));
        let peers = ReplicaSet::from_iter([favourite, other]);
        let mut pace = Pace { favourite: Some(favourite), ..Pace::default() };
        let mut run = |winner, ticks_meanwhile, ticks_after| {
            (0..2).for_each(|_| pace.on_next_sequence());
            let asked = pace.first_to_ask(peers);
            (0..ticks_meanwhile).for_each(|_| pace.on_tick());
            pace.on_answered(ReplicaSet::of(winner), peers);
            (0..ticks_after).for_each(|_| pace.on_tick());
            (asked, pace.is_favourite_outrun())
        };
        for lost in 1..=OUTRUN_TICKS {
            assert_eq!(run(other, 0, 0), (peers, lost == OUTRUN_TICKS));
            assert_eq!(run(favourite, 1, 1), (ReplicaSet::of(favourite), lost == OUTRUN_TICKS));
        }
        assert_eq!(run(favourite, 0, 0), (peers, false));
    }
}
