//! A large set is applied while the next agreement is under way, and not before that starts.

use larsm::internals::lattice::CommandId;

use crate::planted::script::{Script, TICK_MS};

const BULK: usize = 9000;

fn append(script: &mut Script, bytes: usize) -> CommandId {
    let id = script.node(0).next_command_id();
    script.submit(0, &[("append", &format!("key {}", "x".repeat(bytes)))]);
    id
}

/// Replica 0 marks, and replica 1 has just voted for the cut of one batch, and for a second batch.
/// Gives the first.
fn vote_for_a_cut(script: &mut Script, bytes: usize) -> CommandId {
    assert_eq!(script.call(0, "append", "key x", &[0, 1]), "1");
    script.settle(&[0, 1]);
    let first = append(script, bytes);
    append(script, bytes);
    script.ask(0, &[1]);
    script.deliver(0, 1);
    first
}

fn has_applied(script: &Script, at: usize, id: CommandId) -> bool {
    script.node(at).cuts().applied().has(id)
}

#[test]
fn the_next_cut_is_proposed_before_a_large_batch_runs_but_after_a_small_one() {
    for (bytes, is_put_off) in [(BULK, true), (10, false)] {
        let mut script = Script::in_memory(3);
        let first = vote_for_a_cut(&mut script, bytes);
        let next_cut = script.node(0).next_command_id();
        script.deliver(1, 0);
        let node = script.node(0);
        assert!(node.gla().is_proposing() && node.gla().accepted().has(next_cut));
        assert_eq!(node.pause_ms() == 0, is_put_off);
        assert_eq!(has_applied(&script, 0, first), !is_put_off);
        assert_eq!(script.finish(0, &[0, 1]), (1 + bytes).to_string());
    }
}

#[test]
fn a_voter_waits_for_its_next_write_no_longer_than_a_tick() {
    let mut script = Script::on_disk(3);
    let first = vote_for_a_cut(&mut script, BULK);
    assert!(!has_applied(&script, 1, first) && script.node(1).pause_ms() == TICK_MS);
    script.pass(TICK_MS - 1);
    assert!(!has_applied(&script, 1, first) && script.node(1).pause_ms() == 1);
    script.pass(1);
    assert!(has_applied(&script, 1, first));
}

#[test]
fn a_read_that_waits_for_a_large_ordered_write_starts_no_agreement_of_its_own() {
    let mut script = Script::on_disk(3);
    assert_eq!(script.call(0, "append", "key x", &[0, 1]), "1");
    script.settle(&[0, 1]);
    let before = script.node(0).gla().seq();
    append(&mut script, BULK);
    script.ask(0, &[1]);
    script.submit(0, &[("get", "other")]);
    script.run(&[&[0, 1]], 2 * TICK_MS);
    assert!(script.reply(0).is_some() && script.reply(0).is_some());
    // One for the batch, and one for its cut.
    assert_eq!(script.node(0).gla().seq(), before.next().next());
}

#[test]
fn a_read_that_waits_for_a_large_plain_write_starts_none_either() {
    let mut script = Script::on_disk(3);
    let before = script.node(0).gla().seq();
    script.prepare(0, &[("set", &format!("key {}", "x".repeat(BULK)))], &[1]);
    script.submit(0, &[("get", "other")]);
    script.settle(&[0, 1]);
    script.wait(TICK_MS);
    assert_eq!([script.reply(0), script.reply(0)], ["OK", "nil"].map(|it| Some(it.to_owned())));
    assert_eq!(script.node(0).gla().seq(), before.next());
}

#[test]
fn a_voter_with_a_client_does_not_wait() {
    let mut script = Script::on_disk(3);
    let first = vote_for_a_cut(&mut script, BULK);
    script.submit(1, &[("get", "other")]);
    assert!(has_applied(&script, 1, first));
}

#[test]
fn a_log_that_was_written_ahead_of_applying_replays_each_batch_once() {
    let mut script = Script::on_disk(3);
    let first = vote_for_a_cut(&mut script, BULK);
    append(&mut script, BULK);
    let past_the_cut = script.node(1).gla().seq();
    script.deliver(1, 0);
    script.deliver(0, 1);
    assert_eq!(script.node(1).gla().stored_seq(), past_the_cut);
    assert!(!has_applied(&script, 1, first));
    script.reboot(1);
    assert_eq!(
        script.read_everywhere("strlen", "key"),
        [(); 3].map(|()| (1 + 3 * BULK).to_string())
    );
    assert_eq!(script.node(1).standing(), script.node(0).standing());
}
