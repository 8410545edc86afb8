//! The store as the state machine that a replica runs.

use super::effect::Effect;
use super::store::{SWEEP_BUDGET, Store};
use super::ticks::NEVER;
use super::{Access, Call, Job, Operation, Served, snapshot};
use crate::lattice::Stamp;
use crate::redis::resp::Protocol;
use crate::replica::{Batch, Effects, Snapshot, StateMachine, Upkeep};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: usize,
    pub tombstones: usize,
    /// An estimate of the memory that the data takes.
    pub bytes: usize,
}

impl StateMachine for Store {
    type Update = Box<Job>;
    type Query = ();
    type Answer = Census;

    /// Reads come this way too, since one that finds a key overdue must first get a tick learned.
    fn prepare(&self, job: &mut Box<Job>, effects: &mut Effects<'_>) {
        job.run(self, effects);
    }

    fn size_hint(job: &Box<Job>) -> Option<usize> {
        Some(job.bytes_to_write())
    }

    #[inline]
    fn apply(&mut self, effect: &[u8], stamp: Stamp) {
        self.take_effect(effect, stamp);
    }

    fn apply_large(&mut self, effect: &[u8], batch: &Batch, stamp: Stamp) {
        self.take_large_effect(effect, batch, stamp);
    }

    fn prefetch(&self, effects: &[&[u8]]) {
        let keys = effects.iter().filter_map(|effect| match Effect::read(effect) {
            Ok(Effect::Write { key, .. }) => Some(key),
            _ => None,
        });
        self.keys.prefetch(self.hasher, keys);
    }

    fn query(&self, (): &()) -> Census {
        let (keys, bytes) = (self.keys.live(), self.keys.bytes());
        Census { keys, tombstones: self.keys.records() - keys, bytes }
    }

    fn snapshot(&self) -> Snapshot {
        Box::new(snapshot::Chunks::of(self))
    }

    fn size(&self) -> Option<usize> {
        Some(self.keys.bytes())
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(snapshot::restore(self, chunk)?)
    }

    fn restored_time(&self) -> u64 {
        self.restored_time
    }

    fn upkeep(&mut self, upkeep: &mut Upkeep<Box<Job>>) {
        self.exports.get_mut().expire(upkeep.local_clock_ms());
        self.collected = self.collected.max(upkeep.horizon());
        let is_expiring = self.free_expired();
        self.keys.sweep(self.hasher, self.collected.time, &mut { SWEEP_BUDGET });
        let (is_settling, due) = (self.keys.settle(self.hasher, SWEEP_BUDGET), self.keys.due());
        if is_expiring || is_settling || due.tombstone <= self.collected.time {
            upkeep.call_again();
        }
        if due.tombstone != NEVER {
            upkeep.advance_horizon();
        }
        if !is_expiring && due.deadline <= upkeep.cluster.reached_ms {
            let mut job = Job::new(usize::MAX);
            job.push(Operation { serve: tick, access: Access::Reads }, Protocol::Resp2, []);
            upkeep.submit(job);
        }
    }
}

/// If another replica's tick came first, the next pass will show what is left.
fn tick(call: &mut Call<'_, '_>) -> Served {
    let deadline = call.store.keys.due().deadline;
    if call.store.expired_up_to_ms() < deadline {
        // Nothing waits for this one to be learned.
        let _ = call.settle_deadline(deadline);
    }
    Ok(())
}
