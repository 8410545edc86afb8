//! How long cuts take to come, and how long they ought to. Only speed depends on this.
//!
//! A marker cannot be judged by its past cuts alone, or one that slows little by little would never
//! seem late. So a replica also times its own batches, which need only the quickest majority.

use crate::lattice::{CommandId, CommandSet};

const LONGEST_AGREEMENT_MS: u64 = 1000;
const RISE_MS: u64 = 10;
/// For how long the time that a batch of ours took says something about the links.
const FRESH_MS: u64 = 1000;
/// A cut that comes this long after its batch was learned has not come with a vote.
pub const LATE_MS: u64 = 2;
/// So many late cuts in a row are no hiccup.
const LATE_CUTS: u8 = 8;

#[derive(Default)]
pub struct Waits {
    /// For a mark of any author.
    mark_ms: u64,
    /// The batch of ours that is being timed, and when it was proposed.
    timed: Option<(CommandId, u64)>,
    own_ms: u64,
    fresh_until_ms: u64,
    late_cuts: u8,
}

impl Waits {
    pub fn on_own_batch(&mut self, id: CommandId, now_ms: u64) {
        self.timed.get_or_insert((id, now_ms));
    }

    pub fn observe(&mut self, learned: &CommandSet, now_ms: u64) {
        if let Some((_, since_ms)) = self.timed.take_if(|(id, _)| learned.has(*id)) {
            let earlier_ms = if now_ms < self.fresh_until_ms { self.own_ms * 7 / 8 } else { 0 };
            self.own_ms = earlier_ms.max(now_ms.saturating_sub(since_ms));
            self.fresh_until_ms = now_ms + FRESH_MS + self.own_ms;
        }
    }

    /// The estimate rises in steps, so that one long stall does not slow the next takeover.
    pub fn on_mark_agreed(&mut self, took_ms: u64) {
        let most_ms = (2 * self.mark_ms + RISE_MS).min(LONGEST_AGREEMENT_MS);
        self.mark_ms = took_ms.clamp(self.mark_ms * 7 / 8, most_ms);
    }

    /// For each new highest mark, with how long a batch was held for it if the same peer marked before.
    pub fn on_new_mark(&mut self, held_ms: Option<u64>, now_ms: u64) {
        let is_late =
            held_ms.zip(self.fair_ms(now_ms)).is_some_and(|(held, fair)| held >= fair + LATE_MS);
        self.late_cuts = if is_late { self.late_cuts.saturating_add(1) } else { 0 };
    }

    /// What a peer as well placed as this replica needs to hear of a batch, and to get a cut agreed.
    fn fair_ms(&self, now_ms: u64) -> Option<u64> {
        (now_ms < self.fresh_until_ms).then_some(2 * self.own_ms)
    }

    pub fn agreement_ms(&self, now_ms: u64) -> u64 {
        self.fair_ms(now_ms).map_or(self.mark_ms, |it| it.min(self.mark_ms))
    }

    pub fn is_marker_slow(&self) -> bool {
        self.late_cuts >= LATE_CUTS
    }
}
