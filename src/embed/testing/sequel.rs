//! One more update after a history, to check what only its origin does: `execute` with the update
//! at hand, and `rewind`.

use std::fmt::Debug;

use super::history::{History, MAX_RESUMES, START_MS};
use super::instance::{Clocks, Instance};
use super::subject::{Look, Subject};
use super::trial::{NOT_DETERMINISTIC, REPEATS};
use super::violation::Violation;
use crate::lattice::{Origin, Stamp};
use crate::replica::{Level, StateMachine, Terms};

const READS_THE_UPDATE: &str = "a command depends on `update`, which only its origin has";
const BADLY_REWOUND: &str = "`rewind` does not undo `prepare`";

pub struct Sequel<'a, M, V> {
    pub subject: &'a Subject<'a, M, V>,
    pub history: &'a History,
    /// What the update is made from.
    pub number: u64,
}

impl<M: StateMachine, V: PartialEq + Debug> Sequel<'_, M, V> {
    pub fn run(&self, mut new_update: impl FnMut(u64) -> M::Update) -> Result<(), Violation> {
        let mut fresh = || new_update(self.number);
        let (expected, at_origin) = (self.finish(fresh(), false), self.finish(fresh(), true));
        // An update that is rewound may become ordered, and so record or fence where it did not.
        let rewound = self.rewound(fresh()).map(|update| self.finish(update, false));
        let (rule, found) = match rewound {
            _ if at_origin != expected => (READS_THE_UPDATE, at_origin),
            Some(found) if found.view != expected.view => (BADLY_REWOUND, found),
            _ => return Ok(()),
        };
        let is_erratic = (0..REPEATS).any(|_| self.finish(fresh(), false) != expected);
        let (rule, number) = (if is_erratic { NOT_DETERMINISTIC } else { rule }, self.number);
        let detail =
            format_args!("then new_update({number})\nexpected {expected:?}\n   found {found:?}");
        Err(Violation::new(rule, self.history, detail))
    }

    /// The majority's is early, so that no deadline passes for a command that would not for effects.
    fn clocks(&self) -> Clocks {
        Clocks { local_ms: self.history.clock_ms(), majority_ms: START_MS }
    }

    fn last_stamp(instance: &Instance<M>) -> Stamp {
        Stamp { time: instance.standing.latest_time, origin: Origin(0) }
    }

    /// The update, if it had effects when prepared just before the last fence.
    fn rewound(&self, mut update: M::Update) -> Option<M::Update> {
        let before_fence = Vec::from_iter(0..self.history.last_fence?);
        let early = self.history.replay(self.subject.empty(), &before_fence);
        let (effects, _) = early.prepare(&mut update, Self::last_stamp(&early), self.clocks());
        if effects.is_empty() {
            return None;
        }
        let late = self.history.replay(self.subject.empty(), &self.history.in_order());
        late.machine.rewind(&mut update);
        Some(update)
    }

    /// Runs the update to its end, with nothing beside it.
    fn finish(&self, mut update: M::Update, is_origin: bool) -> Look<V> {
        let mut instance = self.history.replay(self.subject.empty(), &self.history.in_order());
        let clocks = self.clocks();
        for _ in 0..=MAX_RESUMES {
            let (effects, resume) =
                instance.prepare(&mut update, Self::last_stamp(&instance), clocks);
            instance.apply(&effects);
            if effects.is_empty() && instance.machine.is_ordered(&update) {
                let level = Level(instance.machine.level().max(1));
                let terms = Terms { level, clock_ms: clocks.local_ms, salt: self.number };
                let command = instance.encode(&mut update, terms, clocks.majority_ms);
                instance.execute(&command, is_origin.then_some(&mut update));
            }
            if effects.is_empty() || !resume {
                break;
            }
        }
        self.subject.look(&instance)
    }
}
