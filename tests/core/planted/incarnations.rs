//! What one run of a replica said or was told must not count for the next.

use larsm::internals::base::rules::Rule;
use larsm::internals::replica::{Halt, Phase};

use super::assert_caught;
use super::script::Script;

/// Replica 0 of five has a write that only replica 1 has accepted. The vote is yet to be sent.
fn with_one_voter(mut script: Script) -> Script {
    script.prepare(0, &[("set", "key value")], &[1, 2]);
    script.deliver(0, 1);
    script
}

/// Replica 1 loses its state, and turns to the three that know nothing of the write.
fn wipe_the_voter(script: &mut Script) {
    script.wipe(1);
    script.settle(&[1, 2, 3, 4]);
}

/// Gets the write acknowledged with as few more votes as it takes, and reads without 0 and 2.
fn read_after_the_acknowledgement(mut script: Script) -> String {
    let acknowledgement = script.reply(0).or_else(|| {
        script.ask(0, &[3]);
        script.reply(0)
    });
    assert_eq!(acknowledgement.unwrap(), "OK");
    script.call(4, "get", "key", &[1, 3, 4])
}

#[test]
fn keeping_the_vote_of_a_wiped_replica_loses_a_write() {
    let schedule = || {
        let mut script = with_one_voter(Script::in_memory(5));
        script.deliver(1, 0);
        wipe_the_voter(&mut script);
        script.ask(0, &[2]);
        read_after_the_acknowledgement(script)
    };
    assert_caught(Rule::ForgetOldRun, schedule, "value", "nil");
}

#[test]
fn taking_a_late_vote_of_a_wiped_replica_loses_a_write() {
    let schedule = || {
        let mut script = with_one_voter(Script::in_memory(5));
        let vote = script.hold(1, 0);
        wipe_the_voter(&mut script);
        script.ask(0, &[2]);
        script.release(vote);
        read_after_the_acknowledgement(script)
    };
    assert_caught(Rule::IgnoreOldRun, schedule, "value", "nil");
}

#[test]
fn recovering_from_a_peer_that_has_not_stored_the_incarnation_loses_a_write() {
    let schedule = || {
        let mut script = with_one_voter(Script::on_disk(5));
        script.deliver(1, 0);
        script.stall_disk(2);
        wipe_the_voter(&mut script);
        // It forgets the new incarnation, so its vote does not void the old one.
        script.reboot(2);
        script.ask(0, &[2]);
        read_after_the_acknowledgement(script)
    };
    assert_caught(Rule::RecoveryIsStored, schedule, "value", "nil");
}

#[test]
fn an_answer_to_a_barrier_of_the_last_run_makes_a_read_stale() {
    let schedule = || {
        let mut script = Script::on_disk(3);
        script.submit(0, &[("get", "key")]);
        script.deliver(0, 1);
        let answer = script.hold(1, 0);
        script.reboot(0);
        assert_eq!(script.call(1, "set", "key value", &[1, 2]), "OK");
        // Each run numbers its barriers from one.
        script.submit(0, &[("get", "key")]);
        script.release(answer);
        script.finish(0, &script.everyone())
    };
    assert_caught(Rule::AnswerIsForThisRun, schedule, "value", "nil");
}

/// Replica 0 is wiped, and gets as far as a new incarnation, which only replica 1 hears of.
fn begin_a_recovery(script: &mut Script) {
    let incarnation = |script: &Script| script.node(0).next_command_id().origin.incarnation();
    let before = incarnation(script);
    script.wipe(0);
    let is_renewed = [1, 2, 3].repeat(3).into_iter().any(|peer| {
        script.ask(0, &[peer]);
        incarnation(script) > before
    });
    assert!(is_renewed);
    script.deliver(0, 1);
}

#[test]
fn a_new_life_without_a_relay_halts_a_later_run() {
    let schedule = || {
        let mut script = Script::in_memory(5);
        begin_a_recovery(&mut script);
        begin_a_recovery(&mut script);
        script.wipe(0);
        script.run(&[&[0, 2, 3, 4]], 300);
        assert_eq!(script.node(0).phase(), Phase::Serving);
        script.heal();
        script.node(0).halted()
    };
    assert_caught(Rule::RelayBeforeNewLife, schedule, None, Some(Halt::Superseded));
}
