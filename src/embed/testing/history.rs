//! Updates that were each prepared on some of the earlier ones, as on replicas that lag.

use std::collections::BTreeSet;
use std::fmt;

use fastrand::Rng;

use crate::lattice::{Origin, Stamp};
use crate::replica::{ClusterTime, Effects, Epoch, StateMachine, Upkeep, effects_in};

const EPOCH_MS: u64 = 1_700_000_000_000;
const STEP_MS: u64 = 1000;
/// An update that asks to be resumed more often is abandoned, as if its replica had stopped.
const MAX_RESUMES: usize = 8;

type Stamped = Vec<(Vec<u8>, Stamp)>;

/// The effects of one call of `prepare`.
struct Batch {
    /// What the update was made from.
    number: u64,
    /// Includes all that those batches saw.
    saw: BTreeSet<usize>,
    effects: Stamped,
}

#[derive(Default)]
pub struct History {
    batches: Vec<Batch>,
    /// The first this many batches are seen by all later ones, so the horizon may pass them.
    settled: usize,
}

/// The effects, and whether the update asked to be resumed.
pub fn prepare<M: StateMachine>(
    machine: &M,
    update: &mut M::Update,
    last: Stamp,
    local_ms: u64,
    majority_ms: u64,
) -> (Stamped, bool) {
    let mut batch = Vec::new();
    let cluster = ClusterTime { reached_ms: majority_ms, now_ms: local_ms };
    let mut effects = Effects::new(&mut batch, (Epoch(0), last), local_ms, cluster);
    machine.prepare(update, &mut effects);
    let resume = effects.resume;
    let effects = effects_in(&batch, last.origin);
    (effects.map(|(effect, stamp)| (effect.to_vec(), stamp)).collect(), resume)
}

impl History {
    pub fn add<M: StateMachine>(
        &mut self,
        new_machine: impl Fn() -> M,
        number: u64,
        mut update: M::Update,
        random: &mut Rng,
    ) {
        if random.u8(..6) == 0 {
            self.settled = self.batches.len();
        }
        let (mut saw, share) = (BTreeSet::from_iter(0..self.settled), random.f64());
        for (index, batch) in self.batches.iter().enumerate().filter(|_| random.f64() < share) {
            saw.extend(batch.saw.iter().chain([&index]));
        }
        for _ in 0..=MAX_RESUMES {
            let (order, index) = (Vec::from_iter(saw.iter().copied()), self.batches.len());
            let machine = self.replay_with_upkeep(new_machine(), &order, random);
            // Concurrent stamps fall in any order, and some differ only in their origins.
            let time = self.latest_time(order) + random.u64(..3);
            let origin = Origin(u64::from(random.u8(..)) << 32 | index as u64);
            let local_ms = self.clock_ms() + random.u64(..2 * STEP_MS);
            let (effects, resume) =
                prepare(&machine, &mut update, Stamp { time, origin }, local_ms, self.clock_ms());
            if effects.is_empty() {
                return;
            }
            self.batches.push(Batch { number, saw: saw.clone(), effects });
            if !resume {
                return;
            }
            saw.insert(index);
        }
    }

    fn clock_ms(&self) -> u64 {
        EPOCH_MS + STEP_MS * self.batches.len() as u64
    }

    fn latest_time(&self, batches: impl IntoIterator<Item = usize>) -> u64 {
        let effects = batches.into_iter().flat_map(|index| &self.batches[index].effects);
        effects.map(|(_, stamp)| stamp.time).max().unwrap_or(0)
    }

    pub fn in_order(&self) -> Vec<usize> {
        (0..self.batches.len()).collect()
    }

    /// A random order in which every batch follows those that it saw.
    pub fn shuffled(&self, random: &mut Rng) -> Vec<usize> {
        let (mut order, mut left) = (Vec::new(), self.in_order());
        while !left.is_empty() {
            let pick = random.usize(..left.len());
            if !left.iter().any(|other| self.batches[left[pick]].saw.contains(other)) {
                order.push(left.swap_remove(pick));
            }
        }
        order
    }

    pub fn apply(&self, machine: &mut impl StateMachine, index: usize) {
        for (effect, stamp) in &self.batches[index].effects {
            machine.apply(effect, *stamp);
        }
    }

    pub fn replay<M: StateMachine>(&self, mut machine: M, order: &[usize]) -> M {
        order.iter().for_each(|&index| self.apply(&mut machine, index));
        machine
    }

    pub fn replay_with_upkeep<M: StateMachine>(
        &self,
        mut machine: M,
        order: &[usize],
        random: &mut Rng,
    ) -> M {
        let settled = Stamp::last_at(self.latest_time(0..self.settled));
        for (position, &index) in order.iter().enumerate() {
            self.apply(&mut machine, index);
            if random.bool() {
                // Every order starts with the settled batches, since the rest saw them.
                let has_settled = (1..=position + 1).contains(&self.settled);
                let horizon = if has_settled { settled } else { Stamp::ZERO };
                machine.upkeep(&mut Upkeep::new(horizon, self.clock_ms()));
            }
        }
        machine
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Batch { number, saw, effects }) in self.batches.iter().enumerate() {
            write!(f, "{index}: new_update({number}) saw {saw:?} and made")?;
            for (effect, stamp) in effects {
                write!(f, " \"{}\" at time {}", effect.escape_ascii(), stamp.time)?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
