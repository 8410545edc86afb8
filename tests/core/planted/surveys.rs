//! A survey that ends too soon drops what is still needed, and replicas differ for good.
//!
//! Only the last replica drops a tombstone. Among equal times, its stamps are the highest.

use larsm::internals::base::rules::Rule;

use super::assert_caught;
use super::registers::Registers;
use super::script::{Script, TICK_MS};

/// Enough for a survey that has its answers to end, and for the next to begin.
const NEXT_SURVEY_MS: u64 = 110;

/// The store frees its tombstones with fences, so it has no use for a horizon.
fn in_memory(replicas: usize) -> Script<Registers> {
    Script::formed(replicas, false)
}

#[test]
fn ending_before_what_is_held_is_learned_brings_a_deleted_key_back() {
    let schedule = || {
        let mut script = in_memory(3);
        assert_eq!(script.call(2, "set", "key old", &[0, 1, 2]), "OK");
        script.prepare(0, &[("set", "key late")], &[1]);
        assert_eq!(script.call(2, "del", "key", &[1, 2]), "1");
        script.loses_payloads = Some(0);
        script.run(&[&[0, 2], &[1, 2]], 2 * NEXT_SURVEY_MS);
        script.read_everywhere("get", "key")
    };
    assert_caught(Rule::SurveyLearnsWhatIsHeld, schedule, ["nil"; 3], ["nil", "nil", "late"]);
}

/// Replica 0 has a SET that is stamped below a DEL, and cannot propose it. It is already proposing,
/// in the sequence that replica 4 is in, though only that has learned the DEL.
fn with_a_buffered_write() -> Script<Registers> {
    let mut script = in_memory(5);
    assert_eq!(script.call(4, "set", "key old", &script.everyone()), "OK");
    script.submit(0, &[("set", "key late")]);
    script.ask(0, &[2]);
    script.deliver(0, 3);
    let last_answer = script.hold(3, 0);

    // One sequence has two outcomes, and replica 0 is told the one without the DEL.
    script.prepare(1, &[("set", "other value")], &[2, 3]);
    script.prepare(4, &[("set", "padding value"), ("del", "key")], &[2, 3]);
    script.deliver(4, 0);
    script.deliver(1, 4);
    script.ask(1, &[2, 3]);
    script.ask(4, &[2, 3]);
    script.deliver(1, 0);

    // It has accepted the DEL, and so proposes that after a while.
    script.wait(5 * TICK_MS);
    let id = script.node(0).next_command_id();
    script.release(last_answer);
    let gla = script.node(0).gla();
    assert!(gla.buffered().has(id) && !gla.accepted().has(id));
    script
}

#[test]
fn overlooking_a_buffered_write_brings_a_deleted_key_back() {
    let schedule = || {
        let mut script = with_a_buffered_write();
        // In this order, replica 0 answers twice before its sequence has a majority of votes.
        script.ask(4, &[1, 2, 3, 0]);
        script.wait(NEXT_SURVEY_MS);
        script.ask(4, &[0, 1, 2, 3]);
        script.wait(2 * TICK_MS);
        script.read_everywhere("get", "key")
    };
    let wrong = ["nil", "nil", "nil", "nil", "late"];
    assert_caught(Rule::SurveyCountsBuffered, schedule, ["nil"; 5], wrong);
}

/// Only replica 0 has its DEL of a counter. Replica 4 has begun a survey that covers its stamp.
fn with_a_late_delete() -> Script<Registers> {
    let mut script = in_memory(5);
    script.call(4, "counter.add", "counter 5", &script.everyone());
    assert_eq!(script.call(4, "set", "other value", &script.everyone()), "OK");
    script.prepare(0, &[("del", "counter")], &[1, 2]);
    assert_eq!(script.call(4, "del", "other", &[1, 2, 3, 4]), "1");
    script.wait(TICK_MS);
    script
}

/// Replica 2 answers the survey, and then adds to the counter without having seen the DEL. The add
/// is void wherever it meets the tombstone.
fn add_behind_the_survey(mut script: Script<Registers>, unaware: [usize; 2]) -> Vec<String> {
    script.ask(4, &[2]);
    script.prepare(2, &[("counter.add", "counter 1")], &unaware);
    script.run(&[&[0, 1, 3, 4]], NEXT_SURVEY_MS);
    script.read_everywhere("counter.get", "counter")
}

#[test]
fn a_horizon_after_one_survey_brings_a_deleted_counter_back() {
    let schedule = || add_behind_the_survey(with_a_late_delete(), [1, 3]);
    assert_caught(Rule::HorizonTakesTwoSurveys, schedule, ["0"; 5], ["0", "0", "0", "0", "1"]);
}

#[test]
fn a_survey_that_outlasts_a_restart_brings_a_deleted_counter_back() {
    let schedule = || {
        let mut script = with_a_late_delete();
        // The DEL slips between the answers: 1 gets it after answering, and 0 loses it before.
        script.ask(4, &[1]);
        script.deliver(0, 1);
        script.wipe(0);
        script.run(&[&[0, 2, 3, 4]], 3 * NEXT_SURVEY_MS);
        add_behind_the_survey(script, [0, 3])
    };
    assert_caught(Rule::SurveyEndsOnRestart, schedule, ["0"; 5], ["0", "0", "0", "0", "1"]);
}

/// Once an origin is retired, no set names its commands, so whoever lacks one never finds out.
#[test]
fn answering_before_the_sync_loses_a_write_of_a_retired_origin() {
    let schedule = || {
        let mut script = Script::on_disk(3);
        script.stall_disk(0);
        assert_eq!(script.call(1, "set", "key value", &[0, 1, 2]), "OK");
        script.reboot(1);
        script.run(&[&[0, 1, 2]], 3 * NEXT_SURVEY_MS);
        script.reboot(0);
        script.read_everywhere("get", "key")
    };
    assert_caught(Rule::SurveyAnswerIsSynced, schedule, ["value"; 3], ["nil", "value", "value"]);
}

/// An answer lets the asker retire an origin, whose held commands could then never be applied.
#[test]
fn a_replica_answers_no_survey_while_it_holds_what_it_had_learned() {
    let schedule = || {
        let mut script = Script::on_disk(3);
        assert_eq!(script.call(0, "incr", "number", &[0, 1, 2]), "1");
        assert_eq!(script.call(1, "set", "key value", &[0, 1, 2]), "OK");
        script.heal();
        script.submit(0, &[("incr", "number")]);
        script.ask(0, &[2]);
        script.reboot(1);
        script.wait(2 * TICK_MS);
        script.deliver(1, 2);
        assert!(script.node(2).cuts().holds_ordered());
        let while_held = script.hold(2, 1).answers_a_survey();
        script.run(&[&[0, 2]], 2 * NEXT_SURVEY_MS);
        assert!(!script.node(2).cuts().holds_ordered());
        script.wait(2 * NEXT_SURVEY_MS);
        [while_held, while_held || script.hold(2, 1).answers_a_survey()]
    };
    assert_caught(Rule::SurveyAnswerIsApplied, schedule, [false, true], [true, true]);
}
