//! `larsm reconfigure` against real processes.

use std::fs;
use std::process::Command;
use std::time::Duration;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec, PATIENCE, Process, Shape};

use crate::load::Load;
use crate::sample;
use crate::support::*;

fn with_spares(spec: ClusterSpec) -> Cluster {
    let cluster = launch(ClusterSpec { spares: 3, ..spec });
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    cluster
}

fn prepare_change(cluster: &mut Cluster, members: &[u32], shards: u16, newcomers: &[u32]) {
    cluster.set_shape(members, shards).unwrap();
    for &id in newcomers {
        cluster.start(id).unwrap();
        wait_for_state(cluster, id, "joining");
    }
}

fn with_flag(cluster: &Cluster, flag: &str) -> Command {
    let mut command = cluster.reconfigure_command();
    command.arg(flag);
    command
}

#[track_caller]
fn assert_shape(cluster: &mut Cluster, members: &[u32], shards: u64) {
    let listed: Vec<_> = members.iter().map(u32::to_string).collect();
    for &id in members {
        wait_until("it hears the others", || {
            info(cluster, id, "larsm_reachable") == Some(listed.join(","))
        });
        assert_eq!(info(cluster, id, "larsm_members"), Some(listed.join(",")));
        assert_eq!(figure(cluster, id, "larsm_shards"), shards);
        sample::assert_present(&mut cluster.client(id).unwrap(), "a:");
    }
}

#[test]
fn a_cluster_grows_is_resharded_and_shrinks_under_load() {
    for spec in [spec(3), in_memory(3)] {
        let mut cluster = with_spares(spec);
        let (mut load, mut kept) = (Load::start(&cluster), cluster.client(2).unwrap());
        call(&mut kept, "SELECT 3");
        prepare_change(&mut cluster, &[1, 2, 3, 4, 5], 2, &[4, 5]);
        assert_error(&ask(&cluster, 4, "GET key"), "LOADING", "not yet a member");
        expect_exit(with_flag(&cluster, "--dry-run"), 0, "add replica 5");
        assert_eq!(figure(&cluster, 1, "larsm_era"), 0);

        let steps = [(&[1, 2, 3, 4, 5][..], 2), (&[1, 2, 3, 4, 5], 5), (&[1, 2, 3], 1)];
        for (count, (members, shards)) in (1..).zip(steps) {
            cluster.set_shape(members, shards).unwrap();
            cluster.reconfigure().unwrap();
            assert_shape(&mut cluster, members, shards.into());
            assert_eq!(call(&mut kept, "INCR count"), Reply::Integer(count));
            load.await_writes(&cluster, &[1, 2, 3]);
        }
        [4, 5].into_iter().for_each(|id| cluster.wait_for_removal(id).unwrap());
        load.assert_linearizable(&mut cluster);
        assert!(cluster.reconfigure().unwrap().contains("already matches"));
    }
}

#[test]
fn a_dead_replica_is_replaced_and_says_why_it_stops_when_it_is_back() {
    let mut cluster = with_spares(spec(3));
    cluster.kill(3);
    prepare_change(&mut cluster, &[1, 2, 4], 2, &[4]);
    assert!(cluster.reconfigure().unwrap().contains("remove replica 3, which does not answer"));
    assert_shape(&mut cluster, &[1, 2, 4], 2);
    let slots = format!("{:?}", ask(&cluster, 1, "CLUSTER SLOTS"));
    let has_port = |id| {
        slots.contains(&format!(
            "Integer({})",
            cluster.client_address(id).rsplit(':').next().unwrap()
        ))
    };
    assert!(has_port(4) && !has_port(3), "{slots}");

    // Its config is out of date.
    let mut status = Command::new(LARSM);
    status.args(["status", "--all", "--config"]).arg(cluster.config_path(3));
    expect_exit(status, 0, &cluster.client_address(4));
    for _ in 0..2 {
        expect_exit(as_replica("serve", &cluster, 3, &cluster.data_dir(3)), 3, "has been removed");
    }
    cluster.wipe(3).unwrap();
    prepare_change(&mut cluster, &[1, 3, 4], 2, &[3]);
    cluster.reconfigure().unwrap();
    assert_shape(&mut cluster, &[1, 3, 4], 2);
}

