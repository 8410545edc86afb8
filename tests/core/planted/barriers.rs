//! When a barrier may be passed without learning its target.

use larsm::internals::base::rules::Rule;

use super::assert_caught;
use super::script::Script;

/// One sequence has two outcomes. The reader is told the smaller, after the larger is acknowledged.
fn read_after_the_smaller_of_two_decisions() -> String {
    let mut script = Script::in_memory(5);
    script.prepare(0, &[("set", "other value")], &[1, 2]);
    script.prepare(4, &[("set", "key value")], &[1, 2]);
    script.deliver(0, 4);
    for writer in [0, 4] {
        script.ask(writer, &[1, 2]);
        assert_eq!(script.reply(writer).unwrap(), "OK");
    }
    // The voters have heard of neither decision, and the reader lacks the payloads to join them.
    script.submit(3, &[("get", "key")]);
    script.ask(3, &[1, 2]);
    script.deliver(0, 3);
    script.finish(3, &script.everyone())
}

#[test]
fn a_barrier_that_passes_a_sequence_early_makes_a_read_stale() {
    let schedule = read_after_the_smaller_of_two_decisions;
    assert_caught(Rule::BarrierWaitsOneMore, schedule, "value", "nil");
}
