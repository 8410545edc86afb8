//! `larsm backup`, `larsm restore`, and a change of `shards`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, thread};

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::load::Load;
use crate::support::*;
use crate::{databases, sample};

fn backup_command(cluster: &Cluster, file: &Path) -> Command {
    let mut command = Command::new(LARSM);
    command.arg("backup").arg("--config").arg(cluster.config_path(1)).arg(file);
    command.env_remove("LARSM_PASSWORD");
    command
}

pub fn back_up(cluster: &Cluster, name: &str) -> PathBuf {
    let file = cluster.dir().join(name);
    expect_exit(backup_command(cluster, &file), 0, "Wrote");
    file
}

fn restore_command(cluster: &Cluster, id: u32, file: &Path) -> Command {
    let mut command = as_replica("restore", cluster, id, &cluster.data_dir(id));
    command.arg(file);
    command
}

fn restore(cluster: &Cluster, id: u32, file: &Path) {
    expect_exit(restore_command(cluster, id, file), 0, "Restored");
}

pub fn launch_from(spec: ClusterSpec, file: &Path) -> Cluster {
    let mut cluster = prepare(spec);
    let ids = Vec::from_iter(cluster.ids());
    ids.iter().for_each(|&id| restore(&cluster, id, file));
    start(&mut cluster, &ids);
    cluster
}

fn launch_with_sample(spec: ClusterSpec) -> Cluster {
    let cluster = launch(spec);
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    databases::write(&mut cluster.client(1).unwrap(), "a:");
    cluster
}

#[test]
fn a_backup_under_load_restores_into_any_size_and_shard_count() {
    let mut cluster = launch_with_sample(spec(3));
    // A set that takes several chunks.
    let members: String = (0..20_000).map(|number| format!(" member:{number}")).collect();
    assert_eq!(ask(&cluster, 2, &format!("SADD large{members}")), Reply::Integer(20_000));
    assert_eq!(ask(&cluster, 2, "EXPIREAT large 7258118400"), Reply::Integer(1));
    let load = Load::start(&cluster);
    let acknowledged = AtomicI64::new(0);
    let mut writer = cluster.client(3).unwrap();
    let (before, file) = thread::scope(|scope| {
        let backup = scope.spawn(|| {
            wait_until("the writer is under way", || acknowledged.load(SeqCst) >= 50);
            (acknowledged.load(SeqCst), back_up(&cluster, "backup"))
        });
        for number in (0..).take_while(|_| !backup.is_finished()) {
            assert_eq!(call(&mut writer, &format!("SET key:{number} value")), Reply::ok());
            acknowledged.fetch_add(1, SeqCst);
        }
        backup.join().unwrap()
    });
    load.assert_linearizable(&mut cluster);

    let keys: String = (0..before).map(|number| format!(" key:{number}")).collect();
    for (replicas, shards) in [(5, 3), (1, 1)] {
        let restored = launch_from(ClusterSpec { shards, ..spec(replicas) }, &file);
        let mut client = restored.client(replicas).unwrap();
        sample::assert_present(&mut client, "a:");
        databases::assert_present(&mut client, "a:");
        assert_eq!(call(&mut client, &format!("EXISTS{keys}")), Reply::Integer(before));
        assert_eq!(call(&mut client, "EXPIRETIME large"), Reply::Integer(7_258_118_400));
        assert_eq!(call(&mut client, &format!("SREM large{members}")), Reply::Integer(20_000));
        assert_eq!(call(&mut client, "COUNTER.ADD a:counter 2"), Reply::ok());
        assert_eq!(ask(&restored, 1, "COUNTER.GET a:counter"), Reply::Integer(-40));
        assert_eq!(ask(&restored, 1, "EXISTS large"), Reply::Integer(0));
    }
}

#[test]
fn a_backup_takes_any_replica_of_a_majority_and_nothing_from_a_minority() {
    let mut cluster = launch(ClusterSpec { request_timeout: SHORT_TIMEOUT, ..in_memory(3) });
    cluster.kill(1);
    assert_eq!(insist(&cluster, 2, "SET key value"), Reply::ok());
    let file = cluster.dir().join("backup");
    wait_until("a backup is written", || {
        backup_command(&cluster, &file).output().unwrap().status.success()
    });
    cluster.kill(2);
    expect_exit(backup_command(&cluster, &file), 1, "CLUSTERDOWN");
    assert_eq!(ask(&launch_from(spec(1), &file), 1, "GET key"), Reply::bulk("value"));
}

