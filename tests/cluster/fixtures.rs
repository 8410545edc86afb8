//! Files of every format that has been released, which every later version must open.
//!
//! In `cluster`, replicas 1 and 2 of three hold the sample twice, once in the snapshot and once in
//! the log, and replica 3 is empty. `flushed` is a cluster of one with a flush in its log.

use std::fs;
use std::path::Path;

use larsm::internals::storage::FORMAT;
use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::backup::{back_up, launch_from};
use crate::sample;
use crate::support::*;

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");

fn one_shard(replicas: u32) -> ClusterSpec {
    ClusterSpec { shards: 1, ..spec(replicas) }
}

fn open(name: &str, replicas: u32) -> Cluster {
    let mut cluster = prepare(one_shard(replicas));
    copy_dir(&Path::new(FORMAT_1).join(name), cluster.dir());
    start(&mut cluster, &Vec::from_iter(1..=replicas));
    cluster
}

fn assert_holds(cluster: &Cluster, prefixes: &[&str]) {
    for id in cluster.ids() {
        let mut client = cluster.client(id).unwrap();
        prefixes.iter().for_each(|prefix| sample::assert_present(&mut client, prefix));
        assert_eq!(
            call(&mut client, "DBSIZE"),
            Reply::Integer(prefixes.len() as i64 * sample::KEYS)
        );
        assert!(!cluster.log(id).contains("damaged"));
    }
}

#[test]
fn data_directories_of_format_1_open_and_take_writes() {
    let mut cluster = open("cluster", 3);
    assert_holds(&cluster, &["snapshot:", "log:"]);
    sample::write(&mut cluster.client(1).unwrap(), "new:");
    cluster.ids().for_each(|id| cluster.kill(id));
    start(&mut cluster, &[1, 2, 3]);
    assert_holds(&cluster, &["snapshot:", "log:", "new:"]);

    assert_holds(&open("flushed", 1), &["log:"]);
}

#[test]
fn a_backup_of_format_1_restores() {
    assert_holds(
        &launch_from(spec(1), &Path::new(FORMAT_1).join("backup")),
        &["snapshot:", "log:"],
    );
}

#[test]
#[ignore = "writes fixtures of the current format under target/tmp, for when there is a new one"]
fn write_fixtures() {
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("format-{FORMAT}"));
    let _ = fs::remove_dir_all(&out);
    let keep = |cluster: &mut Cluster, id, name: &str| {
        stop(cluster, id);
        let copy = out.join(name).join(format!("replica-{id}"));
        copy_dir(&cluster.data_dir(id), &copy);
        ["lock", "reserve"].iter().for_each(|name| fs::remove_file(copy.join(name)).unwrap());
        for log in files(&copy.join("shard-0"), "log-") {
            fs::write(&log, read_trimmed(&log)).unwrap();
        }
    };
    let write_and_flush = |cluster: &Cluster| {
        assert_eq!(ask(cluster, 1, "SET flushed value"), Reply::ok());
        assert_eq!(ask(cluster, 1, "FLUSHALL"), Reply::ok());
    };

    let mut alone = launch(one_shard(1));
    write_and_flush(&alone);
    sample::write(&mut alone.client(1).unwrap(), "log:");
    keep(&mut alone, 1, "flushed");

    // With a replica down, tombstones stay. Overwrites fill the logs until snapshots are taken.
    let mut cluster = launch(one_shard(3));
    cluster.wipe(3).unwrap();
    write_and_flush(&cluster);
    let mut client = cluster.client(1).unwrap();
    sample::write(&mut client, "snapshot:");
    let shards = [1, 2].map(|id| cluster.data_dir(id).join("shard-0"));
    let filler = format!("SET filler {}", "f".repeat(2000));
    while shards.iter().any(|shard| !shard.join("log-00000002").exists()) {
        assert_eq!(call(&mut client, &filler), Reply::ok());
    }
    wait_until("the first logs go", || shards.iter().all(|it| files(it, "").len() == 3));
    assert_eq!(call(&mut client, "DEL filler"), Reply::Integer(1));
    sample::write(&mut cluster.client(2).unwrap(), "log:");
    let backup = back_up(&cluster, "backup");
    fs::copy(backup, out.join("backup")).unwrap();
    [1, 2].into_iter().for_each(|id| keep(&mut cluster, id, "cluster"));
    cluster.start(3).unwrap();
    wait_for_state(&cluster, 3, "forming");
    keep(&mut cluster, 3, "cluster");
}
