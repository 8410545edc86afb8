//! Restarts, catching up, and replicas that have lost their state.

use std::fs;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Port};

use crate::load::Load;
use crate::sample;
use crate::support::*;

const COPYING: &str = "copying the state from a peer";
/// Of one MiB each: more than the history that a shard keeps.
const LARGE_VALUES: u8 = 40;

#[test]
fn nothing_acknowledged_is_lost_when_some_or_all_are_killed_under_load() {
    let mut cluster = launch(spec(3));
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    let mut load = Load::start(&cluster);
    for (victims, back_first) in [(&[1, 2, 3][..], [1, 2]), (&[1, 2], [2, 3]), (&[3, 2, 1], [3, 1])]
    {
        victims.iter().for_each(|&id| cluster.kill(id));
        let (first, later): (Vec<_>, Vec<_>) =
            victims.iter().partition(|id| back_first.contains(id));
        start(&mut cluster, &first);
        load.await_writes(&cluster, &back_first);
        start(&mut cluster, &later);
    }
    load.assert_linearizable(&mut cluster);
    cluster.ids().for_each(|id| sample::assert_present(&mut cluster.client(id).unwrap(), "a:"));
}

#[test]
fn every_replica_in_turn_can_lose_its_disk_under_load() {
    let mut cluster = launch(spec(3));
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    let mut load = Load::start(&cluster);
    for id in cluster.ids() {
        cluster.wipe(id).unwrap();
        start(&mut cluster, &[id]);
        load.await_writes(&cluster, &[id]);
    }
    load.assert_linearizable(&mut cluster);
    cluster.ids().for_each(|id| cluster.kill(id));
    start(&mut cluster, &[2, 3]);
    sample::assert_present(&mut cluster.client(3).unwrap(), "a:");
}

#[test]
fn a_replica_without_state_answers_loading_and_does_not_vote_until_it_has_recovered() {
    for spec in [spec(3), in_memory(3)] {
        let mut cluster =
            launch(ClusterSpec { request_timeout: SHORT_TIMEOUT, proxied: true, ..spec });
        // Replica 1 misses a write. With the vote of an empty replica 3 it would deny it.
        cluster.links().isolate(1);
        assert_eq!(insist(&cluster, 2, "SET key value"), Reply::ok());
        cluster.pause(2).unwrap();
        cluster.wipe(3).unwrap();
        cluster.links().heal();
        cluster.start(3).unwrap();
        wait_for_state(&cluster, 3, "recovering");
        assert_error(&ask(&cluster, 3, "GET key"), "LOADING", "recovering");
        assert_error(&ask(&cluster, 3, "SET key refused"), "LOADING", "recovering");
        assert_error(&ask(&cluster, 1, "GET key"), "CLUSTERDOWN", "");

        cluster.resume(2).unwrap();
        cluster.wait_until_serving(3).unwrap();
        cluster.kill(2);
        for id in [1, 3] {
            assert_eq!(insist(&cluster, id, "GET key"), Reply::bulk("value"));
        }
    }
}

