//! What a session sends to the shards at once, and what it holds meanwhile.

use larsm::internals::redis::session::Session;

use crate::targets::resp::Server;

/// One that has begun a pipeline, whose commands are set apart by `; `.
fn begin(shards: u16, pipeline: &str) -> Session {
    let host = Server::new(shards, None);
    let mut session = Session::new(1, &host);
    session.feed(format!("{}\r\n", pipeline.replace("; ", "\r\n")).as_bytes());
    session.advance(&host);
    session
}

/// The jobs of its first round, sorted, each as the first argument of every command.
fn first_round(shards: u16, pipeline: &str) -> Vec<String> {
    let mut session = begin(shards, pipeline);
    let mut jobs = Vec::new();
    while let Some((_, job)) = session.take_job() {
        let firsts = (0..job.len()).map(|index| job.command(index).unwrap().2.at(0));
        jobs.push(Vec::from_iter(firsts.map(String::from_utf8_lossy)).join(" "));
    }
    jobs.sort_unstable();
    jobs
}

#[test]
fn a_message_goes_to_its_home_only_if_it_can_overtake_nothing_from_there() {
    assert_eq!(first_round(4, "PUBLISH a 1; PUBLISH b 1; PUBLISH a 2"), ["a a", "b"]);
    assert_eq!(first_round(4, "SET {a}x 1; PUBLISH a 1; PUBLISH a 2"), ["{a}x a a"]);
    assert_eq!(first_round(4, "SET {a}x 1; SET b 1; PUBLISH a 1"), ["b a", "{a}x"]);
    assert_eq!(first_round(4, "SET b 1; SET {a}x 1; PUBLISH a 1"), ["b a", "{a}x"]);
    assert_eq!(first_round(4, "SET {a}x 1; PUBLISH a 1; SET b 1; PUBLISH a 2"), ["b a", "{a}x a"]);
}

#[test]
fn a_message_waits_for_a_write_that_reads_could_hold_up_in_another_shard() {
    assert_eq!(first_round(4, "GET {a}x; SET {a}y 1; SET b 1; PUBLISH a 1"), ["b", "{a}x {a}y"]);
    assert_eq!(first_round(4, "SET {a}y 1; GET {a}x; SET b 1; PUBLISH a 1"), ["b a", "{a}y {a}x"]);
    assert_eq!(first_round(4, "GET {b}x; SET b 1; PUBLISH a 1"), ["{b}x b a"]);
}

#[test]
fn what_publishes_in_one_shard_shares_a_round_and_so_do_scripts() {
    assert_eq!(first_round(4, "EVALSHA s 1 a; EVALSHA t 1 b; EVALSHA u 1 a"), ["s u", "t"]);
    let mixed =
        "SET a 1; PUBLISH c 1; EVALSHA s 1 KEY; MULTI; INCR KEY; PUBLISH d 2; EXEC; PUBLISH e 3";
    for (shards, key) in [(1, "b"), (4, "{a}x")] {
        assert_eq!(first_round(shards, &mixed.replace("KEY", key)), [format!("a c s 2 {key} d e")]);
    }
}

#[test]
fn a_transaction_is_placed_by_the_database_that_it_selects() {
    let before = "SELECT 1; SET a 1; PUBLISH c 1; SELECT 0";
    let with =
        |db| first_round(4, &format!("{before}; MULTI; SELECT {db}; INCR b; PUBLISH c 2; EXEC"));
    assert_eq!(with(1), ["a c 3 +OK\r\n b c"]);
    assert_eq!(with(2), ["a c"]);
}

#[test]
fn replies_and_requests_that_wait_for_a_shard_count_as_buffered() {
    let text = "x".repeat(90);
    for pipeline in ["GET a; ECHO", "EVALSHA s 1 a; EVALSHA s 1 b; PUBLISH a"] {
        assert!(begin(4, &format!("{pipeline} {text}")).buffered_bytes() >= text.len());
    }
}
