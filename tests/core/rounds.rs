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

/// How many commands each job of its first round has, in ascending order.
fn first_round(shards: u16, pipeline: &str) -> Vec<usize> {
    let mut session = begin(shards, pipeline);
    let mut lengths =
        Vec::from_iter(std::iter::from_fn(|| session.take_job()).map(|it| it.1.len()));
    lengths.sort_unstable();
    lengths
}

#[test]
fn a_message_waits_for_the_next_round_only_if_it_would_overtake_a_write() {
    assert_eq!(first_round(4, "SET b 1; SET {a}x 1; PUBLISH a 1"), [1, 1]);
    assert_eq!(first_round(4, "SET {a}x 1; PUBLISH a 1; SET b 1; PUBLISH a 2"), [1, 2]);
    // These are passed on to their home only when every job is back.
    assert_eq!(first_round(4, "SET {a}x 1; SET b 1; PUBLISH a 1; PUBLISH a 2"), [1, 3]);
    assert_eq!(first_round(4, "SET {a}x 1; PUBLISH a 1; PUBLISH a 2"), [3]);
    assert_eq!(first_round(4, "PUBLISH a 1; PUBLISH b 1; PUBLISH a 2"), [1, 2]);
}

#[test]
fn scripts_share_a_round_and_with_one_shard_so_does_whatever_publishes() {
    assert_eq!(first_round(4, "EVALSHA 0 1 a; EVALSHA 0 1 b; EVALSHA 0 1 a"), [1, 2]);
    let mixed = "SET a 1; PUBLISH a 1; EVALSHA 0 1 b; MULTI; PUBLISH a 2; EXEC; PUBLISH a 3";
    assert_eq!(first_round(1, mixed), [6]);
}

#[test]
fn replies_that_wait_behind_a_shards_count_as_buffered() {
    let text = "x".repeat(90);
    assert!(begin(1, &format!("GET a; ECHO {text}")).buffered_bytes() >= text.len());
}
