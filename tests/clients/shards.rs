//! Keys in several shards, and the databases that lie whole in one.

use std::collections::BTreeSet;

use larsm::internals::lattice::ShardId;
use larsm::internals::tools::client::{Client, Reply};

use crate::{assert_error, assert_replies, brief, call, clients, items, launch, pipeline, spec};

/// Keys of one shard, in different slots.
pub fn keys_in<const N: usize>(shard: u16) -> [String; N] {
    let mut keys = (0..).map(|number| format!("key{number}"));
    let is_there = |key: &String| ShardId::of_key(key.as_bytes(), spec().shards).0 == shard;
    [(); N].map(|()| keys.find(is_there).unwrap())
}

/// Every key of every database, with its deadline and its value.
fn contents(client: &mut Client) -> Vec<String> {
    let mut all = Vec::new();
    for db in (0..16).rev() {
        for key in items(&pipeline(client, &format!("SELECT {db}; KEYS *"))[1]) {
            let replies =
                pipeline(client, &format!("PEXPIRETIME {key}; GET {key}; SMEMBERS {key}"));
            all.push(format!("{db} {key} {}", brief(&Reply::Array(replies))));
        }
    }
    all.sort();
    all
}

#[test]
fn a_command_across_shards_is_refused_and_changes_nothing() {
    let cluster = launch();
    let [mut client, mut other, _] = clients(&cluster);
    let ([a, s, new], [b, t, free]) = (keys_in(0), keys_in(1));
    let filling = format!("MSET {a} 1 {b} 2; SADD {s} x y; SADD {t} y z");
    assert_replies(&mut client, &filling, "OK; 2; 2");
    let before = contents(&mut other);
    assert_eq!(before.len(), 4);
    let script = format!(
        "RENAME {a} {b}; RENAMENX {a} {free}; COPY {a} {free}; COPY {a} {a} DB 1; MOVE {a} 1; \
         MSETNX {new} 1 {free} 2; LCS {a} {b}; SMOVE {s} {t} x; SINTER {s} {t}; SUNION {s} {t}; \
         SDIFF {s} {t}; SINTERCARD 2 {s} {t}; SINTERSTORE {free} {s}; SUNIONSTORE {new} {s} {t}; \
         SDIFFSTORE {b} {s}; SWAPDB 0 4; SWAPDB 1 2; WATCH {a} {b}"
    );
    pipeline(&mut client, &script)
        .iter()
        .for_each(|it| assert_error(it, "CROSSSLOT", "{hash tag}"));
    assert_replies(&mut client, "UNWATCH", "OK");
    for second in [
        &format!("INCR {b}"),
        &format!("GET {b}"),
        &format!("DEL {a} {b}"),
        &format!("MSET {a} 5 {b} 5"),
        "FLUSHALL",
        "FLUSHDB",
        "DBSIZE",
    ] {
        let script = format!("MULTI; INCR {a}; {second}; EXEC; EXEC");
        assert_replies(&mut client, &script, "OK; QUEUED; QUEUED; CROSSSLOT; ERR");
    }
    let script = format!("WATCH {b}; MULTI; INCR {a}; EXEC");
    assert_replies(&mut client, &script, "OK; OK; QUEUED; CROSSSLOT");
    let script = format!("MULTI; INCR {a}; SELECT 1; INCR {a}; EXEC; GET {a}");
    assert_replies(&mut client, &script, "OK; QUEUED; QUEUED; QUEUED; CROSSSLOT; 1");
    assert_eq!(contents(&mut other), before);
}

