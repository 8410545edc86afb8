//! Noticing that one replica alone has ordered commands, and many. Only speed depends on this.
//!
//! Of three replicas in memory, one that votes for a batch has learned it. If it also marks, its cut
//! goes back with the vote, and a command takes one round trip instead of two. So the voter that the
//! origin asks most becomes its *partner*: it takes the marking, and the two ask each other first.
//!
//! Large batches are the exception. An origin that marks runs one while the next is agreed.

use super::settings::{Settings, TICK_MS};
use super::waits::LATE_MS;
use crate::lattice::{ReplicaIndex, ReplicaSet};

/// Any peer is asked once a tick, and only the quickest this often.
const ASKS_PER_TICK: u64 = 4;
/// A partner is kept while it marks this often.
const MARKS_PER_TICK: u64 = 2;
/// Fewer say little about the size of cuts.
const LEAST_MARKS: u64 = 16;

#[derive(Clone, Copy, Default)]
struct Tally {
    /// Those who have had ordered batches.
    origins: ReplicaSet,
    marks: u64,
    /// Of the ordered batches that came before those marks.
    bytes: u64,
    /// For our vote, by the replica that marks.
    asks: u64,
}

pub struct Partnering {
    me: ReplicaIndex,
    is_possible: bool,
    ticks: u64,
    since_ms: u64,
    present: Tally,
    last: Tally,
    bulk_bytes: u64,
    /// Of ordered batches since the last mark.
    unmarked_bytes: u64,
}

impl Partnering {
    pub fn new(settings: &Settings) -> Self {
        Self {
            me: settings.me,
            is_possible: settings.replicas == 3 && !settings.has_disk,
            ticks: settings.tally_ticks,
            since_ms: 0,
            present: Tally::default(),
            last: Tally::default(),
            bulk_bytes: settings.bulk_bytes as u64,
            unmarked_bytes: 0,
        }
    }

    pub fn on_ordering(&mut self, origin: ReplicaIndex, bytes: usize) {
        self.present.origins.insert(origin);
        self.unmarked_bytes = self.unmarked_bytes.saturating_add(bytes as u64);
    }

    pub fn on_asked_by_marker(&mut self) {
        self.present.asks += 1;
    }

    pub fn on_mark(&mut self, has_new_author: bool) {
        self.present.marks += 1;
        self.present.bytes += std::mem::take(&mut self.unmarked_bytes).min(2 * self.bulk_bytes);
        if has_new_author {
            self.present.asks = 0;
        }
    }

    pub fn pass_time(&mut self, now_ms: u64) {
        let tallies = now_ms.saturating_sub(self.since_ms) / (self.ticks * TICK_MS);
        if tallies > 0 {
            let ended = std::mem::take(&mut self.present);
            self.last = if tallies == 1 { ended } else { Tally::default() };
            self.since_ms = now_ms;
        }
    }

    fn cuts_average_at_most(&self, bytes: u64) -> bool {
        let marks = (self.last.marks + self.present.marks).max(LEAST_MARKS);
        self.last.bytes + self.present.bytes <= bytes.saturating_mul(marks)
    }

    fn can_help(&self) -> bool {
        self.is_possible && self.cuts_average_at_most(self.bulk_bytes)
    }

    /// The only replica with ordered batches, if marks come quickly.
    fn brisk_origin(&self) -> Option<ReplicaIndex> {
        let origins = self.present.origins.with(self.last.origins);
        let marks = self.present.marks.max(self.last.marks);
        let is_brisk = self.can_help() && marks >= MARKS_PER_TICK * self.ticks;
        (is_brisk && origins.len() == 1).then(|| origins.iter().next())?
    }

    fn is_brisk_origin(&self) -> bool {
        self.brisk_origin() == Some(self.me)
    }

    /// Whether a lone origin would do better to mark for itself, with a batch held for this long.
    pub fn is_better_alone(&self, held_ms: u64) -> bool {
        !self.can_help() || held_ms >= LATE_MS && !self.is_brisk_origin()
    }

    /// Whether to take the marking from this peer.
    pub fn should_relieve(&self, marker: ReplicaIndex) -> bool {
        self.brisk_origin() == Some(marker)
            && self.present.asks >= ASKS_PER_TICK * self.ticks
            // An origin that marks for itself can cut the same load twice as often.
            && self.cuts_average_at_most(self.bulk_bytes / 2)
    }

    pub fn partner(&self, marker: ReplicaIndex) -> Option<ReplicaIndex> {
        match self.brisk_origin().filter(|&it| it != marker)? {
            origin if origin == self.me => Some(marker),
            origin => (marker == self.me).then_some(origin),
        }
    }
}