#[test]
fn the_record_wins_over_a_stale_config_and_a_sleeper_catches_up() {
    let mut cluster = with_spares(spec(3));
    cluster.kill(3);
    prepare_change(&mut cluster, &[1, 2, 3, 4], 3, &[4]);
    assert!(cluster.reconfigure().unwrap().contains("Yet to catch up: replica 3."));
    cluster.set_shape(&[1, 2, 3], 2).unwrap();
    [1, 2, 4].into_iter().for_each(|id| cluster.kill(id));
    start(&mut cluster, &[1, 2, 3, 4]);
    assert_shape(&mut cluster, &[1, 2, 3, 4], 3);
    (1..=2).for_each(|id| wait_for_log(&cluster, id, "bring the config up to date"));
    wait_for_log(&cluster, 3, "now has replicas 1, 2, 3 and 4 with 3 shards");
    wait_until("the old shards are deleted", || !cluster.data_dir(3).join("shard-0").exists());
}

#[test]
fn a_change_without_a_live_majority_is_refused_by_name() {
    let mut cluster = with_spares(spec(3));
    cluster.kill(3);
    cluster.set_shape(&[1, 3], 2).unwrap();
    expect_exit(
        cluster.reconfigure_command(),
        1,
        "no live majority; not running or not ready: replica 3",
    );
    assert_eq!(
        (figure(&cluster, 1, "larsm_era"), ask(&cluster, 1, "SET key value")),
        (0, Reply::ok())
    );
}

#[test]
fn a_change_outlives_its_command_and_keeps_a_second_one_out() {
    let mut cluster = with_spares(ClusterSpec { proxied: true, ..spec(3) });
    (0..40).for_each(|key| drop(ask(&cluster, 1, &format!("SET {key} {}", "v".repeat(1 << 20)))));
    // The members must know the newcomer by its proxy.
    cluster.set_shape(&[1, 2, 3, 4], 2).unwrap();
    for id in 1..=3 {
        cluster.kill(id);
        start(&mut cluster, &[id]);
        insist(&cluster, id, "DBSIZE");
    }
    cluster.links().shape(Shape { delay: Duration::ZERO, bytes_per_second: Some(500_000) });
    prepare_change(&mut cluster, &[1, 2, 3, 4], 2, &[4]);
    let begin = |cluster: &Cluster| {
        cluster.set_shape(&[1, 2, 3, 4], 2).unwrap();
        let log = tempfile::NamedTempFile::new().unwrap();
        let command = Process::spawn(cluster.reconfigure_command(), log.path()).unwrap();
        let printed = || fs::read_to_string(&log).unwrap();
        wait_until("the change begins", || printed().contains("waiting for replica 4 to catch up"));
        (command, log)
    };
    let (mut first, its_log) = begin(&cluster);
    cluster.set_shape(&[1, 2, 3], 3).unwrap();
    expect_exit(
        cluster.reconfigure_command(),
        1,
        "another change is under way, to replicas 1, 2, 3 and 4",
    );
    expect_exit(with_flag(&cluster, "--cancel"), 0, "Taking the change back");
    assert_eq!(info(&cluster, 1, "larsm_members").unwrap(), "1,2,3");
    assert_eq!(first.wait_for_exit(PATIENCE).and_then(|it| it.code()), Some(1));
    assert!(fs::read_to_string(its_log).unwrap().contains("has been taken back"));

    drop(begin(&cluster));
    cluster.kill(1);
    cluster.links().shape(Shape::default());
    cluster.wait_until_serving(4).unwrap();
    start(&mut cluster, &[1]);
    cluster.reconfigure().unwrap();
    assert_shape(&mut cluster, &[1, 2, 3, 4], 2);
}

#[test]
fn replicas_that_are_all_new_wait_to_take_over_if_told_to_join() {
    let mut cluster = with_spares(spec(3));
    cluster.set_shape(&[4, 5, 6], 2).unwrap();
    let join = ["--join", &cluster.peer_address(1)];
    let _newcomers = [4, 5, 6].map(|id| serve_with(&cluster, id, &join));
    (4..=6).for_each(|id| wait_for_state(&cluster, id, "joining"));
    cluster.reconfigure().unwrap();
    (1..=3).for_each(|id| cluster.wait_for_removal(id).unwrap());
    assert_shape(&mut cluster, &[4, 5, 6], 2);
}

#[test]
fn a_replica_that_fails_in_its_first_start_still_joins_at_its_second() {
    let cluster = with_spares(spec(3));
    cluster.set_shape(&[4], 2).unwrap();
    let (join, obstacle) =
        (["--join", &cluster.peer_address(1)], cluster.data_dir(4).join("roster.new"));
    fs::create_dir_all(&obstacle).unwrap();
    let mut first = as_replica("serve", &cluster, 4, &cluster.data_dir(4));
    first.args(join);
    expect_exit(first, 1, "cannot write");
    fs::remove_dir(obstacle).unwrap();
    let _second = serve_with(&cluster, 4, &join);
    wait_for_state(&cluster, 4, "joining");
}

