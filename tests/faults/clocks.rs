//! Wall clocks that are wrong, and are then put right.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Process};

use crate::support::*;

const HOUR: i64 = 3600;
/// Longer than a replica remembers what a peer's clock said.
const FORGETTING: Duration = Duration::from_secs(1);

fn set_clock(cluster: &Cluster, id: u32, offset_seconds: i64) {
    let next = cluster.dir().join("next-clock");
    fs::write(&next, format!("{offset_seconds:+}\n")).unwrap();
    fs::rename(next, cluster.dir().join(format!("clock-{id}"))).unwrap();
}

fn serve(cluster: &Cluster, id: u32, offset_seconds: i64) -> Process {
    set_clock(cluster, id, offset_seconds);
    let mut command = as_replica("serve", cluster, id, &cluster.data_dir(id));
    command.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
    command.env("FAKETIME_TIMESTAMP_FILE", cluster.dir().join(format!("clock-{id}")));
    command.envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
    Process::spawn(command, &cluster.log_path(id)).unwrap()
}

fn serve_all(cluster: &Cluster, offsets: [i64; 3]) -> [Process; 3] {
    let processes = [1, 2, 3].map(|id| serve(cluster, id, offsets[id as usize - 1]));
    for id in cluster.ids() {
        wait_until("it hears all", || {
            info(cluster, id, "larsm_reachable").is_some_and(|it| it == "1,2,3")
        });
        assert!(!cluster.log(id).contains("cannot be preloaded"), "libfaketime is missing");
    }
    processes
}

fn wait_for_expiry(cluster: &Cluster, id: u32, key: &str) {
    wait_until("the key expires", || ask(cluster, id, &format!("GET {key}")) == Reply::Null);
}

#[test]
#[ignore = "needs libfaketime"]
fn one_wrong_clock_neither_expires_a_key_early_nor_keeps_it() {
    for offset in [-HOUR, HOUR] {
        let cluster = prepare(in_memory(3));
        let _processes = serve_all(&cluster, [offset, 0, 0]);
        assert_eq!(ask(&cluster, 1, "SET long value EX 600"), Reply::ok());
        assert_eq!(ask(&cluster, 1, "SET short value PX 200"), Reply::ok());
        for id in cluster.ids() {
            wait_for_expiry(&cluster, id, "short");
            assert!(matches!(ask(&cluster, id, "TTL long"), Reply::Integer(500..=600)));
        }
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn clocks_that_all_ran_a_year_ahead_leave_nothing_broken() {
    let cluster = prepare(ClusterSpec { shards: 1, ..spec(3) });
    let mut processes = serve_all(&cluster, [0; 3]);
    assert_eq!(ask(&cluster, 1, "SET victim value EX 600"), Reply::ok());
    cluster.ids().for_each(|id| set_clock(&cluster, id, 365 * 24 * HOUR));
    wait_for_expiry(&cluster, 1, "victim");
    assert_eq!(ask(&cluster, 1, "SET victim value PX 1"), Reply::ok());
    wait_for_expiry(&cluster, 1, "victim");
    cluster.ids().for_each(|id| set_clock(&cluster, id, 0));
    sleep(FORGETTING);

    let tomorrow = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 24 * HOUR as u64;
    assert_eq!(ask(&cluster, 1, &format!("SET long value EXAT {tomorrow}")), Reply::ok());
    for _ in 0..2 {
        assert_eq!(insist(&cluster, 2, "SET short value PX 200"), Reply::ok());
        wait_for_expiry(&cluster, 3, "short");
        assert_eq!(ask(&cluster, 3, "EXISTS long victim"), Reply::Integer(1));
        assert_eq!(ask(&cluster, 3, "GET long"), Reply::bulk("value"));
        drop(processes);
        processes = serve_all(&cluster, [0; 3]);
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn a_clock_that_goes_back_between_recoveries_halts_nothing() {
    let cluster = prepare(in_memory(3));
    let [_first, _second, mut third] = serve_all(&cluster, [0; 3]);
    for (count, offset) in (1..).zip([HOUR, 0, -HOUR]) {
        drop(third);
        third = serve(&cluster, 3, offset);
        wait_for_state(&cluster, 3, "serving");
        assert_eq!(insist(&cluster, 3, "COUNTER.ADD count 1"), Reply::ok());
        assert_eq!(ask(&cluster, 1, "COUNTER.GET count"), Reply::Integer(count));
    }
}