#[test]
fn a_replica_that_comes_straight_back_empty_is_not_taken_for_a_voter() {
    let mut cluster = launch(in_memory(3));
    let lists_third =
        |cluster: &Cluster| info(cluster, 1, "larsm_reachable").unwrap().contains('3');
    wait_until("it is listed", || lists_third(&cluster));
    // With one peer only, it cannot recover.
    cluster.kill(2);
    cluster.kill(3);
    wait_until("it is missed", || !lists_third(&cluster));
    cluster.start(3).unwrap();
    wait_for_state(&cluster, 3, "recovering");
    for _ in 0..20 {
        assert!(!lists_third(&cluster));
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
}

#[test]
fn a_machine_is_replaced_at_a_new_address_without_touching_the_others() {
    let mut cluster = launch(spec(3));
    sample::write(&mut cluster.client(3).unwrap(), "a:");
    cluster.wipe(3).unwrap();
    let ports = [(); 2].map(|()| Port::reserve().unwrap());
    let [client, peer] = ports.each_ref().map(|port| port.address().to_string());
    edit_config(&cluster, 3, &cluster.client_address(3), &client);
    edit_config(&cluster, 3, &cluster.peer_address(3), &peer);
    cluster.start(3).unwrap();
    wait_until("cluster clients are told of it", || {
        ask(&cluster, 1, "CLUSTER NODES").as_str().is_some_and(|nodes| nodes.contains(&client))
    });
    // Now it must vote, also with a peer that has restarted and knows only its old address.
    cluster.kill(1);
    cluster.kill(2);
    start(&mut cluster, &[2]);
    sample::write(&mut cluster.client(2).unwrap(), "b:");
    let mut replacement = Client::connect(&client, &Options::default()).unwrap();
    ["a:", "b:"].iter().for_each(|prefix| sample::assert_present(&mut replacement, prefix));
}

#[test]
fn a_cluster_that_has_lost_a_majority_refuses_and_says_what_to_do() {
    let mut cluster = launch(ClusterSpec { request_timeout: SHORT_TIMEOUT, ..spec(3) });
    assert_eq!(insist(&cluster, 1, "SET key value"), Reply::ok());
    let kept = cluster.dir().join("kept");
    cluster.kill(2);
    fs::rename(cluster.data_dir(2), &kept).unwrap();
    cluster.wipe(3).unwrap();
    [2, 3].into_iter().for_each(|id| cluster.start(id).unwrap());
    for id in [2, 3] {
        wait_for_state(&cluster, id, "majority_lost");
        wait_for_log(&cluster, id, "put back their data directories");
        assert_error(&ask(&cluster, id, "GET key"), "LOADING", "restore a backup");
    }
    assert_error(&ask(&cluster, 1, "GET key"), "CLUSTERDOWN", "");

    cluster.wipe(2).unwrap();
    fs::rename(kept, cluster.data_dir(2)).unwrap();
    start(&mut cluster, &[2]);
    assert_eq!(insist(&cluster, 3, "GET key"), Reply::bulk("value"));
}

fn large_value(round: u8, number: u8) -> Vec<u8> {
    [round, number].repeat(1 << 19)
}

/// Kills replica 3, and writes more than the others will keep for it.
fn leave_behind(cluster: &mut Cluster, round: u8) {
    cluster.kill(3);
    let mut client = cluster.client(1).unwrap();
    for number in 0..LARGE_VALUES {
        let reply = client.call(&[&b"SET"[..], &[number], &large_value(round, number)]);
        assert_eq!(reply.unwrap(), Reply::ok());
    }
}

fn assert_caught_up(cluster: &Cluster, round: u8) {
    let mut client = cluster.client(3).unwrap();
    for number in 0..LARGE_VALUES {
        let reply = client.call(&[&b"GET"[..], &[number]]).unwrap();
        assert!(reply == Reply::Bulk(large_value(round, number)), "value {number} is wrong");
    }
    sample::assert_present(&mut client, "a:");
}

#[test]
fn a_replica_beyond_the_history_gets_a_transfer_while_the_others_serve() {
    let mut cluster = launch(ClusterSpec { shards: 1, ..spec(3) });
    let load = Load::start(&cluster);
    cluster.kill(3);
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    leave_behind(&mut cluster, 0);
    assert!(figure(&cluster, 1, "larsm_payload_bytes") < u64::from(LARGE_VALUES - 4) << 20);
    start(&mut cluster, &[3]);
    load.assert_linearizable(&mut cluster);
    assert!(figure(&cluster, 3, "larsm_transfers_received") > 0);

    // What it received is on its disk, and the files that a snapshot replaces are gone.
    for id in cluster.ids() {
        let shard = cluster.data_dir(id).join("shard-0");
        wait_until("the first log is removed", || !shard.join("log-00000001").exists());
        cluster.kill(id);
    }
    start(&mut cluster, &[2, 3]);
    assert_caught_up(&cluster, 0);
    assert!(!cluster.log(3).contains("damaged"));
}

#[test]
fn a_transfer_survives_the_death_of_either_end() {
    let mut cluster = launch(ClusterSpec { shards: 1, ..spec(3) });
    sample::write(&mut cluster.client(1).unwrap(), "a:");
    let transfers = |cluster: &Cluster| cluster.log(3).matches(COPYING).count();
    let mut rounds = 0..20;
    for kill_the_donor in [true, false] {
        // The kill can come too late. Only a second transfer shows that it did not.
        let was_interrupted = |round| {
            leave_behind(&mut cluster, round);
            let before = transfers(&cluster);
            cluster.start(3).unwrap();
            // The last donor keeps more history for a few seconds, which can be enough by itself.
            let position =
                |id| info(&cluster, id, "larsm_shard0")?.split(',').nth(1).map(str::to_owned);
            wait_until("a transfer starts, or is not needed", || {
                transfers(&cluster) > before
                    || position(3).is_some_and(|it| Some(it) == position(1))
            });
            if transfers(&cluster) == before {
                println!("round {round} needed no transfer");
                assert_caught_up(&cluster, round);
                return false;
            }
            cluster.pause(3).unwrap();
            let (log, started) = (cluster.log(3), transfers(&cluster));
            let donor_index: u32 = log.rsplit_once("donor_index=").unwrap().1[..1].parse().unwrap();
            let victim = if kill_the_donor { donor_index + 1 } else { 3 };
            cluster.kill(victim);
            if kill_the_donor {
                cluster.resume(3).unwrap()
            } else {
                start(&mut cluster, &[3])
            }
            assert_caught_up(&cluster, round);
            if kill_the_donor {
                start(&mut cluster, &[victim]);
            }
            transfers(&cluster) > started
        };
        assert!(rounds.any(was_interrupted), "no transfer was interrupted");
    }
}