#[test]
fn different_slots_of_one_shard_go_together_and_some_commands_go_shard_by_shard() {
    let cluster = launch();
    let [mut client, mut other, _] = clients(&cluster);
    let ([a, b], [far]) = (keys_in(1), keys_in(2));
    let script = format!("MSETNX {a} 1 {b} 2; RENAME {a} {b}; MULTI; INCR {a}; INCR {b}; EXEC");
    assert_replies(&mut client, &script, "1; OK; OK; QUEUED; QUEUED; [1 2]");
    assert_replies(&mut client, &format!("COPY {b} {far} DB 5; MOVE {b} 1"), "1; 1");
    assert_replies(
        &mut other,
        &format!("SELECT 5; GET {far}; SWAPDB 1 5; KEYS *"),
        &format!("OK; 2; OK; [{b}]"),
    );
    let all = format!("{a} {far} {b}");
    let script = format!(
        "MSET {a} x {far} y; MGET {all}; EXISTS {all}; TOUCH {all}; UNLINK {far} {b}; DEL {all}"
    );
    assert_replies(&mut client, &script, "OK; [x y nil]; 2; 2; 1; 1");
}

#[test]
fn each_database_lists_counts_and_flushes_only_its_own_keys() {
    let cluster = launch();
    let mut clients = clients(&cluster);
    let keys_of = |db: usize| BTreeSet::from_iter((0..20 + db).map(|it| format!("{db}:{it}")));
    for db in 0..16 {
        let pairs: String = keys_of(db).iter().map(|key| format!(" {key} {db}")).collect();
        assert_replies(&mut clients[db % 3], &format!("SELECT {db}; MSET{pairs}"), "OK; OK");
    }
    for db in (1..16).chain([0]) {
        let keys = keys_of(db);
        for client in &mut clients {
            assert_replies(client, &format!("SELECT {db}; DBSIZE"), &format!("OK; {}", keys.len()));
            assert_eq!(BTreeSet::from_iter(items(&call(client, "KEYS *"))), keys);
        }
        let drawn = pipeline(&mut clients[0], &["RANDOMKEY"; 100].join("; "));
        let drawn: BTreeSet<_> = drawn.iter().flat_map(items).collect();
        assert!(drawn.len() > 5 && drawn.is_subset(&keys), "{db}: {drawn:?}");

        let (mut cursor, mut scanned) = ("0".to_owned(), Vec::new());
        for turn in (0..3).cycle() {
            let mut page = items(&call(&mut clients[turn], &format!("SCAN {cursor} COUNT 3")));
            cursor = page.remove(0);
            scanned.append(&mut page);
            if cursor == "0" {
                break;
            }
        }
        scanned.sort();
        assert_eq!(scanned, Vec::from_iter(keys));
        assert_replies(&mut clients[1], "FLUSHDB", "OK");
        assert_replies(&mut clients[2], "DBSIZE; KEYS *; RANDOMKEY", "0; []; nil");
    }
}

#[test]
fn any_keys_go_together_in_a_database_of_their_own() {
    let cluster = launch();
    let [mut client, mut other, _] = clients(&cluster);
    let ([a], [b]) = (keys_in(0), keys_in(1));
    for db in 1..16 {
        let script =
            format!("SELECT {db}; WATCH {a} {b}; MULTI; INCR {a}; RENAME {a} {b}; DBSIZE; EXEC");
        assert_replies(&mut client, &script, "OK; OK; OK; QUEUED; QUEUED; QUEUED; [1 OK 1]");
    }
    assert_eq!(contents(&mut other).len(), 15);
    assert_replies(&mut client, "SELECT 16; SELECT -1; DBSIZE; FLUSHALL", "ERR; ERR; 1; OK");
    assert_eq!(contents(&mut other), [""; 0]);
}

#[test]
fn a_pattern_of_sort_that_leads_to_another_shard_is_refused_and_changes_nothing() {
    let cluster = launch();
    let [mut client, mut other, _] = clients(&cluster);
    let ([list, stored, near], [far]) = (keys_in(0), keys_in(1));
    let script = format!(
        "SET {near} 1; RPUSH {list} {near}; SORT {list} BY * GET * STORE {stored}; RPUSH {list} {far}"
    );
    assert_replies(&mut client, &script, "OK; 1; 1; 2");
    let script = format!(
        "SORT {list} BY * STORE {stored}; SORT {list} ALPHA GET * STORE {stored}; \
         SORT_RO {list} BY *->f; LRANGE {stored} 0 -1"
    );
    assert_replies(&mut other, &script, "CROSSSLOT; CROSSSLOT; CROSSSLOT; [1]");
}
