//! Plays one history in the ways that replicas may, and compares the outcomes.

use std::fmt::{self, Debug};

use fastrand::Rng;

use super::history::History;
use super::instance::Instance;
use super::subject::{Look, Subject};
use super::violation::Violation;
use crate::replica::StateMachine;

pub const NOT_DETERMINISTIC: &str =
    "a command is not deterministic: look for a clock, a global or the order of a hash table";
/// How often to try again before a difference is put down to anything but chance.
pub const REPEATS: usize = 32;

/// What a difference means if it first shows after effects, and if after a command.
#[derive(Clone, Copy)]
struct Blame(&'static str, &'static str);

const ORDER: Blame = Blame(
    "concurrent effects do not commute",
    "a command depends on the order in which concurrent effects were applied",
);
const UPKEEP: Blame =
    Blame("upkeep changes the visible state", "a command depends on what upkeep has done");
const LEFT_OUT: Blame = Blame(
    "a snapshot leaves out state that later effects depend on",
    "a snapshot leaves out state that later commands depend on",
);

pub struct Trial<'a, M, V> {
    pub subject: &'a Subject<'a, M, V>,
    pub history: &'a History,
    pub expected: Outcome<V>,
}

/// Of a history that is played in the order in which it was made.
#[derive(PartialEq)]
pub struct Outcome<V> {
    /// For each entry that is a command, before it and after it.
    commands: Vec<Option<[Look<V>; 2]>>,
    pub end: Look<V>,
}

impl<V> Outcome<V> {
    fn of<M: StateMachine>(subject: &Subject<'_, M, V>, history: &History) -> Self {
        let (mut instance, mut commands) = (subject.empty(), Vec::new());
        for index in history.in_order() {
            let before = history.is_command(index).then(|| subject.look(&instance));
            history.play(&mut instance, index);
            commands.push(before.map(|before| [before, subject.look(&instance)]));
        }
        Self { commands, end: subject.look(&instance) }
    }
}

impl<'a, M: StateMachine, V: PartialEq + Debug> Trial<'a, M, V> {
    pub fn new(subject: &'a Subject<'a, M, V>, history: &'a History) -> Self {
        Self { subject, history, expected: Outcome::of(subject, history) }
    }

    pub fn run(&self, order: &[usize], random: &mut Rng) -> Result<(), Violation> {
        let how = format_args!("applied in the order {order:?}");
        self.finish(self.subject.empty(), order, ORDER, how, |_, _| {})?;
        self.finish(self.subject.empty(), order, UPKEEP, how, |instance, played| {
            self.history.maybe_keep_up(instance, played, random);
        })?;
        let (before, after) = order.split_at(random.usize(..=order.len()));
        self.check_snapshot(before, after)
    }

    pub fn run_again(&self) -> Result<(), Violation> {
        let (blame, how) = (Blame(NOT_DETERMINISTIC, NOT_DETERMINISTIC), "played again later");
        let order = self.history.in_order();
        self.finish(self.subject.empty(), &order, blame, format_args!("{how}"), |_, _| {})
    }

    /// Plays the rest of the history, and calls `between` with the count of entries after each.
    fn finish(
        &self,
        mut instance: Instance<M>,
        rest: &[usize],
        Blame(effects, commands): Blame,
        how: fmt::Arguments<'_>,
        mut between: impl FnMut(&mut Instance<M>, usize),
    ) -> Result<(), Violation> {
        for (position, &index) in rest.iter().enumerate() {
            if let Some([before, after]) = &self.expected.commands[index] {
                self.require(&instance, before, effects, format_args!("{how}, before {index}"))?;
                self.history.play(&mut instance, index);
                self.require(&instance, after, commands, format_args!("{how}, after {index}"))?;
            } else {
                self.history.play(&mut instance, index);
            }
            between(&mut instance, position + 1);
        }
        self.require(&instance, &self.expected.end, effects, how)
    }

    fn check_snapshot(&self, before: &[usize], after: &[usize]) -> Result<(), Violation> {
        let when = format_args!("snapshot taken after {before:?} and before {after:?}");
        let mut original = self.history.replay(self.subject.empty(), before);
        let (at_snapshot, standing) = (self.subject.look(&original), original.standing);
        let restore = |chunks: &mut dyn Iterator<Item = Vec<u8>>, rule: &str| {
            let mut copy = Instance { standing, ..self.subject.empty() };
            for chunk in chunks {
                let restored = copy.machine.restore(&chunk);
                restored.map_err(|error| self.violation(rule, format_args!("{when}: {error}")))?;
            }
            self.require(&copy, &at_snapshot, rule, when).map(|()| copy)
        };

        let copy = restore(&mut original.machine.snapshot(), "a snapshot does not round-trip")?;
        self.finish(copy, after, LEFT_OUT, when, |_, _| {})?;

        let rule = "a snapshot sees later effects";
        let (mut chunks, mut later) = (original.machine.snapshot(), after.iter());
        let mut drawn_slowly = std::iter::from_fn(|| {
            later.next().into_iter().for_each(|&next| self.history.play(&mut original, next));
            chunks.next()
        });
        let copy = restore(&mut drawn_slowly, rule)?;
        self.finish(copy, after, Blame(rule, rule), when, |_, _| {})?;

        let rule = "taking a snapshot changes the state";
        self.finish(original, later.as_slice(), Blame(rule, rule), when, |_, _| {})
    }

    fn require(
        &self,
        instance: &Instance<M>,
        expected: &Look<V>,
        rule: &str,
        how: fmt::Arguments<'_>,
    ) -> Result<(), Violation> {
        let found = self.subject.look(instance);
        if found == *expected {
            return Ok(());
        }
        let is_erratic = self.history.has_commands()
            && (0..REPEATS).any(|_| Outcome::of(self.subject, self.history) != self.expected);
        let rule = if is_erratic { NOT_DETERMINISTIC } else { rule };
        Err(self.violation(rule, format_args!("{how}\nexpected {expected:?}\n   found {found:?}")))
    }

    fn violation(&self, rule: &str, detail: fmt::Arguments<'_>) -> Violation {
        Violation::new(rule, self.history, detail)
    }
}
