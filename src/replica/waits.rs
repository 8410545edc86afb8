//! How long cuts take to come, and how long they ought to. Only speed depends on this.
//!
//! A marker cannot be judged by its past cuts alone, or one that slows little by little would never
//! seem late. So a replica also times what needs only the quickest majority: its own ordered batches
//! or, if it has none, its barriers and syncs.

use super::barrier::{BarrierId, Barriers};
use super::log::{Log, Ticket};
use crate::lattice::{CommandId, CommandSet};

const LONGEST_AGREEMENT_MS: u64 = 1000;
const RISE_MS: u64 = 10;
/// For how long a time that was measured says something about the links.
const FRESH_MS: u64 = 1000;
/// A long time gives way to shorter ones at this pace, however seldom or often they come.
const HALF_LIFE_MS: u64 = 100;
/// A cut that comes this long after its batch was learned has not come with a vote.
pub const LATE_MS: u64 = 2;
/// So many late cuts in a row are no hiccup.
const LATE_CUTS: u8 = 8;

/// Times one thing at a time, and keeps the longest of the recent times.
struct Stopwatch<T> {
    running: Option<(T, u64)>,
    took_ms: u64,
    stopped_ms: Option<u64>,
}

impl<T> Default for Stopwatch<T> {
    fn default() -> Self {
        Self { running: None, took_ms: 0, stopped_ms: None }
    }
}

impl<T: Copy> Stopwatch<T> {
    fn start_if_idle(&mut self, subject: Option<T>, now_ms: u64) {
        self.running = self.running.or(subject.map(|it| (it, now_ms)));
    }

    fn stop_if(&mut self, is_done: impl FnOnce(T) -> bool, now_ms: u64) {
        let Some((_, since_ms)) = self.running.take_if(|(it, _)| is_done(*it)) else { return };
        let last_ms = self.stopped_ms.replace(now_ms).unwrap_or(0);
        // Counted on the clock, so that gaps shorter than a half-life add up.
        let halvings = (now_ms / HALF_LIFE_MS).saturating_sub(last_ms / HALF_LIFE_MS);
        let earlier_ms = (self.took_ms * 7 / 8) >> halvings.min(63);
        self.took_ms = earlier_ms.max(now_ms.saturating_sub(since_ms));
    }

    fn fresh_ms(&self, now_ms: u64) -> Option<u64> {
        (now_ms < self.stopped_ms? + FRESH_MS + self.took_ms).then_some(self.took_ms)
    }
}

#[derive(Default)]
pub struct Waits {
    /// For a mark of any author.
    mark_ms: u64,
    own_batch: Stopwatch<CommandId>,
    barrier: Stopwatch<BarrierId>,
    /// Of the write after this one.
    sync: Stopwatch<Ticket>,
    late_cuts: u8,
}

impl Waits {
    pub fn on_own_batch(&mut self, id: CommandId, now_ms: u64) {
        self.own_batch.start_if_idle(Some(id), now_ms);
    }

    pub fn observe(&mut self, learned: &CommandSet, barriers: &Barriers, log: &Log, now_ms: u64) {
        self.own_batch.stop_if(|id| learned.has(id), now_ms);
        self.barrier.stop_if(|id| barriers.passed() >= id, now_ms);
        self.barrier.start_if_idle(barriers.newest_asking(), now_ms);
        self.sync.stop_if(|before| log.last_synced() != before, now_ms);
        self.sync.start_if_idle(log.is_syncing().then(|| log.last_synced()), now_ms);
    }

    /// The estimate rises in steps, so that one long stall does not slow the next takeover.
    pub fn on_mark_agreed(&mut self, took_ms: u64) {
        let most_ms = (2 * self.mark_ms + RISE_MS).min(LONGEST_AGREEMENT_MS);
        self.mark_ms = took_ms.clamp(self.mark_ms * 7 / 8, most_ms);
    }

    /// For each new highest mark, with how long a batch was held for it if the same peer marked before.
    pub fn on_new_mark(&mut self, held_ms: Option<u64>, now_ms: u64) {
        let own_ms = self.own_batch.fresh_ms(now_ms);
        let is_late = held_ms.zip(own_ms).is_some_and(|(held, own)| held >= fair_ms(own) + LATE_MS);
        self.late_cuts = if is_late { self.late_cuts.saturating_add(1) } else { 0 };
    }

    pub fn agreement_ms(&self, now_ms: u64) -> u64 {
        // A batch takes a barrier's round trip and a sync, which may wait for another.
        let guess_ms = || Some(self.barrier.fresh_ms(now_ms)? + 2 * self.sync.took_ms);
        let own_ms = self.own_batch.fresh_ms(now_ms).or_else(guess_ms);
        own_ms.map_or(self.mark_ms, |it| fair_ms(it).min(self.mark_ms))
    }

    pub fn is_marker_slow(&self) -> bool {
        self.late_cuts >= LATE_CUTS
    }
}

/// What a peer as well placed as this replica needs to hear of a batch, and to get a cut agreed.
fn fair_ms(own_batch_ms: u64) -> u64 {
    2 * own_batch_ms
}
