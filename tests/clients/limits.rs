//! The limits on values that commands build, on transactions, and on the replies of ordered jobs.

use std::time::{Duration, Instant};

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::{assert_error, assert_replies, call, clients, launch, launch_with, pipeline, spec};

fn launch_limited() -> Cluster {
    let extra_config =
        "max_value_size = 1000\nmax_request_size = 4000\nmax_reply_size = 4000\nmax_arguments = 50";
    launch_with(ClusterSpec { shards: 1, extra_config: extra_config.into(), ..spec() })
}

fn repeated(command: &str, times: usize) -> String {
    vec![command; times].join("; ")
}

#[test]
fn append_and_setrange_stop_at_max_value_size() {
    let cluster = launch_limited();
    let [mut client, mut other, _] = clients(&cluster);
    let script = format!("APPEND a {}; APPEND a y; SETRANGE b 999 y", "x".repeat(999));
    assert_replies(&mut client, &script, "999; 1000; 1000");
    let script =
        format!("APPEND a z; SETRANGE b 999 zz; SETRANGE c 1000 z; SETRANGE c {} z", i64::MAX);
    pipeline(&mut client, &script).iter().for_each(|it| assert_error(it, "ERR", "max_value_size"));
    assert_replies(&mut other, "GETRANGE a 998 -1; GETRANGE b 999 -1; EXISTS c", "xy; y; 0");
}

#[test]
fn a_transaction_has_the_limits_of_one_request() {
    let cluster = launch_limited();
    let [mut client, mut other, _] = clients(&cluster);
    let large = format!("SET k {}", "x".repeat(996));
    for (command, most, limit) in [("INCR k", 25, "max_arguments"), (&large, 4, "max_request_size")]
    {
        let replies =
            pipeline(&mut client, &format!("MULTI; {}; EXEC", repeated(command, most + 1)));
        assert_error(&replies[most + 1], "ERR", &format!("the transaction exceeds {limit}"));
        assert_error(&replies[most + 2], "EXECABORT", "");
        assert_replies(&mut other, "EXISTS k", "0");
        let replies = pipeline(&mut client, &format!("MULTI; {}; EXEC", repeated(command, most)));
        assert_eq!(replies[most + 1].as_array().unwrap().len(), most);
        assert_replies(&mut other, "DEL k", "1");
    }
    let script = format!("MULTI; INCR k; SET k {}; EXEC; EXISTS k", "x".repeat(1001));
    assert_replies(&mut client, &script, "OK; QUEUED; ERR; EXECABORT; 0");

    for (name, outcome) in [("WATCH", "nil"), ("EXISTS", "[0]")] {
        let script = format!("{name}{}; MULTI; EXISTS k; EXEC", " k".repeat(50));
        assert_replies(&mut client, &script, &format!("ERR; OK; QUEUED; {outcome}"));
    }
    let watches: Vec<_> = (0..51).map(|number| format!("WATCH {number}")).collect();
    let replies = pipeline(&mut client, &watches.join("; "));
    assert_eq!(replies[..50], vec![Reply::ok(); 50]);
    assert_error(&replies[50], "ERR", "the transaction exceeds max_arguments");
    assert_replies(&mut client, "MULTI; INCR k; EXEC; EXISTS k", "OK; QUEUED; nil; 0");
}

#[test]
fn a_limit_on_replies_never_changes_what_a_transaction_does() {
    let cluster = launch_limited();
    let [mut client, mut other, _] = clients(&cluster);
    let value = "x".repeat(1000);
    call(&mut client, &format!("SET k {value}"));
    let script =
        format!("MULTI; MGET k k k k k; {}; GETDEL k; INCR n; EXEC", repeated("GET k", 10));
    let replies = pipeline(&mut client, &script).pop().unwrap();
    let replies = replies.as_array().unwrap();
    assert_error(&replies[0], "ERR", "max_reply_size");
    // Together they may take twice the limit.
    assert!(replies[1..9].iter().all(|it| *it == Reply::bulk(&value)));
    replies[9..11].iter().for_each(|it| assert_error(it, "ERR", "max_reply_size"));
    assert_error(&replies[11], "TIMEOUT", "the command ran");
    assert_eq!(replies[12..], [Reply::Integer(1)]);
    assert_replies(&mut other, "EXISTS k; GET n", "0; 1");

    let script = format!("MULTI; INCR n; {}; EXEC", repeated("COMMAND", 10));
    assert_error(&pipeline(&mut client, &script).pop().unwrap(), "EXECABORT", "max_reply_size");
    assert_replies(&mut other, "GET n", "1");
}

