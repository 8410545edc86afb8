//! Disks that fail a sync, fill up, freeze or cannot be read.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Process};

use crate::support::*;
use crate::volume::{Volume, fill, run};
use crate::writers::{MIB, set};

/// A volume for each of three replicas. Bound in this order, the cluster is dropped first.
fn on_volumes(spec: ClusterSpec, mebibytes: u64) -> ([Volume; 3], Cluster) {
    let (volumes, mut cluster) = ([mebibytes; 3].map(Volume::new), prepare(spec));
    cluster.ids().zip(&volumes).for_each(|(id, volume)| volume.hold(&cluster, id));
    start(&mut cluster, &[1, 2, 3]);
    (volumes, cluster)
}

fn assert_holds(cluster: &Cluster, keys: usize, bytes: usize) {
    for (id, key) in cluster.ids().flat_map(|id| (0..keys).map(move |key| (id, key))) {
        let length = insist(cluster, id, &format!("STRLEN {key}"));
        assert_eq!(length, Reply::Integer(bytes as i64), "key {key} on replica {id}");
    }
}

fn bytes_on_disk(cluster: &Cluster, id: u32) -> u64 {
    let shards = files(&cluster.data_dir(id), "shard-");
    let held = shards.iter().flat_map(|shard| files(shard, ""));
    held.filter_map(|file| fs::metadata(file).ok()).map(|it| it.len()).sum()
}

