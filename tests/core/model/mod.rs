//! Exhaustive model checking of the real `Gla` and `Barriers`, on three replicas.
//!
//! Any replica may hear any other's present ballot at any moment, which covers loss, resending,
//! heartbeats, partitions, and any choice of whom to ask or tell. A *late* ballot is set aside and delivered at any later moments, even
//! after its sender has crashed. Payloads, formation and recovery are left to the simulator.

mod node;
mod system;

use std::time::Instant;

use larsm::internals::base::rules::Rule;
use stateright::{Checker, HasDiscoveries, Model};

use system::{Bounds, COMPARABILITY, FRESH_READS, STABILITY, System};

/// Far above what the usual bounds need. It keeps a search that has no end from filling the memory.
const MAX_TRANSITIONS: usize = 50_000_000;

struct Verdict {
    violated: Vec<&'static str>,
    finished: bool,
}

fn check(bounds: Bounds, without: Option<Rule>, max_transitions: usize) -> Verdict {
    let started = Instant::now();
    let builder = System::new(bounds, without).checker().target_state_count(max_transitions);
    let checker = builder.finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let (examples, violations): (Vec<_>, Vec<_>) = (checker.discoveries().into_iter())
        .partition(|(name, _)| !checker.model().property(name).expectation.discovery_is_failure());
    // The checker calls itself done at the limit too.
    let finished = violations.is_empty() && checker.state_count() < max_transitions;
    println!(
        "{bounds:?}, without {without:?}: {} states, {} transitions, depth {}, {} in {:.1?}",
        checker.unique_state_count(),
        checker.state_count(),
        checker.max_depth(),
        if finished { "search finished" } else { "search NOT finished" },
        started.elapsed(),
    );
    if finished {
        assert!(!examples.is_empty(), "in no schedule did the operations finish");
    }
    let report = |(name, path): (&'static str, stateright::Path<_, _>)| {
        println!("{name} is violated by {:?}", path.into_actions());
        name
    };
    Verdict { violated: violations.into_iter().map(report).collect(), finished }
}

fn assert_safe(bounds: Bounds, max_transitions: usize) {
    let verdict = check(bounds, None, max_transitions);
    assert_eq!(verdict.violated, [""; 0]);
    assert!(verdict.finished, "the search reached its limit");
}

const PLAIN: Bounds = Bounds {
    writes: 2,
    sequences: 1,
    late_ballots: 0,
    reads: 0,
    crashes: 0,
    has_disk: false,
    slow_disks: 0,
};
const CONTENTION: Bounds = Bounds { writes: 3, late_ballots: 1, ..PLAIN };
const READ: Bounds = Bounds { sequences: 2, reads: 1, ..PLAIN };
const OVERLAP: Bounds = Bounds { reads: 1, late_ballots: 1, ..PLAIN };
const DISK: Bounds = Bounds { reads: 1, has_disk: true, ..PLAIN };
const CRASH: Bounds = Bounds { writes: 1, crashes: 1, ..DISK };

#[test]
fn three_writes_with_a_late_ballot_are_safe() {
    assert_safe(CONTENTION, MAX_TRANSITIONS);
}

#[test]
fn a_read_across_sequences_is_safe() {
    assert_safe(READ, MAX_TRANSITIONS);
}

#[test]
fn a_late_answer_to_an_earlier_barrier_is_safe() {
    assert_safe(OVERLAP, MAX_TRANSITIONS);
}

#[test]
fn counting_it_for_a_later_barrier_makes_a_read_stale() {
    let violated = check(OVERLAP, Some(Rule::AnswerAfterQuestion), MAX_TRANSITIONS).violated;
    assert_eq!(violated, [FRESH_READS]);
}

#[test]
fn two_writes_and_a_read_on_disk_are_safe() {
    assert_safe(DISK, MAX_TRANSITIONS);
}

#[test]
fn a_write_a_read_and_a_crash_are_safe() {
    assert_safe(CRASH, MAX_TRANSITIONS);
}

#[test]
fn without_g1_a_violation_is_found() {
    assert!(check(CONTENTION, Some(Rule::G1), MAX_TRANSITIONS).violated.contains(&COMPARABILITY));
}

#[test]
fn without_sync_before_reply_a_violation_is_found() {
    let violated = check(CRASH, Some(Rule::SyncBeforeReply), MAX_TRANSITIONS).violated;
    assert!([COMPARABILITY, STABILITY, FRESH_READS].iter().any(|it| violated.contains(it)));
}

/// Takes its bounds from `LARSM_MODEL`, as in `slow_disks=1,million_transitions=500`.
#[test]
#[ignore = "runs for minutes"]
fn larger_bounds() {
    let (mut bounds, mut max_transitions) = (Bounds { crashes: 1, ..DISK }, 4 * MAX_TRANSITIONS);
    for setting in std::env::var("LARSM_MODEL").unwrap_or_default().split_terminator(',') {
        let (name, value) = setting.split_once('=').expect("a setting is name=number");
        let value: u16 = value.parse().expect("a setting is name=number");
        let up_to = |most: u8| {
            u8::try_from(value).ok().filter(|&it| it <= most).expect("a bound is too large")
        };
        match name {
            "writes" => bounds.writes = up_to(3),
            "sequences" => bounds.sequences = up_to(system::MAX_SEQUENCES),
            "late_ballots" => bounds.late_ballots = up_to(system::MAX_LATE),
            "reads" => bounds.reads = up_to(1),
            "crashes" => bounds.crashes = up_to(9),
            "has_disk" => bounds.has_disk = up_to(1) == 1,
            "slow_disks" => bounds.slow_disks = up_to(3),
            "million_transitions" => max_transitions = usize::from(value.max(1)) * 1_000_000,
            _ => panic!("there is no bound called {name}"),
        }
    }
    assert!(bounds.has_disk || bounds.crashes == 0, "a restart without a disk needs recovery");
    assert_safe(bounds, max_transitions);
}
