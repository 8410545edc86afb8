//! The checks can fail: each rule is taken away in turn, and some seed must show what it is for.
//!
//! Each search narrows the faults and commands to those of the rule's own counterexample, accepts
//! only the checks that this breaks, and then runs the same seed with the rule back in place.

use larsm::internals::base::rules::Rule;
use larsm::internals::membership::Patience;

use crate::clocks::MS;
use crate::faults::Fault;
use crate::plan::Plan;
use crate::run::simulate;
use crate::verdict::Check;

const MAX_SEEDS: u64 = 10_000;
const LOST_WRITE: &[Check] = &[Check::Comparability, Check::Linearizability];
const DIVERGED: &[Check] = &[Check::Agreement, Check::Linearizability];

fn plan(seed: u64, commands: &[&str], faults: &[Fault]) -> Plan {
    let mut plan = Plan { seed, faults: faults.to_vec(), ..Plan::healthy(3, false) };
    plan.commands.retain(|(name, _)| commands.contains(name));
    Plan {
        checks_early: false,
        checks_digests: false,
        latency: 10..=3000,
        request_timeout_ms: 50,
        duration: 150 * MS,
        clients: 3,
        pipelines: 12,
        keys: 1,
        fault_count: 8,
        longest_fault: 150 * MS,
        ..plan
    }
}

fn is_caught(rule: Rule, by: &[Check], plan: impl Fn(u64) -> Plan) {
    Rule::remove(Some(rule));
    let caught = (0..MAX_SEEDS).find_map(|seed| {
        simulate(plan(seed)).err().filter(|it| by.contains(&it.check)).map(|it| (seed, it))
    });
    Rule::remove(None);
    let (seed, violation) = caught.unwrap_or_else(|| panic!("no seed missed {rule:?}"));
    println!("without {rule:?}, seed {seed} fails with {violation}");
    if let Err(violation) = simulate(plan(seed)) {
        panic!("seed {seed} fails with {rule:?} in place too: {violation}");
    }
}

/// One client, so nothing races, and a counter, so stamps decide nothing.
#[test]
fn without_r1_a_read_is_stale() {
    is_caught(Rule::R1, &[Check::Linearizability], |seed| Plan {
        clients: 1,
        ..plan(seed, &["counter.add", "counter.get"], &[Fault::Isolation])
    });
}

#[test]
fn counting_an_answer_for_later_barriers_makes_a_read_stale() {
    is_caught(Rule::AnswerAfterQuestion, &[Check::Freshness], |seed| Plan {
        checks_early: true,
        clients: 6,
        ..plan(seed, &["set", "get"], &[Fault::SlowLinks, Fault::StalledLinks])
    });
}

#[test]
fn without_r2_a_later_write_loses_to_an_earlier_one() {
    is_caught(Rule::R2, &[Check::Linearizability], |seed| Plan {
        clients: 1,
        ..plan(seed, &["set", "get"], &[])
    });
}

#[test]
fn without_r3_a_set_and_an_add_fit_no_order() {
    is_caught(Rule::R3, &[Check::Linearizability, Check::Agreement], |seed| Plan {
        clients: 5,
        duration: 40 * MS,
        ..plan(seed, &["set", "del", "get", "counter.add", "counter.get"], &[])
    });
}

/// Replicas that hear each other badly, so that several claim and sets are skipped.
fn duelling(seed: u64, commands: &[&str]) -> Plan {
    let faults = [Fault::PartialPartition, Fault::SlowLinks, Fault::StalledLinks, Fault::Pause];
    Plan {
        request_timeout_ms: 2000,
        clients: 6,
        pipelines: 25,
        duration: 400 * MS,
        fault_count: 20,
        ..plan(seed, commands, &faults)
    }
}

#[test]
fn without_o1_replicas_run_a_command_against_different_states() {
    is_caught(Rule::O1, DIVERGED, |seed| duelling(seed, &["set", "getset", "get"]));
}

#[test]
fn without_o2_some_obey_a_cut_that_a_later_claimant_never_saw() {
    is_caught(Rule::O2, DIVERGED, |seed| duelling(seed, &["getset"]));
}

#[test]
fn without_o3_two_replicas_cut_at_different_sets() {
    is_caught(Rule::O3, DIVERGED, |seed| duelling(seed, &["getset"]));
}

#[test]
fn without_o4_a_replica_that_skipped_sets_merges_two_cuts() {
    is_caught(Rule::O4, DIVERGED, |seed| duelling(seed, &["getset"]));
}

#[test]
fn without_o5_a_command_misses_a_write_that_had_finished() {
    is_caught(Rule::O5, DIVERGED, |seed| duelling(seed, &["set", "getset", "get"]));
}