fn readiness(cluster: &Cluster, id: u32) -> String {
    let (mut socket, mut page) =
        (TcpStream::connect(cluster.metrics_address(id)).unwrap(), String::new());
    socket.write_all(b"GET /readyz HTTP/1.1\r\n\r\n").unwrap();
    socket.read_to_string(&mut page).unwrap();
    page.lines().last().unwrap().to_owned()
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_sync_that_fails_on_every_disk_loses_nothing_that_was_acknowledged() {
    let spec = ClusterSpec { request_timeout: Duration::from_secs(2), shards: 1, ..spec(3) };
    let (volumes, mut cluster) = on_volumes(spec, 256);
    let mut client = cluster.client(1).unwrap();
    assert_eq!(set(&mut client, 0, MIB), Reply::ok());
    let fillers = volumes.each_ref().map(|volume| fill(&volume.backing()));
    let value = "v".repeat(MIB);
    let mut is_taken =
        |key: &usize| client.call(&["SET", &key.to_string(), &value]).ok() == Some(Reply::ok());
    let acknowledged = (1..100).find(|key| !is_taken(key)).expect("the syncs must fail");
    cluster.ids().for_each(|id| cluster.kill(id));

    fillers.iter().for_each(|filler| fs::remove_file(filler).unwrap());
    start(&mut cluster, &[1, 2, 3]);
    assert_eq!(insist(&cluster, 1, &format!("SET {acknowledged} {value}")), Reply::ok());
    cluster.ids().for_each(|id| stop(&mut cluster, id));
    for volume in &volumes {
        volume.unmount();
        volume.mount();
    }
    start(&mut cluster, &[1, 2, 3]);
    assert_holds(&cluster, acknowledged + 1, MIB);
    assert!(cluster.ids().all(|id| !cluster.log(id).contains("damaged-")));
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_third_of_the_disk_can_be_overwritten_without_end() {
    let (_volumes, mut cluster) = on_volumes(spec(3), 256);
    let mut client = cluster.client(1).unwrap();
    for key in (0..86).cycle().take(6 * 86) {
        wait_until("the write is taken", || match set(&mut client, key, MIB) {
            reply if reply.error_code() == Some("OOM") => false,
            reply => reply == Reply::ok() || panic!("{reply:?}"),
        });
    }
    cluster.check_for_crashes().unwrap();
    cluster.ids().for_each(|id| cluster.kill(id));
    start(&mut cluster, &[1, 2, 3]);
    assert_holds(&cluster, 86, MIB);
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_full_disk_refuses_new_data_and_serves_the_deletes_that_free_it() {
    for is_filled_by_others in [false, true] {
        let (volumes, mut cluster) = on_volumes(spec(3), 192);
        let mut client = cluster.client(1).unwrap();
        let mut keys = 0;
        while keys < 30 || !is_filled_by_others {
            match set(&mut client, keys, MIB) {
                reply if reply == Reply::ok() => keys += 1,
                reply => {
                    assert_error(&reply, "OOM", "the disk is full");
                    break;
                }
            }
        }
        if is_filled_by_others {
            volumes.iter().for_each(|volume| drop(fill(&volume.root())));
            wait_until("it notices", || figure(&cluster, 1, "larsm_disk_room") == 0);
            assert_error(&set(&mut client, keys, MIB), "OOM", "the disk is full");
            wait_for_log(&cluster, 1, "the disk is full");
            cluster.ids().for_each(|id| cluster.kill(id));
            start(&mut cluster, &[1, 2, 3]);
        }
        assert!(keys >= 30, "only {keys} MiB fitted");
        assert_holds(&cluster, keys, MIB);

        for key in 1..keys {
            assert_eq!(insist(&cluster, 2, &format!("DEL {key}")), Reply::Integer(1));
        }
        let mut client = cluster.client(1).unwrap();
        wait_until("it takes new data", || set(&mut client, 1, MIB) == Reply::ok());
        assert_holds(&cluster, 2, MIB);
        cluster.check_for_crashes().unwrap();
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn deletes_stop_short_of_the_last_of_the_reserve_so_that_reads_and_flushall_go_on() {
    let (volumes, mut cluster) = on_volumes(ClusterSpec { shards: 1, ..spec(3) }, 192);
    let key = |number: usize| format!("{number:060000}");
    (0..700)
        .for_each(|it| assert_eq!(insist(&cluster, 1, &format!("SET {} v", key(it))), Reply::ok()));
    // A replica that saw its disk fill would begin a snapshot, and be left with more room than others.
    cluster.ids().for_each(|id| cluster.pause(id).unwrap());
    volumes.iter().for_each(|volume| drop(fill(&volume.root())));
    cluster.ids().for_each(|id| cluster.resume(id).unwrap());
    let mut client = cluster.client(1).unwrap();
    let mut replies = (1..700).map(|it| client.call(&["DEL", &key(it)]).unwrap());
    let refusal = replies.find(|reply| *reply != Reply::Integer(1)).expect("it must run out");
    assert_error(&refusal, "OOM", "even to log a delete");

    cluster.ids().for_each(|id| cluster.kill(id));
    start(&mut cluster, &[1, 2, 3]);
    for id in cluster.ids() {
        assert_eq!(insist(&cluster, id, &format!("GET {}", key(0))), Reply::bulk("v"));
    }
    assert_eq!(insist(&cluster, 1, "FLUSHALL"), Reply::ok());
    let mut client = cluster.client(1).unwrap();
    wait_until("it takes new data", || set(&mut client, 1, 10) == Reply::ok());
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_directory_of_format_1_on_a_full_disk_is_upgraded_from_the_reserve_or_left_as_it_was() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/flushed/replica-1");
    for has_reserve in [true, false] {
        let (volume, mut cluster) =
            (Volume::new(64), prepare(ClusterSpec { shards: 1, ..spec(1) }));
        volume.hold(&cluster, 1);
        let dir = cluster.data_dir(1);
        copy_dir(Path::new(fixture), &dir);
        fs::write(dir.join("reserve"), vec![0; if has_reserve { 16 * MIB } else { 0 }]).unwrap();
        let filler = fill(&volume.root());
        if has_reserve {
            start(&mut cluster, &[1]);
            assert_error(&ask(&cluster, 1, "SET new value"), "OOM", "the disk is full");
            assert_eq!(ask(&cluster, 1, "HGET log:hash a"), Reply::bulk("4"));
            assert_eq!(ask(&cluster, 1, "DEL log:set"), Reply::Integer(1));
            cluster.kill(1);
        } else {
            expect_exit(as_replica("serve", &cluster, 1, &dir), 1, "No space left on device");
        }
        let identity = fs::read_to_string(dir.join("identity")).unwrap();
        assert_eq!(identity.contains("format = 1"), !has_reserve, "{identity}");

        fs::remove_file(filler).unwrap();
        start(&mut cluster, &[1]);
        assert_eq!(ask(&cluster, 1, "HINCRBY log:hash a 1"), Reply::Integer(5));
        assert_eq!(ask(&cluster, 1, "EXISTS log:set"), Reply::Integer((!has_reserve).into()));
    }
}

#[test]
fn flushed_data_leaves_the_disk() {
    let cluster = launch(spec(3));
    let mut client = cluster.client(1).unwrap();
    (0..40).for_each(|key| assert_eq!(set(&mut client, key, MIB), Reply::ok()));
    assert!(bytes_on_disk(&cluster, 1) >= 40 << 20);
    assert_eq!(call(&mut client, "FLUSHALL"), Reply::ok());
    wait_until("the files shrink", || {
        cluster.ids().all(|id| bytes_on_disk(&cluster, id) < 5 << 20)
    });
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_log_that_cannot_be_read_is_set_aside_and_its_data_copied_back() {
    let (volumes, mut cluster) = on_volumes(spec(3), 128);
    (0..8).for_each(|key| assert_eq!(set(&mut cluster.client(3).unwrap(), key, 10), Reply::ok()));
    stop(&mut cluster, 3);
    volumes[2].unmount();
    // The header of its extent tree.
    let harm = "set_inode_field /3/shard-0/log-00000001 block[0] 0";
    run("debugfs", &["-w", "-R", harm], &[&volumes[2].image()]);
    volumes[2].mount();
    start(&mut cluster, &[3]);
    wait_for_log(&cluster, 3, "shard-0.damaged-1");
    assert_holds(&cluster, 8, 10);
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_replica_with_a_frozen_disk_says_so_and_its_peers_route_around_it() {
    let (volumes, cluster) = on_volumes(ClusterSpec { metrics: true, ..spec(3) }, 128);
    let listed = |id| ask(&cluster, id, "CLUSTER SLOTS").as_array().map_or(0, <[Reply]>::len);
    let frozen = volumes[2].freeze();
    assert_eq!(ask(&cluster, 1, "SET key value"), Reply::ok());
    wait_until("it is not ready", || readiness(&cluster, 3).contains("disk has not finished"));
    wait_for_log(&cluster, 3, "disk has not finished");
    wait_until("it is not listed", || listed(1) == 2 && listed(3) == 0);
    wait_until("the others are ready", || [1, 2].map(|id| readiness(&cluster, id)) == ["ready"; 2]);
    drop(frozen);
    wait_until("it is back", || readiness(&cluster, 3) == "ready" && listed(1) == 3);
    assert_eq!(ask(&cluster, 3, "GET key"), Reply::bulk("value"));
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_resharding_is_refused_on_a_full_disk_and_passes_a_frozen_one_by() {
    let (volumes, cluster) = on_volumes(spec(3), 128);
    assert_eq!(set(&mut cluster.client(1).unwrap(), 0, MIB), Reply::ok());
    let filler = fill(&volumes[1].root());
    wait_for_log(&cluster, 2, "the disk is full");
    cluster.set_shape(&[1, 2, 3], 3).unwrap();
    expect_exit(cluster.reconfigure_command(), 1, "the disk of replica 2 has no room");
    fs::remove_file(filler).unwrap();
    wait_for_log(&cluster, 2, "the disk has room again");

    let frozen = volumes[2].freeze();
    let command = Process::spawn(cluster.reconfigure_command(), &cluster.dir().join("command.log"));
    wait_until("it builds new shards", || {
        info(&cluster, 3, "larsm_shards").as_deref() == Some("3")
    });
    assert_eq!(insist(&cluster, 1, "STRLEN 0"), Reply::Integer(MIB as i64));
    assert_eq!(ask(&cluster, 3, "PING").as_str(), Some("PONG"));
    drop((frozen, command));
    assert_holds(&cluster, 1, MIB);
}
