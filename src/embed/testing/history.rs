//! Updates that were each prepared on some of the earlier ones, as on replicas that lag.
//!
//! A command has the same place on every replica. The batches between two commands come in any
//! causal order, and may have been prepared before the first of the two.

use std::collections::BTreeSet;
use std::fmt;

use fastrand::Rng;

use super::instance::{Clocks, Command, Instance, Stamped};
use crate::lattice::{Origin, Stamp};
use crate::replica::{Epoch, Level, StateMachine, Terms, Upkeep};

pub const START_MS: u64 = 1_700_000_000_000;
const STEP_MS: u64 = 1000;
/// An update that asks to be resumed more often is abandoned, as if its replica had stopped.
pub const MAX_RESUMES: usize = 8;

enum Deed {
    /// Those of one call of `prepare`.
    Effects(Stamped),
    Command(Command),
}

struct Entry {
    /// What the update was made from.
    number: u64,
    /// Includes all that those entries saw.
    saw: BTreeSet<usize>,
    deed: Deed,
}

#[derive(Default)]
pub struct History {
    entries: Vec<Entry>,
    /// The first this many entries are seen by all later ones, so the horizon may pass them.
    settled: usize,
    epoch: Epoch,
    pub last_fence: Option<usize>,
}

impl History {
    pub fn add<M: StateMachine>(
        &mut self,
        new_machine: impl Fn() -> M,
        number: u64,
        mut update: M::Update,
        random: &mut Rng,
    ) {
        let mut saw = self.pick_what_is_seen(random);
        for _ in 0..=MAX_RESUMES {
            let (mut lagging, index) = (Instance::new(new_machine()), self.entries.len());
            for (position, &seen) in saw.iter().enumerate() {
                self.play(&mut lagging, seen);
                self.maybe_keep_up(&mut lagging, position + 1, random);
            }
            // Concurrent stamps fall in any order, and some differ only in their origins.
            let time = lagging.standing.latest_time + random.u64(..3);
            let origin = Origin(u64::from(random.u8(..)) << 32 | index as u64);
            let majority_ms = self.clock_ms();
            let clocks = Clocks { local_ms: majority_ms + random.u64(..2 * STEP_MS), majority_ms };
            let (effects, resume) = lagging.prepare(&mut update, Stamp { time, origin }, clocks);
            if effects.is_empty() {
                if lagging.machine.is_ordered(&update) {
                    let level = Level(random.u32(1..=lagging.machine.level().max(1)));
                    let terms = Terms { level, clock_ms: clocks.local_ms, salt: random.u64(..) };
                    let tick_ms = majority_ms - random.u64(..2 * STEP_MS);
                    let command = lagging.encode(&mut update, terms, tick_ms);
                    self.add_command(new_machine(), number, command);
                }
                return;
            } else if lagging.standing.epoch < self.epoch {
                lagging.machine.rewind(&mut update);
            } else {
                self.entries.push(Entry { number, saw: saw.clone(), deed: Deed::Effects(effects) });
                if !resume {
                    return;
                }
                saw.insert(index);
            }
            saw.extend(0..self.end_of_commands(self.entries.len()));
        }
    }

    fn pick_what_is_seen(&mut self, random: &mut Rng) -> BTreeSet<usize> {
        if random.u8(..6) == 0 {
            self.settled = self.entries.len();
        }
        let mut missed = (self.settled..self.entries.len()).rev().filter(|&it| self.is_command(it));
        let first_missed = missed.find(|_| random.u8(..3) == 0).unwrap_or(self.entries.len());
        let (certain, share) = (self.settled.max(self.end_of_commands(first_missed)), random.f64());
        let mut saw = BTreeSet::from_iter(0..certain);
        let earlier = self.entries[..first_missed].iter().enumerate();
        for (index, entry) in earlier.filter(|_| random.f64() < share) {
            saw.extend(entry.saw.iter().chain([&index]));
        }
        saw
    }

    fn add_command(&mut self, empty: impl StateMachine, number: u64, command: Command) {
        let index = self.entries.len();
        let saw = (0..index).collect();
        self.entries.push(Entry { number, saw, deed: Deed::Command(command) });
        let epoch = self.replay(Instance::new(empty), &self.in_order()).standing.epoch;
        if epoch > self.epoch {
            (self.epoch, self.last_fence) = (epoch, Some(index));
        }
    }

    pub fn is_command(&self, index: usize) -> bool {
        matches!(self.entries[index].deed, Deed::Command(_))
    }

    /// One past the last command among the first so many entries.
    fn end_of_commands(&self, entries: usize) -> usize {
        (0..entries).rfind(|&it| self.is_command(it)).map_or(0, |last| last + 1)
    }

    pub fn has_commands(&self) -> bool {
        self.end_of_commands(self.entries.len()) > 0
    }

    pub fn clock_ms(&self) -> u64 {
        START_MS + STEP_MS * self.entries.len() as u64
    }

    pub fn in_order(&self) -> Vec<usize> {
        (0..self.entries.len()).collect()
    }

    /// A random order in which commands keep their places, and every batch follows those it saw.
    pub fn shuffled(&self, random: &mut Rng) -> Vec<usize> {
        let mut order = Vec::new();
        for run in self.in_order().chunk_by(|&a, &b| !self.is_command(a) && !self.is_command(b)) {
            let mut left = run.to_vec();
            while !left.is_empty() {
                let pick = random.usize(..left.len());
                if !left.iter().any(|other| self.entries[left[pick]].saw.contains(other)) {
                    order.push(left.swap_remove(pick));
                }
            }
        }
        order
    }

    pub fn play(&self, instance: &mut Instance<impl StateMachine>, index: usize) {
        match &self.entries[index].deed {
            Deed::Effects(effects) => instance.apply(effects),
            Deed::Command(command) => instance.execute(command, None),
        }
    }

    pub fn replay<M: StateMachine>(
        &self,
        mut instance: Instance<M>,
        order: &[usize],
    ) -> Instance<M> {
        order.iter().for_each(|&index| self.play(&mut instance, index));
        instance
    }

    /// Calls `upkeep` half of the time, on an instance that has played so many entries.
    pub fn maybe_keep_up(
        &self,
        instance: &mut Instance<impl StateMachine>,
        played: usize,
        random: &mut Rng,
    ) {
        if random.bool() {
            // Every order starts with the settled entries, since the rest saw them.
            let has_settled = (1..=played).contains(&self.settled);
            let horizon = if has_settled { self.settled_stamp() } else { Stamp::ZERO };
            instance.machine.upkeep(&mut Upkeep::new(horizon, self.clock_ms()));
        }
    }

    fn settled_stamp(&self) -> Stamp {
        let times = self.entries[..self.settled].iter().filter_map(|entry| match &entry.deed {
            Deed::Effects(effects) => effects.last().map(|(_, stamp)| stamp.time),
            Deed::Command(_) => None,
        });
        Stamp::last_at(times.max().unwrap_or(0))
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Entry { number, saw, deed }) in self.entries.iter().enumerate() {
            write!(f, "{index}: new_update({number})")?;
            match deed {
                Deed::Command(it) => write!(f, " was ordered as \"{}\"", it.bytes.escape_ascii())?,
                Deed::Effects(effects) => {
                    write!(f, " saw {saw:?} and made")?;
                    for (effect, stamp) in effects {
                        write!(f, " \"{}\" at time {}", effect.escape_ascii(), stamp.time)?;
                    }
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
