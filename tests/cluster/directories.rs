//! A replica that is given the wrong data directory says so, and harms nothing.

use std::fs;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::sample;
use crate::support::*;

#[test]
fn a_directory_that_is_locked_or_not_its_own_is_refused_by_name() {
    let mut cluster = launch(spec(2));
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    let dir = cluster.data_dir(1);
    let refused = |spec, id, complaint: &str| {
        expect_exit(as_replica("serve", &prepare(spec), id, &dir), 1, complaint);
    };
    refused(spec(2), 1, &format!("{} is locked by another larsm", dir.display()));
    stop(&mut cluster, 1);
    let named = ClusterSpec { extra_config: "cluster_name = \"other\"".into(), ..spec(2) };
    refused(spec(2), 2, "it belongs to replica 1, not 2");
    refused(named, 1, "it belongs to cluster \"larsm\", not \"other\"");
    fs::remove_file(dir.join("identity")).unwrap();
    refused(spec(2), 2, "it belongs to replica 1, not 2");
    fs::remove_file(dir.join("roster")).unwrap();
    refused(spec(2), 2, "it belongs to another cluster, replica or shard");

    start(&mut cluster, &[1]);
    sample::assert_present(&mut cluster.client(1).unwrap(), "a:");
}

/// Replica 3 must stop, the others must be unharmed, and the advice must work.
fn assert_third_is_turned_away(cluster: &mut Cluster, complaint: &str) {
    cluster.start(3).unwrap();
    assert_eq!(cluster.wait_for_exit(3).unwrap().code(), Some(1));
    assert!(cluster.log(3).contains(complaint), "no {complaint:?}");
    cluster.wipe(3).unwrap();
    start(cluster, &[3]);
    for id in cluster.ids() {
        sample::assert_present(&mut cluster.client(id).unwrap(), "ours:");
        assert_eq!(ask(cluster, id, "DBSIZE"), Reply::Integer(sample::KEYS));
    }
}

#[test]
fn another_clusters_data_is_refused() {
    let (mut cluster, mut other) = (launch(spec(3)), launch(spec(3)));
    sample::write(&mut cluster.client(1).unwrap(), "ours:");
    sample::write(&mut other.client(3).unwrap(), "theirs:");
    other.kill(3);
    cluster.wipe(3).unwrap();
    copy_dir(&other.data_dir(3), &cluster.data_dir(3));
    assert_third_is_turned_away(&mut cluster, "its data directory is from another cluster");
}

#[test]
fn a_copy_from_before_an_earlier_start_is_refused() {
    for starts_since in [2, 1] {
        let mut cluster = launch(spec(3));
        let copy = cluster.dir().join("copy");
        cluster.kill(3);
        copy_dir(&cluster.data_dir(3), &copy);
        for _ in 0..starts_since {
            cluster.kill(3);
            start(&mut cluster, &[3]);
            sample::write(&mut cluster.client(3).unwrap(), "ours:");
        }
        cluster.wipe(3).unwrap();
        fs::rename(copy, cluster.data_dir(3)).unwrap();
        assert_third_is_turned_away(&mut cluster, "its data directory is an old copy");
    }
}
