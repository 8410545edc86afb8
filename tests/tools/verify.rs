use std::collections::HashMap;
use std::fs;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use larsm::internals::tools::client::{Client, Options};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Durability, PATIENCE, Port, Process};

use crate::{LARSM, Outcome, larsm, mock};

type Strings = Arc<Mutex<HashMap<String, String>>>;

/// A correct server of strings, whose reply to a SET is `set_reply` whatever that says.
fn string_server(strings: &Strings, set_reply: fn() -> &'static str) -> String {
    let strings = strings.clone();
    mock::serve(move |command: &[&str]| {
        let mut strings = strings.lock().unwrap();
        match *command {
            ["GET", key] => strings.get(key).map_or("$-1\r\n".to_owned(), |text| mock::bulk(text)),
            ["SET", key, value] => {
                strings.insert(key.to_owned(), value.to_owned());
                format!("{}\r\n", set_reply())
            }
            ["DEL", ref keys @ ..] => {
                format!(":{}\r\n", keys.iter().filter_map(|&key| strings.remove(key)).count())
            }
            _ => "-ERR unknown command\r\n".to_owned(),
        }
    })
}

fn verify(arguments: &str) -> Outcome {
    larsm(tempfile::tempdir().unwrap().path(), &format!("verify --timeout 30s {arguments}"))
}

#[track_caller]
fn assert_verdict(outcome: &Outcome, status: i32, text: &str) {
    let Outcome { stdout, stderr, .. } = outcome;
    assert!(outcome.status == Some(status) && stdout.contains(text), "{stdout}\n{stderr}");
}

#[track_caller]
fn assert_violation(nodes: &[String]) {
    let dir = tempfile::tempdir().unwrap();
    let arguments = format!("verify --duration 2s --output out --nodes {}", nodes.join(","));
    assert_verdict(&larsm(dir.path(), &arguments), 1, "FAIL: not linearizable");
    let read = |name| fs::read_to_string(dir.path().join("out").join(name)).unwrap();
    let operations = read("history.txt").lines().count() - 1;
    assert!((2..=6).contains(&operations), "{}", read("history.txt"));
    assert_eq!(read("timeline.svg").matches("<rect x=").count(), operations);
}

#[test]
fn two_unconnected_clusters_are_a_violation() {
    let clusters = [(); 2].map(|()| Cluster::launch(ClusterSpec::new(LARSM, 1)).unwrap());
    assert_violation(&clusters.each_ref().map(|cluster| cluster.client_address(1)));
}