#[test]
fn a_pipeline_gets_all_its_large_reads_between_ordered_writes() {
    let extra_config = "max_value_size = 100000\nmax_reply_size = 2000000".to_owned();
    let cluster = launch_with(ClusterSpec { shards: 1, extra_config, ..spec() });
    let [mut client, ..] = clients(&cluster);
    let value = "x".repeat(100_000);
    call(&mut client, &format!("SET k {value}"));
    let replies = pipeline(&mut client, &repeated("INCR n; GET k", 300));
    for (count, pair) in (1..).zip(replies.chunks(2)) {
        assert!(pair == [Reply::Integer(count), Reply::bulk(&value)], "pair {count}");
    }
}

#[test]
fn a_short_request_cannot_ask_for_endless_work() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    let members: String = (0..20_000).map(|number| format!(" {number}")).collect();
    assert_replies(&mut client, &format!("SADD s{members}; SADD {{s}}one x"), "20000; 1");
    let draws = format!("SRANDMEMBER s -{}", i64::MAX);
    assert_error(&call(&mut client, &draws), "ERR", "max_reply_size");
    assert_replies(&mut client, "SETRANGE a 5000 x; LCS a a LEN", "5001; ERR");

    let started = Instant::now();
    for (command, key) in [("SUNIONSTORE", " s"), ("SINTERSTORE", " s"), ("SDIFFSTORE", " {s}one")]
    {
        let line = format!("{command} {{s}}result s{}", key.repeat(100_000));
        assert_eq!(call(&mut client, &line), Reply::Integer(20_000));
    }
    assert!(started.elapsed() < Duration::from_secs(10));
}

#[test]
fn bitmaps_and_hyperloglogs_stop_at_max_value_size_and_change_nothing() {
    let extra_config = "max_value_size = 1000".into();
    let cluster = launch_with(ClusterSpec { shards: 1, extra_config, ..spec() });
    let [mut client, mut other, _] = clients(&cluster);
    assert_replies(&mut client, "SETBIT a 7999 1; PFADD p x", "0; 1");
    let many: String = (0..1000).map(|it| format!(" {it}")).collect();
    let script = format!(
        "SETBIT a 8000 1; SETBIT b 4294967295 0; BITFIELD a SET u8 0 255 SET u8 7993 1; \
         PFADD p{many}; PFADD q{many}"
    );
    pipeline(&mut client, &script).iter().for_each(|it| assert_error(it, "ERR", "max_value_size"));
    let script = "BITCOUNT a; STRLEN a; GETBIT a 4294967295; PFCOUNT p; EXISTS b q";
    assert_replies(&mut other, script, "1; 1000; 0; 1; 0");
}

#[test]
fn the_patterns_of_sort_cannot_multiply_a_long_value_without_bound() {
    let cluster = launch_with(ClusterSpec { shards: 1, ..spec() });
    let [mut client, mut other, _] = clients(&cluster);
    let script = format!("SETRANGE long 1048575 x; RPUSH list{}", " long".repeat(600));
    assert_replies(&mut client, &script, "1048576; 600");
    assert_error(&call(&mut client, "SORT list BY * ALPHA STORE list"), "ERR", "512 MiB");
    assert_replies(&mut other, "LLEN list; SORT list ALPHA GET * LIMIT 0 3 STORE few", "600; 3");
}
