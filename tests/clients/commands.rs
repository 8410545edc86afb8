//! Where larsm's commands go beyond Redis's or stop short of them, and what needs concurrency.

use std::collections::BTreeSet;
use std::thread;

use larsm::internals::tools::client::{Client, Reply};

use crate::{
    assert_error, assert_replies, call, clients, items, launch, reference, wait_until, words,
};

#[test]
fn what_is_not_supported_is_refused_by_name_and_changes_nothing() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    call(&mut client, "SET key 1");
    let unsupported = reference::unsupported();
    assert!(unsupported.iter().any(|it| it == "RESTORE"));
    for name in unsupported {
        let line = format!("{} key 1", name.to_lowercase());
        assert_error(&call(&mut client, &line), "ERR", &format!("{name} is not supported"));
        let script = format!("MULTI; DEL key; {line}; EXEC");
        assert_replies(&mut client, &script, "OK; QUEUED; ERR; EXECABORT");
    }
    assert_replies(&mut client, "GET key; TTL key; DBSIZE", "1; -1; 1");
}

#[test]
fn hashes_and_sets_expire_and_counters_do_not() {
    let cluster = launch();
    let [mut a, mut b, mut c] = clients(&cluster);
    assert_replies(&mut a, "HSET h f v; SADD s m; COUNTER.ADD n 1", "1; 1; OK");
    assert_replies(&mut a, "PEXPIRE n 100; PEXPIRE h 100; PEXPIRE s 100", "ERR; 1; 1");
    wait_until("both expire", || call(&mut b, "EXISTS h s") == Reply::Integer(0));
    assert_replies(&mut c, "HLEN h; SCARD s; KEYS *; COUNTER.GET n", "0; 0; [n]; 1");
    assert_replies(&mut c, "HSET h g v; HKEYS h; TTL h; INCR s; TTL s", "1; [g]; -1; 1; -1");
}

#[test]
fn every_add_to_a_counter_counts_once() {
    let cluster = launch();
    thread::scope(|scope| {
        for (mut client, delta) in clients(&cluster).into_iter().zip(["1", "1000", "-7"]) {
            scope.spawn(move || {
                for _ in 0..50 {
                    let replies = client.pipeline([["COUNTER.ADD", "hits", delta]; 4]).unwrap();
                    assert_eq!(replies, vec![Reply::ok(); 4]);
                }
            });
        }
    });
    for mut client in clients(&cluster) {
        assert_eq!(call(&mut client, "COUNTER.GET hits"), Reply::Integer(200 * 994));
    }
}

#[test]
fn a_counter_wraps_alike_on_every_replica_and_is_a_type_of_its_own() {
    let cluster = launch();
    let [mut a, mut b, mut c] = clients(&cluster);
    call(&mut a, &format!("COUNTER.ADD n {}", i64::MAX));
    call(&mut b, "COUNTER.ADD n 2");
    for client in [&mut a, &mut b, &mut c] {
        assert_eq!(call(client, "COUNTER.GET n"), Reply::Integer(i64::MIN + 1));
    }
    call(&mut c, "COUNTER.ADD n -3");
    assert_eq!(call(&mut a, "COUNTER.GET n"), Reply::Integer(i64::MAX - 1));
    assert_error(&call(&mut a, "COUNTER.ADD n 9223372036854775808"), "ERR", "out of range");
    assert_eq!(items(&call(&mut a, "TYPE n")), ["counter"]);
    assert_error(&call(&mut a, "GET n"), "WRONGTYPE", "");
    assert_eq!(call(&mut b, "DEL n"), Reply::Integer(1));
    assert_eq!(call(&mut c, "COUNTER.GET n"), Reply::Integer(0));
    call(&mut a, "SET n 5");
    assert_error(&call(&mut b, "COUNTER.ADD n 1"), "WRONGTYPE", "");
}

#[test]
fn a_key_that_has_expired_for_one_reader_has_for_all() {
    let cluster = launch();
    let [mut a, mut b, mut c] = clients(&cluster);
    call(&mut a, "SET saved old PX 100");
    call(&mut b, "SET saved new");
    call(&mut a, "SET lasting value EX 10000");
    call(&mut a, "SET brief value PX 100");
    wait_until("the key expires", || call(&mut b, "GET brief") == Reply::Null);
    for client in [&mut a, &mut c] {
        assert_eq!(call(client, "TTL brief"), Reply::Integer(-2));
        assert_eq!(call(client, "GET saved"), Reply::bulk("new"));
        assert!(matches!(call(client, "TTL lasting"), Reply::Integer(9000..=10000)));
    }
    assert_eq!(call(&mut c, "SADD brief member"), Reply::Integer(1));
    assert_eq!(items(&call(&mut a, "SMEMBERS brief")), ["member"]);
}

#[test]
fn a_deadline_in_the_past_leaves_no_key_to_count() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    let replies = client.pipeline(["SET k old", "SET k new PXAT 1", "DBSIZE"].map(words)).unwrap();
    assert_eq!(replies, [Reply::ok(), Reply::ok(), Reply::Integer(0)]);
}

