//! Exhaustive model checking of the real `Cuts`, with lattice agreement taken as given.
//!
//! Replicas learn prefixes of one chain, skipping as they like, and anyone may claim at any time.

mod chain;
mod learner;
mod system;

use std::time::Instant;

use larsm::internals::base::rules::Rule;
use stateright::{Checker, HasDiscoveries, Model};

use system::{AGREEMENT, System};

const THREE_MARKERS: System =
    System { markers: 3, marks: 4, ordered: 2, commuting: 1, without: None };
const LONG_DUEL: System = System { markers: 2, marks: 5, ordered: 3, commuting: 0, without: None };

fn search(system: System, until: HasDiscoveries) -> impl Checker<System> {
    let started = Instant::now();
    let checker = system.checker().finish_when(until).spawn_dfs().join();
    println!(
        "{system:?}: {} states, depth {}, in {:.1?}",
        checker.unique_state_count(),
        checker.max_depth(),
        started.elapsed()
    );
    checker
}

fn assert_safe(system: System) {
    search(system, HasDiscoveries::AnyFailures).assert_properties();
}

fn assert_replicas_differ_without(rule: Rule) {
    let system = System { markers: 2, without: Some(rule), ..THREE_MARKERS };
    let found = search(system, HasDiscoveries::AnyOf([AGREEMENT].into())).discovery(AGREEMENT);
    Rule::remove(None);
    println!("violated by {:?}", found.expect("no chain makes replicas differ").into_actions());
}

#[test]
fn three_replicas_that_mark_are_safe() {
    assert_safe(THREE_MARKERS);
}

#[test]
fn a_long_duel_is_safe() {
    assert_safe(LONG_DUEL);
}

#[test]
fn without_o1_replicas_differ() {
    assert_replicas_differ_without(Rule::O1);
}

#[test]
fn without_o2_replicas_differ() {
    assert_replicas_differ_without(Rule::O2);
}

#[test]
fn without_o3_replicas_differ() {
    assert_replicas_differ_without(Rule::O3);
}

#[test]
fn without_o4_replicas_differ() {
    assert_replicas_differ_without(Rule::O4);
}

#[test]
#[ignore = "takes ten times as long"]
fn larger_bounds() {
    assert_safe(System { marks: 5, ..THREE_MARKERS });
}