#[test]
#[ignore = "needs redis-server"]
fn one_redis_server_passes_and_two_unconnected_ones_are_a_violation() {
    let dir = tempfile::tempdir().unwrap();
    let servers = [(); 2].map(|()| {
        let port = Port::reserve().unwrap();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--port"]);
        command.arg(port.address().port().to_string()).current_dir(dir.path());
        let process = Process::spawn(command, &dir.path().join("redis.log")).unwrap();
        let deadline = Instant::now() + PATIENCE;
        while Client::connect(&port.address().to_string(), &Options::default()).is_err() {
            assert!(Instant::now() < deadline, "redis-server did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
        (process, port)
    });
    let nodes = servers.each_ref().map(|(_, port)| port.address().to_string());
    let alone = verify(&format!("--duration 2s --nodes {}", nodes[0]));
    assert_verdict(&alone, 0, "on string, set, hash, number, lease, transaction");
    assert_violation(&nodes);
}

#[test]
fn three_replicas_pass_under_every_fault() {
    let outcome = verify("--duration 3s --fault-duration 700ms --rate 1000");
    for fault in
        ["kill 1", "pause 1", "wipe 1", "cut 1", "split 3", "blackout 3", "reconfigure 1", "PASS"]
    {
        assert_verdict(&outcome, 0, fault);
    }
    assert_verdict(&outcome, 0, "on string, counter, set, hash, number, lease, transaction");
}

#[test]
fn five_replicas_in_memory_pass_under_faults() {
    let arguments =
        "--replicas 5 --durability memory --duration 3s --fault-duration 700ms --rate 1000";
    assert_verdict(&verify(arguments), 0, "PASS");
}

#[test]
fn writes_that_time_out_may_take_effect_and_only_the_runs_own_keys_are_deleted() {
    let strings = Strings::default();
    strings.lock().unwrap().insert("mine".to_owned(), "untouched".to_owned());
    let node = string_server(&strings, || if fastrand::u8(..10) == 0 { "-TIMEOUT" } else { "+OK" });
    assert_verdict(&verify(&format!("--duration 2s --nodes {node}")), 0, "PASS");
    assert_eq!(strings.lock().unwrap().keys().collect::<Vec<_>>(), ["mine"]);
}

#[test]
fn a_refused_write_that_takes_effect_is_a_violation() {
    let node = string_server(&Strings::default(), || "-CLUSTERDOWN no majority");
    assert_verdict(&verify(&format!("--duration 2s --nodes {node}")), 1, "not linearizable");
}

/// Verifies one real replica, behind a relay that may plant a bug.
fn verify_through(rewrite: mock::Rewrite, arguments: &str) -> Outcome {
    let spec = ClusterSpec { durability: Durability::Memory, ..ClusterSpec::new(LARSM, 1) };
    let cluster = Cluster::launch(spec).unwrap();
    let node = mock::relay(cluster.client_address(1), rewrite);
    verify(&format!("--clients 8 --nodes {node} {arguments}"))
}

#[track_caller]
fn assert_caught(data_type: &str, rewrite: mock::Rewrite) {
    let outcome = verify_through(rewrite, &format!("--duration 60s --types {data_type}"));
    assert_verdict(&outcome, 1, "FAIL: not linearizable");
}

#[test]
fn a_relay_that_changes_nothing_passes() {
    let arguments = "--duration 2s --types number,transaction";
    assert_verdict(&verify_through(|command| vec![command.join(" ")], arguments), 0, "PASS");
}

#[test]
fn a_lock_with_two_winners_is_a_violation() {
    assert_caught("number", |command| match command {
        ["SET", key, value, "NX"] => vec![format!("SET {key} {value}")],
        _ => vec![command.join(" ")],
    });
}

#[test]
fn a_lost_increment_is_a_violation() {
    assert_caught("number", |command| match command {
        ["INCR", key] => vec![format!("INCRBY {key} 0")],
        _ => vec![command.join(" ")],
    });
}

#[test]
fn a_torn_mset_is_a_violation() {
    assert_caught("transaction", |command| match command {
        ["MSET", pairs @ ..] => pairs.chunks(2).map(|it| format!("SET {}", it.join(" "))).collect(),
        _ => vec![command.join(" ")],
    });
}

#[test]
fn a_watch_that_watches_nothing_is_a_violation() {
    assert_caught("transaction", |command| match command {
        ["WATCH", _] => vec!["UNWATCH".to_owned()],
        _ => vec![command.join(" ")],
    });
}

#[test]
fn a_replica_that_has_diverged_fails_the_run() {
    let node = mock::serve(|command: &[&str]| match command {
        ["INFO"] => mock::bulk("larsm_divergences:2\r\n"),
        _ => "-LOADING wait\r\n".to_owned(),
    });
    let outcome = verify(&format!("--duration 60s --nodes {node}"));
    assert_verdict(&outcome, 1, &format!("FAIL: {node} has differed from a majority"));
}

#[test]
fn a_run_that_proves_too_little_is_not_a_pass() {
    let loading = mock::serve(|_: &[&str]| "-LOADING wait\r\n".to_owned());
    let arguments = format!("verify --duration 200ms --timeout 2s --nodes {loading}");
    let outcome = larsm(tempfile::tempdir().unwrap().path(), &arguments);
    assert_verdict(&outcome, 3, "INCONCLUSIVE: only 0 reads and 0 writes");

    let odd = string_server(&Strings::default(), || "-READONLY replica");
    let outcome = verify(&format!("--duration 2s --nodes {odd}"));
    assert_verdict(&outcome, 3, "unexpected reply: READONLY");
}