#[test]
fn a_subscriber_stays_through_a_change_of_members_and_is_told_of_a_resharding_by_a_close() {
    let mut cluster = with_spares(in_memory(3));
    let mut subscriber = cluster.client(1).unwrap();
    call(&mut subscriber, "SUBSCRIBE news");
    prepare_change(&mut cluster, &[1, 2, 4], 2, &[4]);
    cluster.reconfigure().unwrap();
    insist(&cluster, 4, "PUBLISH news first");
    assert_eq!(subscriber.receive().unwrap().as_array().unwrap()[2], Reply::bulk("first"));
    cluster.set_shape(&[1, 2, 4], 3).unwrap();
    cluster.reconfigure().unwrap();
    let end = std::iter::repeat_with(|| subscriber.receive()).find_map(Result::err).unwrap();
    assert!(end.to_string().contains("closed"), "{end}");
}

#[test]
fn a_removed_replica_stays_out_when_its_id_is_used_again() {
    let mut cluster = with_spares(spec(3));
    let (old_dir, old_config) = (cluster.dir().join("old"), cluster.dir().join("old.toml"));
    cluster.kill(3);
    fs::rename(cluster.data_dir(3), &old_dir).unwrap();
    let config = fs::read_to_string(cluster.config_path(3)).unwrap();
    let elsewhere = config.replace(&cluster.peer_address(3), &cluster.peer_address(4));
    fs::write(
        &old_config,
        elsewhere.replace(&cluster.client_address(3), &cluster.client_address(4)),
    )
    .unwrap();
    for (members, newcomers) in [(&[1, 2][..], &[][..]), (&[1, 2, 3], &[3])] {
        prepare_change(&mut cluster, members, 2, newcomers);
        cluster.reconfigure().unwrap();
    }
    let mut old = Command::new(LARSM);
    old.args(["serve", "--id", "3", "--config"]).arg(old_config).arg("--data-dir").arg(old_dir);
    expect_exit(old, 3, "has been removed");
    assert_shape(&mut cluster, &[1, 2, 3], 2);
}

#[test]
fn an_empty_replica_whose_stale_config_founds_a_second_cluster_stops() {
    let mut cluster = with_spares(in_memory(1));
    prepare_change(&mut cluster, &[1, 2, 3], 2, &[2, 3]);
    cluster.reconfigure().unwrap();
    cluster.kill(1);
    cluster.set_shape(&[1], 2).unwrap();
    [2, 3].into_iter().for_each(|id| cluster.pause(id).unwrap());
    start(&mut cluster, &[1]);
    [2, 3].into_iter().for_each(|id| cluster.resume(id).unwrap());
    assert_eq!(cluster.wait_for_exit(1).unwrap().code(), Some(2));
    assert!(cluster.log(1).contains("has founded another"));
    cluster.set_shape(&[1, 2, 3], 2).unwrap();
    start(&mut cluster, &[1]);
    assert_shape(&mut cluster, &[1, 2, 3], 2);
}

#[test]
fn a_resharding_that_needs_too_many_files_is_refused() {
    let cluster = with_spares(in_memory(3));
    let pid = cluster.pid(2).unwrap() as i32;
    rlimit::prlimit(pid, rlimit::Resource::NOFILE, Some((1024, 1024)), None).unwrap();
    cluster.set_shape(&[1, 2, 3], 256).unwrap();
    expect_exit(cluster.reconfigure_command(), 1, "the limit is too low at replica 2");
}

#[test]
fn a_member_that_was_left_running_does_not_spoil_a_restore() {
    let mut cluster = with_spares(spec(3));
    cluster.set_shape(&[1, 2, 3], 3).unwrap();
    cluster.reconfigure().unwrap();
    let (file, mut backup) = (cluster.dir().join("backup"), Command::new(LARSM));
    backup.args(["backup", "--config"]).arg(cluster.config_path(1)).arg(&file);
    expect_exit(backup, 0, "");
    [1, 2].into_iter().for_each(|id| cluster.kill(id));
    for id in 1..=3 {
        cluster.wipe(id).unwrap();
        let mut restore = as_replica("restore", &cluster, id, &cluster.data_dir(id));
        restore.arg(&file);
        expect_exit(restore, 0, "");
        cluster.start(id).unwrap();
        wait_until("it has heard its peers", || {
            info(&cluster, id, "uptime_in_seconds").is_some_and(|it| it != "0")
        });
    }
    assert_shape(&mut cluster, &[1, 2, 3], 3);
}
