//! Commands that wait for an element.

use std::thread;
use std::time::{Duration, Instant};

use larsm::internals::tools::harness::ClusterSpec;

use crate::{
    assert_error, assert_replies, brief, call, clients, items, launch, launch_with, next_reply,
    send, spec, wait_for_info, words,
};

#[test]
fn a_write_through_any_replica_wakes_each_kind_of_waiter() {
    let cluster = launch();
    let ([mut writer, mut waiter, _], mut watcher) =
        (clients(&cluster), cluster.client(2).unwrap());
    call(&mut writer, "XGROUP CREATE {a}s g $ MKSTREAM");
    for (wait, write, expected) in [
        ("BLPOP {a}none {a}l 0", "RPUSH {a}l x", "[{a}l x]"),
        ("BRPOP {a}l 0", "RPUSH {a}l x", "[{a}l x]"),
        ("BLMPOP 0 1 {a}l LEFT COUNT 5", "RPUSH {a}l x y", "[{a}l [x y]]"),
        ("BLMOVE {a}l {a}m LEFT LEFT 0", "RPUSH {a}l x", "x"),
        ("BRPOPLPUSH {a}l {a}m 0", "RPUSH {a}l y", "y"),
        ("BZPOPMIN {a}z 0", "ZADD {a}z 1 x", "[{a}z x 1]"),
        ("BZPOPMAX {a}z 0", "ZADD {a}z 2 x", "[{a}z x 2]"),
        ("BZMPOP 0 1 {a}z MIN", "ZADD {a}z 3 x", "[{a}z [[x 3]]]"),
        (
            "XREADGROUP GROUP g me BLOCK 0 STREAMS {a}s >",
            "XADD {a}s 1 f v",
            "[[{a}s [[1-0 [f v]]]]]",
        ),
        ("XREAD BLOCK 0 STREAMS {a}s $", "XADD {a}s 2 f w", "[[{a}s [[2-0 [f w]]]]]"),
    ] {
        // What comes before it is answered at once, and what follows it waits.
        ["ECHO before", wait, "ECHO after"].into_iter().for_each(|it| send(&mut waiter, it));
        assert_eq!(next_reply(&mut waiter), "before");
        wait_for_info(&mut watcher, "blocked_clients:1");
        call(&mut writer, write);
        assert_eq!([(); 2].map(|()| next_reply(&mut waiter)), [expected, "after"], "{wait}");
    }
    assert_replies(&mut writer, "LRANGE {a}m 0 -1; EXISTS {a}l {a}z", "[y x]; 0");
}

#[test]
fn each_element_goes_to_exactly_one_of_the_waiters_on_all_replicas() {
    let cluster = launch();
    let consume = |id| {
        let mut client = cluster.client(id).unwrap();
        let pop = || items(&call(&mut client, "BLPOP queue 0")).remove(1).parse::<u32>().ok();
        let taken: Vec<_> = std::iter::from_fn(pop).collect();
        assert!(taken.is_sorted());
        taken
    };
    let mut taken = thread::scope(|scope| {
        let consumers: Vec<_> = (0..9).map(|it| scope.spawn(move || consume(1 + it % 3))).collect();
        let mut producers = clients(&cluster);
        for number in 0..600 {
            call(&mut producers[number % 3], &format!("RPUSH queue {number}"));
        }
        call(&mut producers[0], &format!("RPUSH queue{}", " end".repeat(9)));
        consumers.into_iter().flat_map(|it| it.join().unwrap()).collect::<Vec<_>>()
    });
    taken.sort_unstable();
    assert!(taken.into_iter().eq(0..600));
}

#[test]
fn a_wait_outlasts_the_request_timeout_and_ends_at_its_own() {
    let cluster = launch_with(ClusterSpec { request_timeout: Duration::from_secs(1), ..spec() });
    let (mut client, started) = (cluster.client(1).unwrap(), Instant::now());
    assert_replies(&mut client, "BLPOP none 2.2; XREAD BLOCK 1 STREAMS none $", "nil; nil");
    assert!(started.elapsed() >= Duration::from_millis(2200));
    assert_replies(&mut client, "MULTI; BLPOP none 0; EXEC", "OK; QUEUED; [nil]");
}

#[test]
fn a_client_that_has_gone_takes_nothing_and_a_stopping_replica_does_not_wait_for_one() {
    let mut cluster = launch();
    let ([mut leaver, _, mut stayer], mut other) = (clients(&cluster), cluster.client(1).unwrap());
    send(&mut leaver, "BLPOP queue 0");
    wait_for_info(&mut other, "blocked_clients:1");
    drop(leaver);
    wait_for_info(&mut other, "blocked_clients:0");
    assert_replies(&mut other, "RPUSH queue kept", "1");

    send(&mut stayer, "BLPOP none 0");
    wait_for_info(&mut cluster.client(3).unwrap(), "blocked_clients:1");
    assert!(cluster.terminate(3).unwrap().success() && stayer.receive().is_err());
    assert_eq!(brief(&call(&mut other, "LRANGE queue 0 -1")), "[kept]");
}

#[test]
fn waiting_on_too_many_keys_is_refused_by_name() {
    let cluster =
        launch_with(ClusterSpec { extra_config: "max_blocked_keys = 3".into(), ..spec() });
    let [mut first, mut second] = [1, 1].map(|id| cluster.client(id).unwrap());
    send(&mut first, "BLPOP {a}1 {a}2 0");
    wait_for_info(&mut second, "blocked_clients:1");
    assert_error(&call(&mut second, "BLPOP {b}1 {b}2 0"), "ERR", "max_blocked_keys");
    assert_error(&call(&mut second, "BLPOP a b c d e f g 0"), "CROSSSLOT", "hash tag");
    assert_replies(&mut second, "BLPOP b 0.01", "nil");
}

#[test]
fn a_waiter_that_does_not_read_its_replies_holds_up_nobody_and_is_served_once_it_does() {
    let cluster = launch_with(ClusterSpec { shards: 1, ..spec() });
    let [mut deaf, mut keen, mut writer] = [1; 3].map(|id| cluster.client(id).unwrap());
    call(&mut writer, &format!("SET large {}", "x".repeat(8 << 20)));
    ["GET large"; 5].into_iter().chain(["PING"]).for_each(|it| deaf.queue(&words(it)));
    send(&mut deaf, "BLPOP queue 0");
    wait_for_info(&mut writer, "blocked_clients:1");
    send(&mut keen, "BLPOP queue 0");
    wait_for_info(&mut writer, "blocked_clients:2");
    call(&mut writer, "RPUSH queue first second");
    assert_eq!(next_reply(&mut keen), "[queue first]");
    assert_eq!([(); 7].map(|()| next_reply(&mut deaf))[6], "[queue second]");
}

#[test]
fn a_stream_that_is_named_many_times_wakes_its_reader_at_the_least_id() {
    let cluster = launch();
    let [mut reader, mut writer] = [1; 2].map(|id| cluster.client(id).unwrap());
    let ids: String = (1..=50_000).rev().map(|it| format!(" {it}")).collect();
    send(&mut reader, &format!("XREAD BLOCK 0 STREAMS{}{ids}", " s".repeat(50_000)));
    wait_for_info(&mut writer, "blocked_clients:1");
    call(&mut writer, "XADD s 2 f v");
    assert_eq!(next_reply(&mut reader), "[[s [[2-0 [f v]]]]]");
}