#[test]
fn a_damaged_backup_is_refused_and_so_is_a_directory_with_data() {
    let mut source = launch_with_sample(spec(1));
    let file = back_up(&source, "backup");
    stop(&mut source, 1);
    expect_exit(restore_command(&source, 1, &file), 1, "already holds data");

    let (sound, target) = (fs::read(&file).unwrap(), prepare(spec(1)));
    let mut flipped = sound.clone();
    flipped[sound.len() - 20] ^= 1;
    let snapshot = files(&source.data_dir(1).join("shard-0"), "snapshot-").remove(0);
    for (bytes, complaint) in [
        (flipped, "a checksum fails"),
        (sound[..sound.len() - 8].to_vec(), "it ends too soon"),
        (Vec::new(), "it ends too soon"),
        (sound.repeat(2), "something follows its end"),
        (fs::read(snapshot).unwrap(), "it is another kind of file"),
    ] {
        fs::write(&file, bytes).unwrap();
        expect_exit(restore_command(&target, 1, &file), 1, complaint);
        assert!(!target.data_dir(1).exists());
    }
}

#[test]
fn a_cluster_in_memory_starts_from_a_backup_only_when_it_is_new() {
    let source = launch_with_sample(spec(1));
    let file = back_up(&source, "backup");
    let cluster = prepare(ClusterSpec { shards: 3, ..in_memory(3) });
    let serve = |id| serve_with(&cluster, id, &["--restore", file.to_str().unwrap()]);
    let mut replicas = Vec::from_iter(cluster.ids().map(serve));
    cluster.ids().for_each(|id| wait_for_state(&cluster, id, "serving"));
    sample::assert_present(&mut cluster.client(2).unwrap(), "a:");
    databases::assert_present(&mut cluster.client(2).unwrap(), "a:");

    assert_eq!(ask(&cluster, 1, "DEL a:string"), Reply::Integer(1));
    replicas.truncate(2);
    replicas.push(serve(3));
    wait_for_state(&cluster, 3, "serving");
    assert_eq!(ask(&cluster, 3, "GET a:string"), Reply::Null);
    assert_eq!(ask(&cluster, 3, "COUNTER.GET a:counter"), Reply::Integer(-42));
}

#[test]
fn resharding_keeps_every_write_even_if_a_restore_is_interrupted() {
    let mut cluster = launch_with_sample(spec(3));
    let value = "v".repeat(10_000);
    assert_eq!(ask(&cluster, 2, &format!("SET last {value}")), Reply::ok());
    let restart_read_only = |id| {
        stop(&mut cluster, id);
        let replica = serve_with(&cluster, id, &["--read-only"]);
        wait_for_state(&cluster, id, "serving");
        assert_error(&ask(&cluster, id, "SET late 1"), "READONLY", "--read-only");
        replica
    };
    let replicas = [1, 2, 3].map(restart_read_only);
    let file = back_up(&cluster, "backup");
    drop(replicas);

    for id in cluster.ids() {
        edit_config(&cluster, id, "shards = 2", "shards = 5");
        fs::rename(cluster.data_dir(id), cluster.dir().join(format!("old-{id}"))).unwrap();
    }
    // It stops part of the way, at a limit on file size.
    let (whole, mut interrupted) = (restore_command(&cluster, 2, &file), Command::new("sh"));
    interrupted
        .args(["-c", "trap '' XFSZ; ulimit -f 8; exec \"$@\"", "sh", LARSM])
        .args(whole.get_args());
    expect_exit(interrupted, 1, "File too large");
    let serve = as_replica("serve", &cluster, 2, &cluster.data_dir(2));
    expect_exit(serve, 1, "run `larsm restore` again");

    cluster.ids().for_each(|id| restore(&cluster, id, &file));
    start(&mut cluster, &[1, 2, 3]);
    for id in cluster.ids() {
        assert_eq!(figure(&cluster, id, "larsm_shards"), 5);
        sample::assert_present(&mut cluster.client(id).unwrap(), "a:");
        databases::assert_present(&mut cluster.client(id).unwrap(), "a:");
        assert_eq!(ask(&cluster, id, "GET last"), Reply::bulk(&value));
        assert_eq!(ask(&cluster, id, "DBSIZE"), Reply::Integer(sample::KEYS + 1));
    }
}

#[test]
fn replicas_with_different_backups_refuse_to_form() {
    let source = launch_with_sample(in_memory(1));
    let (first, second) = (back_up(&source, "first"), back_up(&source, "second"));
    let mut cluster = prepare(spec(3));
    [1, 2].into_iter().for_each(|id| restore(&cluster, id, &first));
    [1, 2].into_iter().for_each(|id| cluster.start(id).unwrap());
    for odd_one in [None, Some(&second)] {
        odd_one.into_iter().for_each(|file| restore(&cluster, 3, file));
        cluster.start(3).unwrap();
        for id in [3, 2, 1] {
            wait_for_state(&cluster, id, "backup_mismatch");
            assert_error(&ask(&cluster, id, "GET a:string"), "LOADING", "the same backup");
        }
        cluster.wipe(3).unwrap();
    }
    restore(&cluster, 3, &first);
    start(&mut cluster, &[3]);
    sample::assert_present(&mut cluster.client(3).unwrap(), "a:");
}