#[test]
fn without_o6_a_late_set_that_no_command_saw_is_lost() {
    is_caught(Rule::O6, DIVERGED, |seed| duelling(seed, &["set", "getset", "get"]));
}

#[test]
fn without_o7_a_late_add_is_lost_with_the_counter_that_it_saw() {
    is_caught(Rule::O7, DIVERGED, |seed| {
        duelling(seed, &["counter.add", "counter.get", "exec", "del"])
    });
}

#[test]
fn serving_a_key_that_a_held_command_touches_makes_a_read_stale() {
    is_caught(Rule::HeldIsLookedAt, &[Check::Linearizability], |seed| {
        duelling(seed, &["incr", "get"])
    });
}

#[test]
fn acknowledging_a_write_ahead_of_a_held_fence_loses_it() {
    is_caught(Rule::AcknowledgedIsNeverVoid, &[Check::Linearizability], |seed| {
        duelling(seed, &["set", "get", "swapdb"])
    });
}

#[test]
fn without_sync_before_reply_a_crash_loses_a_write() {
    is_caught(Rule::SyncBeforeReply, LOST_WRITE, |seed| Plan {
        has_disk: true,
        disk_latency: 2 * MS..=10 * MS,
        fault_count: 2,
        longest_fault: 10 * MS,
        ..plan(seed, &["set", "get"], &[Fault::CrashAll])
    });
}

#[test]
fn replaying_the_cache_after_a_failed_sync_leaves_a_hole_in_the_log() {
    is_caught(Rule::ReplayTheMedium, &[Check::Storage], |seed| Plan {
        has_disk: true,
        longest_fault: 10 * MS,
        ..plan(seed, &["set", "get"], &[Fault::AllDisksFail, Fault::PowerCut])
    });
}

#[test]
fn without_recovery_before_voting_a_wiped_replica_loses_a_write() {
    is_caught(Rule::RecoveryBeforeVoting, LOST_WRITE, |seed| Plan {
        fault_count: 30,
        longest_fault: 60 * MS,
        ..plan(seed, &["set", "get"], &[Fault::Wipe, Fault::PartialPartition, Fault::SlowLinks])
    });
}

#[test]
fn the_early_checks_see_a_stale_replica_and_a_forgotten_vote() {
    let early = |seed, fault| Plan { checks_early: true, ..plan(seed, &["set", "get"], &[fault]) };
    is_caught(Rule::R1, &[Check::Freshness], |seed| early(seed, Fault::Isolation));
    is_caught(Rule::RecoveryBeforeVoting, &[Check::Durability], |seed| early(seed, Fault::Wipe));
}

#[test]
fn without_g1_learned_sets_are_incomparable() {
    is_caught(Rule::G1, &[Check::Comparability], |seed| Plan {
        replicas: 4,
        has_disk: true,
        disk_latency: 100..=8000,
        clients: 8,
        pipelines: 30,
        duration: 100 * MS,
        ..plan(seed, &["counter.add"], &[Fault::SlowLinks, Fault::Reordering, Fault::Loss])
    });
}

#[test]
fn without_g2_the_cluster_never_falls_silent() {
    is_caught(Rule::G2, &[Check::Idleness], |seed| Plan {
        replicas: 7,
        latency: 4 * MS..=10 * MS,
        ..plan(seed, &["set"], &[Fault::SlowLinks])
    });
}

#[test]
fn without_g3_an_accepted_write_is_never_learned() {
    is_caught(Rule::G3, &[Check::Progress], |seed| Plan {
        duration: 10 * MS,
        pipelines: 2,
        fault_count: 2,
        ..plan(seed, &["set"], &[Fault::Isolation, Fault::Loss])
    });
}

/// Members and shards that change again and again, without waiting for anyone.
fn changing(seed: u64, commands: &[&str], faults: &[Fault]) -> Plan {
    let faults = [faults, &[Fault::Reconfigure]].concat();
    Plan {
        replicas: 6,
        spares: 3,
        has_disk: true,
        patience: Some(Patience { newcomer_ms: 0, straggler_ms: 0 }),
        fault_count: 16,
        pipelines: 25,
        ..plan(seed, commands, &faults)
    }
}

#[test]
fn applying_a_write_after_the_seal_loses_it() {
    is_caught(Rule::VoidAfterSeal, DIVERGED, |seed| {
        changing(seed, &["counter.add", "counter.get"], &[Fault::SlowLinks])
    });
}

#[test]
fn a_handover_before_the_heirs_hold_the_state_strands_it() {
    is_caught(Rule::HeirsHoldTheState, &[Check::Progress], |seed| {
        changing(seed, &["set", "get"], &[Fault::Isolation, Fault::SlowLinks])
    });
}
