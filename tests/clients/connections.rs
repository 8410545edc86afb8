//! What tools ask about a replica and its connections.

use std::time::SystemTime;

use larsm::internals::tools::harness::ClusterSpec;

use crate::{
    assert_error, assert_replies, brief, call, items, launch, launch_with, next_reply, send, spec,
    wait_for_info, wait_until,
};

#[test]
fn one_connection_can_list_unblock_and_kill_another() {
    let cluster = launch();
    let [mut admin, mut worker] = [1, 1].map(|id| cluster.client(id).unwrap());
    let id = brief(&call(&mut worker, "CLIENT ID"));
    assert_replies(
        &mut worker,
        "CLIENT SETNAME busy; CLIENT SETINFO lib-name mine; SELECT 3",
        "OK; OK; OK",
    );
    assert_replies(&mut admin, &format!("CLIENT UNBLOCK {id}"), "0");
    for (how, reply) in [("TIMEOUT", "nil"), ("ERROR", "UNBLOCKED")] {
        send(&mut worker, "BLPOP queue 0");
        let fields =
            ["name=busy ", "flags=b ", "db=3 ", "cmd=blpop ", "lib-name=mine ", "addr=127.0.0.1:"];
        wait_until("it is listed as blocked", || {
            let line = brief(&call(&mut admin, &format!("CLIENT LIST ID {id}")));
            fields.iter().all(|it| line.contains(it))
        });
        assert_replies(&mut admin, &format!("CLIENT UNBLOCK {id} {how}"), "1");
        assert_eq!(next_reply(&mut worker), reply);
    }
    assert!(brief(&call(&mut admin, "CLIENT INFO")).contains("cmd=client|info "));

    call(&mut worker, "SUBSCRIBE news");
    assert!(brief(&call(&mut admin, "CLIENT LIST TYPE pubsub")).starts_with(&format!("id={id} ")));
    assert_replies(&mut admin, "CLIENT KILL TYPE pubsub; CLIENT KILL 127.0.0.1:1", "1; ERR");
    assert!(worker.receive().is_err());
    wait_for_info(&mut admin, "pubsub_channels:0");
    let own = brief(&call(&mut admin, "CLIENT ID"));
    assert_replies(
        &mut admin,
        &format!("CLIENT KILL ID {own}; CLIENT KILL ID {own} SKIPME no"),
        "0; 1",
    );
    assert!(admin.receive().is_err());
}

#[test]
fn slow_requests_are_logged() {
    let cluster = launch_with(ClusterSpec { extra_config: "slow_request_ms = 0".into(), ..spec() });
    let mut client = cluster.client(1).unwrap();
    assert_replies(&mut client, "SLOWLOG RESET; CLIENT SETNAME me", "OK; OK");
    call(&mut client, &format!("RPUSH list {}{}", "x".repeat(130), " y".repeat(40)));
    let entry = items(&call(&mut client, "SLOWLOG GET 1"));
    assert_eq!(entry[3..6], ["rpush", "list", &format!("{}... (2 more bytes)", "x".repeat(128))]);
    assert_eq!([&entry[34], &entry[36]], ["... (12 more arguments)", "me"]);
    assert_eq!(items(&call(&mut client, "LATENCY LATEST"))[0], "command");
    assert_replies(&mut client, "SLOWLOG LEN; LATENCY RESET; LATENCY LATEST", "1; 1; []");
    call(&mut client, "EVAL_RO return 0");
    assert_eq!(items(&call(&mut client, "SLOWLOG GET 1"))[3], "eval_ro");
}

#[test]
fn a_replica_describes_itself_and_its_keys() {
    let cluster = launch();
    let mut client = cluster.client(1).unwrap();
    let unix_time = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (before, time) = (unix_time(), items(&call(&mut client, "TIME")));
    assert!((before..=unix_time()).contains(&time[0].parse().unwrap()));
    assert_replies(&mut client, "ROLE; WAIT 5 0; WAIT 1 -1", "[master 0 []]; 1; ERR");
    assert_replies(
        &mut client,
        "SET n 5; SADD s 1; RPUSH l a; OBJECT ENCODING n; OBJECT ENCODING s; OBJECT ENCODING l; OBJECT ENCODING none; MEMORY USAGE none",
        "OK; 1; 1; int; intset; quicklist; nil; nil",
    );
    call(&mut client, &format!("RPUSH l {}", "x".repeat(10_000)));
    let bytes: usize = brief(&call(&mut client, "MEMORY USAGE l SAMPLES 0")).parse().unwrap();
    assert!((10_000..10_300).contains(&bytes));
    assert_error(&call(&mut client, "OBJECT IDLETIME l"), "ERR", "tracks neither");
    assert_error(&call(&mut client, "OBJECT NOTHING l"), "ERR", "Try OBJECT HELP");
    assert!(brief(&call(&mut client, "OBJECT HELP")).contains("ENCODING key"));
}
