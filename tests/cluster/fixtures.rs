//! Files of every format that has been released, which every later version must open.
//! `new_fixtures` says how each came about.

use std::path::{Path, PathBuf};

use larsm::internals::storage::FORMAT;
use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::backup::launch_from;
use crate::in_flight::{Outcome, assert_outcome};
use crate::support::*;
use crate::{databases, sample, structures};

fn fixture(format: u32, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{format}/{name}"))
}

fn open(format: u32, name: &str, replicas: u32, started: &[u32]) -> Cluster {
    let mut cluster = prepare(ClusterSpec { shards: 1, ..spec(replicas) });
    copy_dir(&fixture(format, name), cluster.dir());
    start(&mut cluster, started);
    cluster
}

fn kill_and_restart(cluster: &mut Cluster) {
    cluster.ids().for_each(|id| cluster.kill(id));
    start(cluster, &Vec::from_iter(cluster.ids()));
}

fn assert_unharmed(cluster: &Cluster) {
    for id in cluster.ids() {
        let log = cluster.log(id);
        assert!(!log.contains("damaged") && !log.contains("other results"), "{log}");
    }
}

fn assert_holds(cluster: &Cluster, format: u32, prefixes: &[&str]) {
    for id in cluster.ids() {
        let mut client = cluster.client(id).unwrap();
        for prefix in prefixes {
            sample::assert_present(&mut client, prefix);
            if format > 1 {
                databases::assert_present(&mut client, prefix);
            }
        }
        assert_eq!(
            call(&mut client, "DBSIZE"),
            Reply::Integer(prefixes.len() as i64 * sample::KEYS)
        );
    }
    assert_unharmed(cluster);
}

#[test]
fn data_directories_of_every_format_open_and_take_writes() {
    for format in 1..=FORMAT {
        let mut cluster = open(format, "cluster", 3, &[1, 2, 3]);
        assert_holds(&cluster, format, &["snapshot:", "log:"]);
        sample::write(&mut cluster.client(1).unwrap(), "new:");
        databases::write(&mut cluster.client(2).unwrap(), "new:");
        kill_and_restart(&mut cluster);
        assert_holds(&cluster, format, &["snapshot:", "log:", "new:"]);
        databases::assert_present(&mut cluster.client(3).unwrap(), "new:");

        assert_holds(&open(format, "flushed", 1, &[1]), format, &["log:"]);
    }
}

#[test]
fn backups_of_every_format_restore_into_any_shard_count() {
    for (format, shards) in (1..=FORMAT).flat_map(|format| [(format, 1), (format, 4)]) {
        let mut cluster =
            launch_from(ClusterSpec { shards, ..spec(1) }, &fixture(format, "backup"));
        assert_holds(&cluster, format, &["snapshot:", "log:"]);
        kill_and_restart(&mut cluster);
        assert_holds(&cluster, format, &["snapshot:", "log:"]);
    }
}

#[test]
fn lists_sorted_sets_streams_and_scripts_open_from_directories_and_backups() {
    for format in 2..=FORMAT {
        let backup = fixture(format, "structures-backup");
        let restored = launch_from(ClusterSpec { shards: 4, ..spec(1) }, &backup);
        for cluster in [open(format, "structures", 3, &[1, 2, 3]), restored] {
            for client in cluster.ids().map(|id| cluster.client(id)) {
                let client = &mut client.unwrap();
                ["snapshot:", "log:"].iter().for_each(|it| structures::assert_present(client, it));
            }
            assert_unharmed(&cluster);
        }
    }
}

#[test]
fn directories_killed_with_writes_in_flight_open_whichever_majority_comes_first() {
    let orders = [[1, 2, 3], [1, 3, 2], [2, 3, 1]];
    for (format, order) in (1..=FORMAT).flat_map(|format| orders.map(|it| (format, it))) {
        println!("format {format}, started in the order {order:?}");
        let assert_holds = |cluster: &Cluster, ids: &[u32], on_second: Outcome| {
            for client in ids.iter().map(|&id| cluster.client(id)) {
                let client = &mut client.unwrap();
                sample::assert_present(client, "early:");
                sample::assert_present(client, "missed:");
                assert_eq!(call(client, "EXISTS doomed filler"), Reply::Integer(0));
                assert_outcome(client, "on-both:", Outcome::Applied);
                assert_outcome(client, "on-second:", on_second);
            }
        };
        let mut cluster = open(format, "killed", 3, &order[..2]);
        let at_first = if order[2] == 2 { Outcome::Lost } else { Outcome::Applied };
        assert_holds(&cluster, &order[..2], at_first);

        // Writes of format 1 that come after the fence are void. Ordered ones are merely late.
        let at_last = if format == 1 { at_first } else { Outcome::Applied };
        start(&mut cluster, &order[2..]);
        assert_eq!(ask(&cluster, order[2], "INCR starts"), Reply::Integer(1));
        assert_holds(&cluster, &order, at_last);
        assert!(figure(&cluster, 3, "larsm_transfers_received") > 0);

        kill_and_restart(&mut cluster);
        assert_eq!(ask(&cluster, 3, "INCR starts"), Reply::Integer(2));
        assert_holds(&cluster, &order, at_last);
        assert_unharmed(&cluster);
    }
}

#[test]
fn a_flush_in_flight_takes_what_came_before_it_and_nothing_after() {
    for format in 1..=FORMAT {
        let mut cluster = open(format, "killed-flushing", 3, &[2, 3]);
        assert_eq!(ask(&cluster, 3, "DBSIZE"), Reply::Integer(0));
        sample::write(&mut cluster.client(3).unwrap(), "new:");
        databases::write(&mut cluster.client(3).unwrap(), "new:");
        kill_and_restart(&mut cluster);
        assert_holds(&cluster, FORMAT, &["new:"]);
    }
}

#[test]
fn directories_whose_members_and_shards_have_changed_open() {
    let cluster = open(2, "changed", 2, &[1, 2]);
    assert_eq!(figure(&cluster, 1, "larsm_era"), 2);
    assert_holds(&cluster, 2, &["first:", "second:", "third:"]);
}
