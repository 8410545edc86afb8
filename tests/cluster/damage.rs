//! Files that are torn or damaged, and a disk that takes no more.

use std::fs;
use std::path::Path;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::ClusterSpec;
use rlimit::Resource;

use crate::sample;
use crate::support::*;

const SECTOR: usize = 512;

fn flip_a_bit(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    bytes[read_trimmed(file).len() / 2] ^= 4;
    fs::write(file, bytes).unwrap();
}

/// A log is cut between two sectors, where it looks most like one that simply ends there.
fn truncate(file: &Path) {
    let bytes = read_trimmed(file);
    let length = if bytes.len() > SECTOR { bytes.len() - SECTOR } else { bytes.len() / 2 };
    fs::write(file, &bytes[..length]).unwrap();
}

fn delete(file: &Path) {
    fs::remove_file(file).unwrap();
}

const HARMS: [fn(&Path); 3] = [flip_a_bit, truncate, delete];

#[test]
fn a_torn_tail_is_trimmed() {
    let tears: [fn(&mut Vec<u8>, usize); 3] = [
        |log, at| log[at..][..SECTOR].fill(0),
        |log, at| log[at..].fill(0),
        |log, at| log.truncate(at + 100),
    ];
    // Alone, so that no peer can hide a mistake by repairing it.
    let mut cluster = launch(ClusterSpec { shards: 1, ..spec(1) });
    let shard = cluster.data_dir(1).join("shard-0");
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    for (round, tear) in (1..).zip(tears) {
        assert_eq!(ask(&cluster, 1, "COUNTER.ADD rounds 1"), Reply::ok());
        stop(&mut cluster, 1);
        let manifest = fs::read(shard.join("manifest")).unwrap();
        start(&mut cluster, &[1]);
        assert_eq!(ask(&cluster, 1, &format!("SET torn {}", "~".repeat(5000))), Reply::ok());
        cluster.kill(1);

        // Put the files as they would be had the power failed during that write.
        fs::write(shard.join("manifest"), manifest).unwrap();
        let log = files(&shard, "log-").pop().unwrap();
        let mut bytes = fs::read(&log).unwrap();
        let is_of_value = |sector: &[u8]| sector.starts_with(&[b'~'; 400]);
        let first = bytes.chunks(SECTOR).position(is_of_value).unwrap();
        let last = bytes.chunks(SECTOR).rposition(is_of_value).unwrap();
        bytes[(last + 1) * SECTOR..].fill(0);
        tear(&mut bytes, first * SECTOR);
        fs::write(&log, bytes).unwrap();

        start(&mut cluster, &[1]);
        assert_eq!(ask(&cluster, 1, "GET torn"), Reply::Null);
        assert_eq!(ask(&cluster, 1, "COUNTER.GET rounds"), Reply::Integer(round));
        assert!(!fs::read(&log).unwrap().chunks(SECTOR).any(is_of_value));
    }
    sample::assert_present(&mut cluster.client(1).unwrap(), "a:");
}

#[test]
fn a_damaged_file_is_set_aside_and_its_shard_repaired() {
    let mut cluster = launch(spec(3));
    let shard = cluster.data_dir(3).join("shard-1");
    let cases =
        ["manifest", "snapshot-", "log-"].into_iter().flat_map(|it| HARMS.map(|harm| (it, harm)));
    for (round, (kind, harm)) in (1..).zip(cases) {
        sample::write(&mut cluster.client(3).unwrap(), &format!("{round}:"));
        stop(&mut cluster, 3);
        let file = files(&shard, kind).pop().unwrap();
        harm(&file);
        let (damaged, logged) = (fs::read(&file).ok(), cluster.log(3).len());
        start(&mut cluster, &[3]);

        wait_until("it logs the damage", || cluster.log(3)[logged..].contains("damaged-"));
        let (name, log) = (file.file_name().unwrap(), cluster.log(3).split_off(logged));
        let aside = shard.with_extension(format!("damaged-{round}"));
        assert!(log.contains(&format!("{} is ", name.display())), "{log}");
        assert!(log.contains(aside.to_str().unwrap()), "{log}");
        assert!(fs::read(aside.join(name)).ok() == damaged);
        let mut client = cluster.client(3).unwrap();
        (1..=round).for_each(|round| sample::assert_present(&mut client, &format!("{round}:")));
    }
    assert_eq!(files(&cluster.data_dir(3), "shard-0").len(), 1, "the sound shard is left alone");
}

#[test]
fn a_damaged_identity_is_written_again() {
    let mut cluster = launch(spec(1));
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    let file = cluster.data_dir(1).join("identity");
    let sound = fs::read(&file).unwrap();
    for harm in HARMS {
        cluster.kill(1);
        harm(&file);
        start(&mut cluster, &[1]);
        assert_eq!(fs::read(&file).unwrap(), sound);
        sample::assert_present(&mut cluster.client(1).unwrap(), "a:");
    }
}

#[test]
fn a_cluster_of_one_refuses_to_start_on_damage() {
    let mut cluster = launch(spec(1));
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    stop(&mut cluster, 1);
    let dir = cluster.data_dir(1);
    let log = files(&dir.join("shard-0"), "log-").pop().unwrap();
    let sound = fs::read(&log).unwrap();
    for harm in HARMS {
        harm(&log);
        expect_exit(as_replica("serve", &cluster, 1, &dir), 1, "restore a backup");
        fs::write(&log, &sound).unwrap();
    }
    start(&mut cluster, &[1]);
    sample::assert_present(&mut cluster.client(1).unwrap(), "a:");
}

#[test]
fn a_failed_write_stops_its_replica_which_acknowledges_nothing_more() {
    const LIMIT: u64 = 1 << 20;
    let value = "v".repeat(100_000);
    // In the cluster of three the third is down, so every acknowledgement needs the failing disk.
    for replicas in [1, 3] {
        let mut cluster = launch(ClusterSpec { shards: 1, ..spec(replicas) });
        cluster.ids().skip(2).for_each(|id| cluster.kill(id));
        let pid = cluster.pid(1).unwrap() as libc::pid_t;
        rlimit::prlimit(pid, Resource::FSIZE, Some((LIMIT, LIMIT)), None).unwrap();
        let mut client = cluster.client(1).unwrap();
        let is_acknowledged = |number: &u64| {
            client.call(&["SET", &number.to_string(), &value]).is_ok_and(|it| it == Reply::ok())
        };
        let acknowledged = (0..100).take_while(is_acknowledged).count() as u64;
        assert!((1..=LIMIT / 100_000).contains(&acknowledged), "{acknowledged} writes");
        assert_eq!(cluster.wait_for_exit(1).unwrap().code(), Some(1));
        for text in ["a write to the data directory failed", "free space", "File too large"] {
            assert!(cluster.log(1).contains(text), "no {text:?}");
        }

        cluster.ids().for_each(|id| cluster.kill(id));
        start(&mut cluster, if replicas == 1 { &[1] } else { &[1, 3] });
        for number in 0..acknowledged {
            assert!(ask(&cluster, 1, &format!("GET {number}")) == Reply::bulk(&value));
        }
    }
}
