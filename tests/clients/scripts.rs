//! Lua scripts, across replicas and shards, and at their limits.

use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::{ClusterSpec, Durability};

use crate::{
    assert_error, assert_replies, brief, call, clients, launch, launch_with, pipeline, spec,
    wait_for_info, wait_until, words,
};

#[track_caller]
fn eval(client: &mut Client, script: &str, rest: &str) -> Reply {
    client.call(&[&["EVAL", script][..], &words(rest)].concat()).unwrap()
}

#[test]
fn a_script_that_one_replica_was_sent_runs_through_any_in_any_shard_after_restarts() {
    let mut cluster = launch_with(ClusterSpec { durability: Durability::Fsync, ..spec() });
    let [mut first, ..] = clients(&cluster);
    let loaded =
        brief(&first.call(&["SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])"]).unwrap());
    let sent = "return redis.call('get', KEYS[1])";
    eval(&mut first, sent, "1 key");
    let sent = brief(&first.call(&["EVAL", "return redis.sha1hex(ARGV[1])", "0", sent]).unwrap());
    cluster.ids().for_each(|id| cluster.kill(id));
    cluster.wipe(3).unwrap();
    cluster.ids().for_each(|id| cluster.start(id).unwrap());
    cluster.wait_until_all_serving().unwrap();

    let [_, mut second, mut third] = clients(&cluster);
    for key in ["a", "b", "c", "d", "e", "f"] {
        assert_replies(
            &mut third,
            &format!("EVALSHA {loaded} 1 {key}; EVALSHA_RO {sent} 1 {key}"),
            "1; 1",
        );
    }
    let in_transaction = format!("MULTI; EVALSHA {loaded} 1 a; EVAL return(7) 0; EXEC");
    assert_replies(&mut second, &in_transaction, "OK; QUEUED; QUEUED; [2 7]");
    assert_replies(
        &mut second,
        &format!("SCRIPT EXISTS {loaded} nothing; SCRIPT FLUSH"),
        "[1 0]; OK",
    );
    assert_replies(
        &mut third,
        &format!("EVALSHA {loaded} 1 a; SCRIPT EXISTS {sent}"),
        "NOSCRIPT; [0]",
    );
}

#[test]
fn a_script_may_use_undeclared_keys_but_only_in_its_shard() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    let script = "for _, key in ipairs(ARGV) do redis.call('set', key, 1) end return #ARGV";
    assert_eq!(eval(&mut client, script, "1 {a} {a}1 {a}2"), Reply::Integer(2));
    assert_error(&eval(&mut client, script, "1 a a b c d e f"), "CROSSSLOT", "hash tag");
    assert_error(&eval(&mut client, "return redis.call('scan', 0)", "0"), "CROSSSLOT", "hash tag");
    call(&mut client, "SELECT 5");
    assert_eq!(eval(&mut client, script, "0 f e d c b a"), Reply::Integer(6));
    let listing =
        eval(&mut client, "return {redis.call('keys', '*'), redis.call('scan', 0)[1]}", "0");
    assert_eq!(brief(&listing), "[[a b c d e f] 0]");
}

#[test]
fn a_script_without_an_end_stops_at_the_same_place_on_every_replica() {
    let extra_config = "max_script_steps = 2_000_000\nmax_script_memory = \"4MiB\"".into();
    let cluster = launch_with(ClusterSpec { extra_config, shards: 1, ..spec() });
    let mut all = clients(&cluster);
    for (turn, (body, limit)) in [
        ("", "max_script_steps"),
        ("pcall(function() while true do end end)", "max_script_steps"),
        ("string.find(string.rep('a', 40), string.rep('a*', 40) .. 'b')", "max_script_steps"),
        ("redis.call('keys', '*') redis.call('sunion', 'set')", "max_script_steps"),
        ("kept[#kept + 1] = string.rep('x', 9000) .. #kept", "max_script_memory"),
    ]
    .into_iter()
    .enumerate()
    {
        let script =
            format!("local kept = {{}} while true do redis.call('incr', KEYS[1]) {body} end");
        assert_error(&eval(&mut all[turn % 3], &script, &format!("1 turns{turn}")), "ERR", limit);
        let turns = all.each_mut().map(|it| brief(&call(it, &format!("GET turns{turn}"))));
        assert!(turns[0] != "nil" && turns.iter().all(|it| *it == turns[0]), "{turns:?}");
    }
    let replies = all[0].pipeline([["EVAL", "while true do end", "0"]; 4]).unwrap();
    assert_error(&replies[3], "ERR", "did not run");
    all.iter_mut().for_each(|it| wait_for_info(it, "larsm_divergences:0"));
}

