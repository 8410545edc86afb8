//! Both one-shot algorithms, on seeded and hostile schedules.

use std::collections::BTreeSet;

use larsm::internals::base::rules::Rule;
use larsm::one_shot::{AcceptReject, Agreement, AsyncLa};

use crate::network::{Bits, Network, Schedule, distinct_inputs};

pub fn async_la_bound(_: usize, f: usize) -> u32 {
    3 * ((f + 1) as f64).log2().ceil() as u32 + 1
}

pub fn accept_reject_bound(n: usize, _: usize) -> u32 {
    (n as u32 - 1) / 2 + 2
}

type Bound = fn(usize, usize) -> u32;

/// The seed picks the schedule, and whether none, some or all of `f` crash.
fn check<A: Agreement<Bits>>(inputs: Vec<Bits>, f: usize, seed: u64, bound: Bound) -> Network<A> {
    let (n, schedule) = (inputs.len(), Schedule::ALL[seed as usize % Schedule::ALL.len()]);
    let crashes = [f, 0, f / 2][seed as usize % 3];
    let run = Network::<A>::new(inputs, f, seed).with_crashes(crashes).run(schedule);
    let case = format_args!("n = {n}, f = {f}, seed {seed}, {schedule:?}, {crashes} crashes");
    assert_eq!(run.verdict(), Ok(()), "{case}");
    assert!(run.round_trips() <= bound(n, f), "{} round trips: {case}", run.round_trips());
    run
}

/// `LARSM_SEEDS` multiplies the number of runs.
fn seeds(usual: u64) -> u64 {
    usual * std::env::var("LARSM_SEEDS").map_or(1, |times| times.parse().unwrap())
}

fn check_every_size<A: Agreement<Bits>>(bound: Bound) {
    for n in 1..=65 {
        for f in 0..=(n - 1) / 2 {
            let runs = if n <= 9 {
                300
            } else if n <= 17 {
                15
            } else {
                1
            };
            for run in 0..seeds(runs) {
                check::<A>(distinct_inputs(n), f, (n + f) as u64 + run, bound);
            }
        }
    }
}

#[test]
fn async_la_agrees_for_every_n_and_f() {
    check_every_size::<AsyncLa<_>>(async_la_bound);
}

#[test]
fn accept_reject_agrees_for_every_n_and_f() {
    check_every_size::<AcceptReject<_>>(accept_reject_bound);
}

#[test]
fn the_largest_agreement_works() {
    check::<AsyncLa<_>>(distinct_inputs(128), 63, 12, async_la_bound);
    check::<AcceptReject<_>>(distinct_inputs(128), 63, 4, accept_reject_bound);
}

#[test]
fn inputs_may_be_equal_nested_or_empty() {
    for seed in 0..seeds(3000) {
        let mut random = fastrand::Rng::with_seed(seed);
        let n = random.usize(1..=9);
        let inputs: Vec<_> = (0..n).map(|_| Bits(random.u128(..32) & random.u128(..32))).collect();
        check::<AsyncLa<_>>(inputs.clone(), (n - 1) / 2, seed, async_la_bound);
        check::<AcceptReject<_>>(inputs, (n - 1) / 2, seed, accept_reject_bound);
    }
}

#[test]
fn equal_inputs_cost_accept_reject_one_round_trip() {
    for seed in 0..30 {
        check::<AcceptReject<_>>(vec![Bits(7); 9], 4, seed, |_, _| 1);
    }
}

/// If everyone always decided the same, comparability would go untested.
#[test]
fn the_schedules_make_outputs_differ() {
    fn most_outputs<A: Agreement<Bits>>(bound: Bound) -> Option<usize> {
        let runs = (0..150).map(|seed| check::<A>(distinct_inputs(17), 8, seed, bound));
        let outputs = |run: Network<A>| {
            BTreeSet::from_iter(run.participants.iter().filter_map(|it| Some(it.output()?.0))).len()
        };
        runs.map(outputs).max()
    }
    assert!(most_outputs::<AsyncLa<_>>(async_la_bound) >= Some(5));
    assert!(most_outputs::<AcceptReject<_>>(accept_reject_bound) >= Some(5));
}

#[test]
fn both_bounds_are_reached_and_async_la_wins_from_25() {
    for n in 3..=35 {
        let (inputs, f) = (distinct_inputs(n), (n - 1) / 2);
        let async_la = Network::<AsyncLa<_>>::new(inputs.clone(), f, 0).run(Schedule::Even);
        let accept_reject = Network::<AcceptReject<_>>::new(inputs, f, 0).run(Schedule::Staircase);
        if n >= 7 {
            assert_eq!(async_la.round_trips(), async_la_bound(n, f), "n = {n}");
            assert_eq!(accept_reject.round_trips(), accept_reject_bound(n, f), "n = {n}");
        }
        assert_eq!(async_la.round_trips() < accept_reject.round_trips(), n >= 25, "n = {n}");
    }
}

fn first_fault_without(rule: Rule, n: usize) -> Option<&'static str> {
    Rule::remove(Some(rule));
    let fault = (0..20_000).find_map(|seed| {
        let network = Network::<AsyncLa<_>>::new(distinct_inputs(n), (n - 1) / 2, seed);
        network.run([Schedule::Skewed, Schedule::Staggered][seed as usize % 2]).verdict().err()
    });
    Rule::remove(None);
    fault
}

#[test]
fn without_a1_outputs_are_incomparable() {
    for n in [3, 4, 5, 6] {
        assert_eq!(first_fault_without(Rule::A1, n), Some("comparability"), "n = {n}");
    }
}

#[test]
fn without_a2_outputs_are_incomparable() {
    for n in [3, 5] {
        assert_eq!(first_fault_without(Rule::A2, n), Some("comparability"), "n = {n}");
    }
}
