//! What a connection keeps, and what it forgets, when a transaction does not run.

use std::time::Duration;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::ClusterSpec;

use crate::shards::keys_in;
use crate::{
    assert_replies, brief, call, clients, launch, launch_with, pipeline, spec, wait_until,
};

#[test]
fn what_was_queued_runs_only_at_exec() {
    let cluster = launch();
    let [mut client, mut other, _] = clients(&cluster);
    for (end, reply, value) in
        [("DISCARD", "OK", "nil"), ("RESET", "RESET", "nil"), ("EXEC", "[OK 2]", "2")]
    {
        assert_replies(&mut client, "MULTI; SET n 1; INCR n", "OK; QUEUED; QUEUED");
        assert_replies(&mut other, "GET n", "nil");
        assert_replies(&mut client, end, reply);
        assert_replies(&mut other, "GET n", value);
    }
    let script = "MULTI; INCR n; SADD n m; SET n 1 EX 0; INCR n; EXEC";
    assert_replies(&mut client, script, "OK; QUEUED; QUEUED; QUEUED; QUEUED; [3 WRONGTYPE ERR 4]");
    for malformed in ["INCR", "NOTHING", "CLIENT NOTHING", "CLIENT SETNAME"] {
        let script = format!("MULTI; INCR n; {malformed}; EXEC; GET n");
        assert_replies(&mut client, &script, "OK; QUEUED; ERR; EXECABORT; 4");
    }
}

#[test]
fn a_queued_select_holds_only_if_its_transaction_runs() {
    let cluster = launch();
    let [mut client, mut other, _] = clients(&cluster);
    // Databases 1 and 5 share a shard, and 2 is in another.
    let filling = "SELECT 5; SET db 5; SELECT 2; SET db 2; SELECT 1; SET db 1";
    assert_replies(&mut other, filling, "OK; OK; OK; OK; OK; OK");
    let queue = "MULTI; SELECT 5; CLIENT SETNAME new; GET db";
    let (queued, after) = ("OK; QUEUED; QUEUED; QUEUED", "GET db; CLIENT GETNAME");
    assert_replies(&mut client, "SELECT 1; WATCH w", "OK; OK");
    assert_replies(&mut other, "INCR w", "1");
    for (start, started, end, ended) in [
        ("PING", "PONG", "EXEC", "nil"),
        ("WATCH w; INCR w", "OK; 2", "EXEC", "nil"),
        ("PING", "PONG", "DISCARD", "OK"),
        ("PING", "PONG", "GET; EXEC", "ERR; EXECABORT"),
        ("PING", "PONG", "SELECT 2; GET db; EXEC", "QUEUED; QUEUED; CROSSSLOT"),
    ] {
        let script = format!("{start}; {queue}; {end}; {after}");
        assert_replies(&mut client, &script, &format!("{started}; {queued}; {ended}; 1; nil"));
    }
    let script = format!("WATCH w; {queue}; EXEC; {after}");
    assert_replies(&mut client, &script, &format!("OK; {queued}; [OK OK 5]; 5; new"));
}

#[test]
fn exec_does_not_run_unguarded_after_a_watch_that_was_refused() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    let ([a], [b], long) = (keys_in(0), keys_in(1), "k".repeat(70_000));
    for (watch, error) in [
        (format!("WATCH {a} {b}"), "CROSSSLOT"),
        (format!("WATCH {long}"), "ERR"),
        (format!("WATCH {}", "k".repeat(9 << 20)), "ERR"),
        ("WATCH".to_owned(), "ERR"),
    ] {
        assert_eq!(call(&mut client, &watch).error_code(), Some(error));
        assert_replies(&mut client, &format!("MULTI; INCR {a}; EXEC"), "OK; QUEUED; nil");
    }
    let script = format!("WATCH {a} {b}; WATCH {a}; MULTI; INCR {a}; EXEC; MULTI; INCR {a}; EXEC");
    assert_replies(&mut client, &script, "CROSSSLOT; OK; OK; QUEUED; nil; OK; QUEUED; [1]");
    let script = format!("WATCH {a} {b}; UNWATCH; MULTI; INCR {a}; EXEC");
    assert_replies(&mut client, &script, "CROSSSLOT; OK; OK; QUEUED; [2]");
}

#[test]
fn exec_does_not_run_unguarded_after_a_watch_that_no_majority_answered() {
    let mut cluster =
        launch_with(ClusterSpec { request_timeout: Duration::from_secs(1), ..spec() });
    let [mut pipelining, mut waiting, mut other] = [(); 3].map(|()| cluster.client(1).unwrap());
    [2, 3].into_iter().for_each(|id| cluster.pause(id).unwrap());
    assert_replies(&mut pipelining, "WATCH n; MULTI; INCR n; EXEC", "CLUSTERDOWN; OK; QUEUED; nil");
    assert_replies(&mut waiting, "WATCH n", "CLUSTERDOWN");
    [2, 3].into_iter().for_each(|id| cluster.resume(id).unwrap());
    wait_until("a majority answers", || call(&mut other, "GET n").error_code().is_none());
    assert_replies(&mut waiting, "MULTI; INCR n; EXEC; GET n", "OK; QUEUED; nil; nil");
    assert_replies(&mut pipelining, "WATCH n; MULTI; INCR n; EXEC", "OK; OK; QUEUED; [1]");
}

#[test]
fn watch_notices_every_kind_of_write_through_another_replica() {
    let cluster = launch();
    let [mut client, mut other, _] = clients(&cluster);
    for (before, change, outcome) in [
        ("PING", "SET k 1", "nil"),
        ("SET k 1", "SET k 1", "nil"),
        ("SET k 1", "DEL k", "nil"),
        ("SET k 1", "EXPIRE k 1000", "nil"),
        ("SET k 1", "FLUSHALL", "nil"),
        ("HSET k f v", "HSET k f v", "nil"),
        ("COUNTER.ADD k 1", "COUNTER.ADD k 0", "nil"),
        ("SADD k m", "SADD k m", "[PONG]"),
        ("SET k 1", "SETNX k 2", "[PONG]"),
        ("PING", "FLUSHALL", "[PONG]"),
        // Redis would abort this one.
        ("PING", "SET k 1; DEL k", "[PONG]"),
    ] {
        pipeline(&mut other, &format!("DEL k; {before}"));
        assert_replies(&mut client, "WATCH k", "OK");
        pipeline(&mut other, change);
        let replies = pipeline(&mut client, "MULTI; PING; EXEC");
        assert_eq!(brief(&replies[2]), outcome, "{before}, and then {change}");
    }
    assert_replies(
        &mut client,
        "MULTI; SET k 1; PEXPIRE k 2000; EXEC; WATCH k; EXISTS k",
        "OK; QUEUED; QUEUED; [OK 1]; OK; 1",
    );
    wait_until("the key expires", || call(&mut other, "GET k") == Reply::Null);
    assert_replies(&mut client, "MULTI; PING; EXEC", "OK; QUEUED; nil");
}
