//! A majority is enough, a minority is not, and an idle cluster rests.

use std::thread;
use std::time::Duration;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::ClusterSpec;

use crate::load::Load;
use crate::support::*;

fn others(id: u32) -> [u32; 2] {
    [id % 3 + 1, (id + 1) % 3 + 1]
}

#[test]
fn any_one_of_three_can_be_killed_under_load() {
    for spec in [spec(3), in_memory(3)] {
        let mut cluster = launch(spec);
        let mut load = Load::start(&cluster);
        for victim in cluster.ids() {
            cluster.kill(victim);
            load.await_writes(&cluster, &others(victim));
            start(&mut cluster, &[victim]);
        }
        load.assert_linearizable(&mut cluster);
    }
}

#[test]
fn any_one_of_three_can_be_paused_under_load() {
    let mut cluster = launch(ClusterSpec { request_timeout: SHORT_TIMEOUT, ..spec(3) });
    let mut load = Load::start(&cluster);
    for victim in cluster.ids() {
        cluster.pause(victim).unwrap();
        // Its requests are overdue when it wakes.
        thread::sleep(SHORT_TIMEOUT);
        load.await_writes(&cluster, &others(victim));
        cluster.resume(victim).unwrap();
    }
    load.assert_linearizable(&mut cluster);
}

#[test]
fn with_two_of_three_gone_a_read_fails_rather_than_be_old() {
    let spec = ClusterSpec { request_timeout: SHORT_TIMEOUT, proxied: true, ..spec(3) };
    let mut cluster = launch(spec);
    assert_eq!(insist(&cluster, 1, "SET key old"), Reply::ok());
    cluster.links().isolate(1);
    assert_eq!(insist(&cluster, 2, "SET key new"), Reply::ok());
    assert_error(&ask(&cluster, 1, "GET key"), "CLUSTERDOWN", "nothing was changed");

    cluster.kill(2);
    cluster.pause(3).unwrap();
    cluster.links().heal();
    for line in ["GET key", "KEYS *", "SET key refused", "DEL key"] {
        assert_error(&ask(&cluster, 1, line), "CLUSTERDOWN", "nothing was changed");
    }
    cluster.resume(3).unwrap();
    assert_eq!(insist(&cluster, 1, "GET key"), Reply::bulk("new"));
}

#[test]
fn a_cluster_without_writes_runs_no_agreements_and_syncs_nothing() {
    let cluster = launch(ClusterSpec { shards: 1, ..spec(3) });
    let activity = || -> Vec<_> {
        let of =
            |id| ["larsm_shard0", "larsm_fsyncs"].map(|name| info(&cluster, id, name).unwrap());
        cluster.ids().map(of).collect()
    };
    let at_first = activity();
    for line in ["SET key value EX 10000", "SET gone value", "DEL gone"] {
        ask(&cluster, 1, line).into_result().unwrap();
    }
    wait_until("a second and a half passes with reads but no agreement", || {
        let before = activity();
        before != at_first
            && (0..15).all(|turn| {
                assert_eq!(ask(&cluster, turn % 3 + 1, "GET key"), Reply::bulk("value"));
                thread::sleep(Duration::from_millis(100));
                activity() == before
            })
    });
}