#[test]
fn expired_keys_are_freed_without_being_read() {
    let cluster = launch();
    let mut clients = clients(&cluster);
    let figure = |client: &mut Client, name| client.info().unwrap().number::<u64>(name).unwrap();
    let value = "x".repeat(1000);
    call(&mut clients[0], &format!("SET lasting {value}"));
    for number in 0..2000 {
        clients[0].queue(&["SET", &format!("key:{number}"), &value, "PX", "200"]);
    }
    (0..2000).for_each(|_| assert_eq!(clients[0].receive().unwrap(), Reply::ok()));
    for client in &mut clients {
        // Any read would do, to be sure that this replica has had the keys.
        assert_eq!(call(client, "MGET a b c d").error_code(), None);
        wait_until("only one value takes memory", || {
            (1000..2000).contains(&figure(client, "used_memory"))
                && figure(client, "larsm_tombstones") == 0
        });
    }
}

/// Walks with each step at another replica, and calls `between` after each.
fn walk(clients: &mut [Client], command: &str, mut between: impl FnMut()) -> Vec<String> {
    let (mut cursor, mut seen) = ("0".to_owned(), Vec::new());
    for turn in (0..clients.len()).cycle() {
        let page = items(&call(&mut clients[turn], &format!("{command} {cursor} COUNT 60")));
        cursor.clone_from(&page[0]);
        seen.extend_from_slice(&page[1..]);
        if cursor == "0" {
            break;
        }
        between();
    }
    seen
}

#[test]
fn a_scan_returns_once_all_that_was_there_throughout() {
    let cluster = launch();
    let mut writer = cluster.client(1).unwrap();
    let names = |prefix: &str, count: usize, value: &str| -> String {
        (0..count).map(|number| format!(" {prefix}:{number}{value}")).collect()
    };
    for (scan, add, value, remove) in [
        ("SCAN", "MSET", " v", "DEL"),
        ("HSCAN hash", "HSET hash", " v", "HDEL hash"),
        ("SSCAN set", "SADD set", "", "SREM set"),
    ] {
        call(&mut writer, &format!("{add}{}", names("stable", 1000, value)));
        // The table grows severalfold during the walk, so its segments split under the cursor.
        let mut step = 0;
        let mut seen = walk(&mut clients(&cluster), scan, || {
            step += 1;
            if step <= 20 {
                call(&mut writer, &format!("{add}{}", names(&format!("new{step}"), 200, value)));
                let reply =
                    call(&mut writer, &format!("{remove}{}", names(&format!("new{step}"), 80, "")));
                assert_eq!(reply, Reply::Integer(80));
            }
        });
        seen.retain(|name| name.starts_with("stable:"));
        assert!(step >= 20, "{scan} took {step} steps");
        assert_eq!((seen.len(), BTreeSet::from_iter(&seen).len()), (1000, 1000), "{scan}");
    }
}

#[test]
fn the_options_of_a_scan_count_only_on_a_collection_that_exists() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    call(&mut client, "SADD set member");
    assert_eq!(items(&call(&mut client, "SSCAN missing 0 COUNT 0")), ["0"]);
    assert_error(&call(&mut client, "HSCAN set 0 COUNT 0"), "WRONGTYPE", "");
    assert_error(&call(&mut client, "SSCAN set 0 COUNT 0"), "ERR", "syntax error");
    assert_error(&call(&mut client, "SSCAN set 0 COUNT x"), "ERR", "not an integer");
    assert_error(&call(&mut client, "SSCAN missing x"), "ERR", "invalid cursor");
    assert_eq!(items(&call(&mut client, "SSCAN set ")), ["0", "member"]);
    // A small set comes whole, whatever the cursor.
    assert_eq!(items(&call(&mut client, "SSCAN set -1")), ["0", "member"]);
}

#[test]
fn only_a_lone_star_matches_the_empty_key() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    client.call(&["SET", "", "value"]).unwrap();
    assert_eq!(items(&call(&mut client, "KEYS *")), [""]);
    assert_eq!(call(&mut client, "KEYS **"), Reply::Array(Vec::new()));
}

#[test]
fn command_lists_the_table_and_a_client_can_describe_itself() {
    let cluster = launch();
    let [mut client, mut other, _] = clients(&cluster);
    let mut listed = reference::supported();
    listed.extend(reference::unsupported());
    assert_eq!(
        items(&call(&mut client, "COMMAND LIST")).join(" "),
        listed.join(" ").to_lowercase()
    );
    assert_eq!(call(&mut client, "COMMAND COUNT"), Reply::Integer(listed.len() as i64));
    assert_eq!(call(&mut client, "COMMAND").as_array().unwrap().len(), listed.len());
    assert_eq!(call(&mut client, "COMMAND DOCS").as_array().unwrap().len(), 2 * listed.len());
    assert_eq!(items(&call(&mut client, "COMMAND GETKEYS COUNTER.ADD n 1")), ["n"]);

    assert_eq!(call(&mut client, "CLIENT SETINFO LIB-NAME ours"), Reply::ok());
    assert_eq!(call(&mut client, "CLIENT SETNAME first"), Reply::ok());
    assert_eq!(call(&mut client, "CLIENT GETNAME"), Reply::bulk("first"));
    assert_eq!(call(&mut other, "CLIENT GETNAME"), Reply::Null);
    let ids = (0..4).map(|_| call(&mut cluster.client(1).unwrap(), "CLIENT ID").as_integer());
    assert_eq!(ids.flatten().collect::<BTreeSet<_>>().len(), 4);
}
