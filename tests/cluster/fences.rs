//! What is deleted or has expired frees its memory with any majority, and never comes back.

use std::ops::Range;

use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::support::*;

fn set_all(client: &mut Client, keys: Range<usize>, options: &str) -> Vec<Reply> {
    let line = |key| format!("SET key:{key} {}{options}", "v".repeat(100));
    client.pipeline(keys.map(|key| Vec::from_iter(line(key).split(' ').map(String::from)))).unwrap()
}

fn wait_until_empty(cluster: &Cluster, ids: &[u32]) {
    for &id in ids {
        wait_until(&format!("replica {id} holds nothing"), || {
            insist(cluster, id, "DBSIZE") == Reply::Integer(0)
                && ["larsm_tombstones", "used_memory"].map(|it| figure(cluster, id, it)) == [0, 0]
        });
    }
}

#[test]
fn expired_keys_leave_nothing_behind_while_a_replica_is_dead_or_cut_off() {
    for is_dead in [true, false] {
        let mut cluster = launch(ClusterSpec { proxied: true, ..spec(3) });
        // Replica 3 keeps these as lasting keys.
        assert_eq!(set_all(&mut cluster.client(3).unwrap(), 0..500, ""), vec![Reply::ok(); 500]);
        if is_dead {
            cluster.kill(3)
        } else {
            cluster.links().isolate(3)
        }
        let replies = set_all(&mut cluster.client(1).unwrap(), 0..50_000, " PX 50");
        assert!(replies.iter().all(|reply| *reply == Reply::ok()));
        wait_until_empty(&cluster, &[1, 2]);
        assert!(figure(&cluster, 1, "larsm_fences") > 0);

        if is_dead {
            start(&mut cluster, &[3])
        } else {
            cluster.links().heal()
        }
        wait_until_empty(&cluster, &[3, 2, 1]);
        cluster.ids().for_each(|id| cluster.kill(id));
        start(&mut cluster, &[1, 2, 3]);
        wait_until_empty(&cluster, &[3, 2, 1]);
    }
}

#[test]
fn deletes_leave_nothing_behind_while_a_replica_is_dead() {
    let mut cluster = launch(spec(3));
    let names: String = (0..500).map(|number| format!(" key:{number}")).collect();
    assert_eq!(set_all(&mut cluster.client(3).unwrap(), 0..500, ""), vec![Reply::ok(); 500]);
    assert_eq!(ask(&cluster, 3, &format!("SADD set kept{names}")), Reply::Integer(501));
    cluster.kill(3);
    assert_eq!(ask(&cluster, 1, &format!("DEL{names}")), Reply::Integer(500));
    assert_eq!(ask(&cluster, 2, &format!("SREM set{names}")), Reply::Integer(500));
    let assert_one_member_is_left = |cluster: &Cluster, id| {
        assert_eq!(ask(cluster, id, "KEYS *"), Reply::Array(vec![Reply::bulk("set")]));
        assert_eq!(ask(cluster, id, "SMEMBERS set"), Reply::Array(vec![Reply::bulk("kept")]));
        wait_until("the rest is freed", || figure(cluster, id, "used_memory") < 2000);
        assert_eq!(figure(cluster, id, "larsm_tombstones"), 0);
    };
    [1, 2].into_iter().for_each(|id| assert_one_member_is_left(&cluster, id));

    start(&mut cluster, &[3]);
    assert_one_member_is_left(&cluster, 3);
    cluster.ids().for_each(|id| cluster.kill(id));
    start(&mut cluster, &[1, 2, 3]);
    cluster.ids().for_each(|id| assert_one_member_is_left(&cluster, id));
}

#[test]
fn a_full_database_that_is_emptied_takes_as_much_again_while_a_replica_is_dead() {
    const STEP: usize = 100;
    let extra_config = "max_memory = '1MiB'".to_owned();
    let mut cluster = launch(ClusterSpec { extra_config, ..in_memory(3) });
    cluster.kill(3);
    let client = &mut cluster.client(1).unwrap();
    for (round, is_deleted) in [true, false, true].into_iter().enumerate() {
        let first = round * 1_000_000;
        let mut steps = (first..first + 100_000).step_by(STEP);
        let is_refused = |&key: &usize| {
            let replies = set_all(client, key..key + STEP, "");
            let refusal = replies.iter().find(|reply| **reply != Reply::ok());
            refusal.inspect(|reply| assert_error(reply, "OOM", "")).is_some()
        };
        let last = steps.find(is_refused).expect("the memory must run out");
        assert!(last - first >= 4000, "only {} keys fitted in round {round}", last - first);

        let keys = (first..last + STEP).map(|key| format!("key:{key}"));
        let remove = |key| match is_deleted {
            true => vec!["DEL".to_owned(), key],
            false => vec!["PEXPIRE".to_owned(), key, "50".to_owned()],
        };
        let replies = client.pipeline(keys.map(remove)).unwrap();
        assert!(replies.iter().all(|reply| reply.as_integer().is_some()));
        wait_until_empty(&cluster, &[1, 2]);
    }
    // Their tombstones alone would fill it several times over.
    for key in (0..40_000).step_by(2000) {
        wait_until("there is room", || {
            set_all(client, key..key + 2000, " PX 1").iter().all(|reply| *reply == Reply::ok())
        });
    }
    wait_until_empty(&cluster, &[1, 2]);
}
