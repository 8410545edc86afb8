//! Checks a [`StateMachine`] against the rules that replication relies on, with no cluster.

mod history;

use std::fmt::{self, Debug};

use fastrand::Rng;

use crate::lattice::Stamp;
use crate::replica::StateMachine;
use history::History;

const HISTORIES: u64 = 1000;
const MAX_UPDATES: u64 = 12;

/// Runs a machine through a thousand short histories of concurrent updates, and checks that:
///
/// - concurrent effects commute (an effect that saw another is never applied before it);
/// - a snapshot restores to an equal machine, which later effects change in the same way;
/// - a snapshot does not include effects that are applied while its chunks are being drawn;
/// - [`upkeep`](StateMachine::upkeep) changes nothing that can be seen.
///
/// `new_update` makes an update from a random number. Use few keys and values, so that updates
/// collide. `observe` returns all that queries can see, in a fixed order. The histories are the
/// same on every run, and the shortest come first. Passing is evidence, not proof.
///
/// The [crate] page has an example.
///
/// # Errors
///
/// The first violation, with its history. It is also an error if `observe` never sees a change.
pub fn check_state_machine<M: StateMachine, V: PartialEq + Debug>(
    new_machine: impl Fn() -> M,
    mut new_update: impl FnMut(u64) -> M::Update,
    observe: impl Fn(&M) -> V,
) -> Result<(), Violation> {
    let (empty, mut saw_a_change) = (observe(&new_machine()), false);
    for seed in 0..HISTORIES {
        let mut random = Rng::with_seed(seed);
        let mut history = History::default();
        for _ in 0..2 + seed * (MAX_UPDATES - 1) / HISTORIES {
            let number = random.u64(..);
            history.add(&new_machine, number, new_update(number), &mut random);
            let (new_machine, observe, history) = (&new_machine, &observe, &history);
            let expected = observe(&history.replay(new_machine(), &history.in_order()));
            saw_a_change |= expected != empty;
            let trial = Trial { new_machine, observe, history, expected };
            trial.run(&history.shuffled(&mut random), &mut random)?;
        }
    }
    let blind = "nothing was checked, because no update changed what `observe` returns";
    saw_a_change.then_some(()).ok_or_else(|| Violation(blind.to_owned()))
}

/// Prepares an update with the clocks at zero, and returns its effects without applying them.
///
/// Use it to test `prepare`, or to observe a machine whose reads are updates.
pub fn effects_of<M: StateMachine>(machine: &M, update: &mut M::Update) -> Vec<Vec<u8>> {
    let (effects, _) = history::prepare(machine, update, Stamp::ZERO, 0, 0);
    effects.into_iter().map(|(effect, _)| effect).collect()
}

/// A rule that a machine broke, and the history that shows it.
#[derive(Clone, thiserror::Error)]
#[error("{0}")]
pub struct Violation(String);

/// As `Display`, so that `unwrap` prints it line by line.
impl Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

struct Trial<'a, M, V> {
    new_machine: &'a dyn Fn() -> M,
    observe: &'a dyn Fn(&M) -> V,
    history: &'a History,
    /// After the whole history, in the order in which it was made.
    expected: V,
}

impl<M: StateMachine, V: PartialEq + Debug> Trial<'_, M, V> {
    fn run(&self, order: &[usize], random: &mut Rng) -> Result<(), Violation> {
        let shuffled = self.history.replay((self.new_machine)(), order);
        let order_text = format_args!("applied in the order {order:?}");
        self.require(&shuffled, &self.expected, "concurrent effects do not commute", order_text)?;

        let kept = self.history.replay_with_upkeep((self.new_machine)(), order, random);
        self.require(&kept, &self.expected, "upkeep changes the visible state", order_text)?;

        let (before, after) = order.split_at(random.usize(..=order.len()));
        self.check_snapshot(before, after)
    }

    fn check_snapshot(&self, before: &[usize], after: &[usize]) -> Result<(), Violation> {
        let when = format_args!("snapshot taken after {before:?} and before {after:?}");
        let restore = |chunks: &mut dyn Iterator<Item = Vec<u8>>, rule: &str| {
            let mut copy = (self.new_machine)();
            for chunk in chunks {
                let restored = copy.restore(&chunk);
                restored.map_err(|error| self.violation(rule, format_args!("{when}: {error}")))?;
            }
            Ok(copy)
        };
        let mut original = self.history.replay((self.new_machine)(), before);
        let at_snapshot = (self.observe)(&original);

        let rule = "a snapshot does not round-trip";
        let copy = restore(&mut original.snapshot(), rule)?;
        self.require(&copy, &at_snapshot, rule, when)?;
        let rule = "a snapshot leaves out state that later effects depend on";
        self.require(&self.history.replay(copy, after), &self.expected, rule, when)?;

        let rule = "a snapshot sees later effects";
        let (mut chunks, mut later) = (original.snapshot(), after.iter());
        let mut drawn_slowly = std::iter::from_fn(|| {
            later.next().into_iter().for_each(|&next| self.history.apply(&mut original, next));
            chunks.next()
        });
        let copy = restore(&mut drawn_slowly, rule)?;
        self.require(&copy, &at_snapshot, rule, when)?;
        self.require(&self.history.replay(copy, after), &self.expected, rule, when)?;

        let original = self.history.replay(original, later.as_slice());
        self.require(&original, &self.expected, "taking a snapshot changes the state", when)
    }

    fn require(
        &self,
        machine: &M,
        expected: &V,
        rule: &str,
        how: fmt::Arguments<'_>,
    ) -> Result<(), Violation> {
        let found = (self.observe)(machine);
        if found == *expected {
            return Ok(());
        }
        Err(self.violation(rule, format_args!("{how}\nexpected {expected:?}\n   found {found:?}")))
    }

    fn violation(&self, rule: &str, detail: fmt::Arguments<'_>) -> Violation {
        Violation(format!("{rule}\n{}{detail}", self.history))
    }
}