#[test]
fn the_commands_of_a_script_pay_for_their_work() {
    let extra_config = "max_script_steps = 1_000_000".into();
    let cluster = launch_with(ClusterSpec { extra_config, shards: 1, ..spec() });
    let [mut client, ..] = clients(&cluster);
    let (long, many) = ("a".repeat(1000), (0..1000).map(|it| format!(" {it}")).collect::<String>());
    let scored: String = (0..1000).map(|it| format!(" {it} {it}")).collect();
    let data = format!("SET {long} 1; SET text {long}; SADD set{many}; ZADD zset{scored}");
    assert_replies(&mut client, &format!("{data}; HSET hash {long} 1"), "OK; OK; 1000; 1000; 1");
    let pattern = format!("'*{}b'", &long[..100]);
    // A call that paid only for its arguments and its reply could be made 10,000 times.
    for (command, most) in [
        ("'lcs', 'text', 'text', 'len'".to_owned(), 2),
        (format!("'keys', {pattern}"), 30),
        (format!("'hscan', 'hash', 0, 'match', {pattern}"), 30),
        ("'sscan', 'set', 0, 'match', 'x*', 'count', 1000".into(), 300),
        ("'zscan', 'zset', 0, 'match', 'x*', 'count', 1000".into(), 300),
        ("'sunionstore', 'sum', 'set'".into(), 30),
        ("'zunionstore', 'sum', 1, 'zset'".into(), 30),
        ("'zrangestore', 'sum', 'zset', 0, -1".into(), 30),
        ("'incrbyfloat', 'float', '1e-4000'".into(), 200),
    ] {
        let script = format!("while true do redis.call('incr', 'calls') redis.call({command}) end");
        assert_error(&eval(&mut client, &script, "0"), "ERR", "max_script_steps");
        let calls: u32 = brief(&call(&mut client, "GETDEL calls")).parse().unwrap();
        assert!(calls <= most, "{calls} calls of {command}");
    }
}

#[test]
fn a_pipeline_pays_once_for_compiling_each_of_its_scripts() {
    let extra_config = "max_script_steps = 1_000_000".into();
    let cluster = launch_with(ClusterSpec { extra_config, shards: 1, ..spec() });
    let [mut client, ..] = clients(&cluster);
    let loaded = [1, 2, 3, 4, 5, 6].map(|number| {
        let script = format!("return {number}{}", " ".repeat(50_000));
        format!("EVALSHA {} 0", brief(&client.call(&["SCRIPT", "LOAD", &script]).unwrap()))
    });
    let mut in_one_job = |commands: &[&str]| {
        let replies = pipeline(&mut client, &format!("MULTI; {}; EXEC", commands.join("; ")));
        brief(replies.last().unwrap())
    };
    assert_eq!(in_one_job(&[&*loaded[0], &loaded[1]].repeat(3)), "[1 2 1 2 1 2]");
    assert_eq!(in_one_job(&loaded.each_ref().map(|it| &**it)), "[1 2 3 ERR ERR ERR]");
}

#[test]
fn a_reply_that_is_too_large_costs_the_same_on_every_replica_in_either_protocol() {
    let extra_config = "max_script_steps = 100_000\nmax_reply_size = \"64KiB\"".into();
    let cluster = launch_with(ClusterSpec { extra_config, shards: 1, ..spec() });
    let mut all = clients(&cluster);
    call(&mut all[0], "HELLO 3");
    // A null takes three bytes or five, so RESP2 would stop writing this one sooner.
    let nulls =
        "local row, all = {}, {} for i = 1, 200 do row[i], all[i] = false, row end return all";
    let counting = ["EVAL", "for i = 1, 1000 do end return redis.call('incr', 'runs')", "0"];
    let scripts = [["EVAL", nulls, "0"]].into_iter().chain([counting; 300]).map(Vec::from);
    all[0].pipeline([vec!["MULTI"]].into_iter().chain(scripts).chain([vec!["EXEC"]])).unwrap();
    let runs = all.each_mut().map(|it| brief(&call(it, "GET runs")).parse::<u32>().unwrap());
    assert!(runs[0] < 300 && runs.iter().all(|it| *it == runs[0]), "{runs:?}");
}

#[test]
fn a_script_reaches_nothing_but_the_data() {
    let cluster = launch();
    let [mut client, ..] = clients(&cluster);
    for script in [
        "return io.open('/etc/passwd')",
        "return os.time()",
        "return dofile('/etc/passwd')",
        "return require('os')",
        "leaked = 1",
        "string.rep = nil",
        "return assert(loadstring('\\27Lua'))",
        "return redis.call('larsm.export', 0, 1, 0)",
        "return redis.call('eval', 'return 1', 0)",
        "return redis.call('client', 'kill', 'type', 'normal')",
    ] {
        assert_eq!(eval(&mut client, script, "0").error_code(), Some("ERR"), "{script}");
    }
    assert_replies(
        &mut client,
        "EVAL_RO redis.call('del','key') 1 key; EVAL \x1bLua 0",
        "ERR; ERR",
    );
}

#[test]
fn at_max_memory_a_script_may_delete_but_not_add() {
    let cluster =
        launch_with(ClusterSpec { extra_config: "max_memory = \"64KiB\"".into(), ..spec() });
    let [mut client, ..] = clients(&cluster);
    call(&mut client, &format!("SET lock {}", "x".repeat(100_000)));
    wait_until("memory is full", || call(&mut client, "SET other 1").error_code() == Some("OOM"));
    assert_error(
        &eval(&mut client, "return redis.call('set', KEYS[1], 1)", "1 more"),
        "OOM",
        "memory",
    );
    assert_eq!(eval(&mut client, "return redis.call('del', KEYS[1])", "1 lock"), Reply::Integer(1));
}
