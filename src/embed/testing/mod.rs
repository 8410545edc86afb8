//! Checks a [`StateMachine`] against the rules that replication relies on, with no cluster.

mod history;
mod instance;
mod sequel;
mod subject;
mod trial;
mod violation;

use std::fmt::Debug;
use std::time::Duration;

use fastrand::Rng;

use crate::lattice::Stamp;
use crate::replica::StateMachine;
use history::History;
use instance::Clocks;
use sequel::Sequel;
use subject::Subject;
use trial::Trial;
pub use violation::Violation;

const HISTORIES: u64 = 1000;
const MAX_UPDATES: u64 = 12;
/// So many histories are played again after a pause, in which even a clock of whole seconds moves.
const PLAYED_AGAIN: usize = 100;
const PAUSE: Duration = Duration::from_secs(1);

/// Runs a machine through a thousand short histories of concurrent updates, and checks that:
///
/// - concurrent effects commute (an effect that saw another is never applied before it);
/// - a snapshot restores to an equal machine, which later updates change in the same way;
/// - a snapshot does not include updates that are applied while its chunks are being drawn;
/// - [`upkeep`](StateMachine::upkeep) changes nothing that can be seen.
///
/// If some updates are [ordered](StateMachine::is_ordered), effects also arrive after commands that
/// they did not see, and fences make them void. It then takes a second longer, and also checks that:
///
/// - a command changes, [records](crate::Turn::record) and fences the same on every copy, whatever
///   the time, the order of earlier effects, or what upkeep has done;
/// - it does the same with `update` as without;
/// - an update that is [rewound](StateMachine::rewind) does the same as a new one.
///
/// `new_update` makes an update from a random number, the same one each time. Use few keys and
/// values, so that updates collide. `observe` returns all that queries can see, in a fixed order.
/// The histories are the same on every run, and the shortest come first. Passing is evidence, not
/// proof.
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
    let subject = &Subject { new_machine: &new_machine, observe: &observe };
    let (empty, mut saw_a_change) = (observe(&new_machine()), false);
    let mut with_commands = Vec::new();
    for seed in 0..HISTORIES {
        let mut random = Rng::with_seed(seed);
        let mut history = History::default();
        for _ in 0..2 + seed * (MAX_UPDATES - 1) / HISTORIES {
            let number = random.u64(..);
            history.add(&new_machine, number, new_update(number), &mut random);
            let trial = Trial::new(subject, &history);
            saw_a_change |= trial.expected.end.view != empty;
            trial.run(&history.shuffled(&mut random), &mut random)?;
        }
        if history.has_commands() {
            Sequel { subject, history: &history, number: random.u64(..) }.run(&mut new_update)?;
            with_commands.push(history);
        }
    }
    let longest = with_commands.iter().rev().take(PLAYED_AGAIN);
    let trials = Vec::from_iter(longest.map(|history| Trial::new(subject, history)));
    if !trials.is_empty() {
        std::thread::sleep(PAUSE);
        trials.iter().try_for_each(Trial::run_again)?;
    }
    let blind = "nothing was checked, because no update changed what `observe` returns";
    saw_a_change.then_some(()).ok_or_else(|| Violation(blind.to_owned()))
}

/// Prepares an update with the clocks at zero, and returns its effects without applying them.
///
/// Use it to test `prepare`, or to observe a machine whose reads are updates.
pub fn effects_of<M: StateMachine>(machine: &M, update: &mut M::Update) -> Vec<Vec<u8>> {
    let clocks = Clocks { local_ms: 0, majority_ms: 0 };
    let (effects, _) = instance::prepare(machine, update, Stamp::ZERO, clocks);
    effects.into_iter().map(|(effect, _)| effect).collect()
}
