//! What cluster-aware clients are told.

use std::fs;

use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::Cluster;

use crate::{assert_error, call, clients, items, launch, spec, wait_until};

/// Each range of CLUSTER SLOTS, as `first-last host:port`.
fn slots(client: &mut Client) -> Vec<String> {
    let reply = call(client, "CLUSTER SLOTS");
    let ranges = reply.as_array().unwrap_or_default().iter().map(items);
    ranges.map(|it| format!("{}-{} {}:{}", it[0], it[1], it[2], it[3])).collect()
}

fn thirds(addresses: &[String]) -> Vec<String> {
    let ranges = ["0-5460", "5461-10921", "10922-16383"].iter().zip(addresses);
    ranges.map(|(range, address)| format!("{range} {address}")).collect()
}

#[test]
fn slots_shards_and_nodes_tell_the_same_story() {
    let cluster = launch();
    let expected = thirds(&cluster.client_addresses());
    for (index, mut client) in clients(&cluster).into_iter().enumerate() {
        assert_eq!(slots(&mut client), expected);

        let shards = call(&mut client, "CLUSTER SHARDS");
        let shards = shards.as_array().unwrap().iter().map(items).map(|shard| {
            let after = |name| &shard[shard.iter().position(|it| it == name).unwrap() + 1];
            format!("{}-{} {}:{}", shard[1], shard[2], after("endpoint"), after("port"))
        });
        assert_eq!(shards.collect::<Vec<_>>(), expected);

        let nodes = items(&call(&mut client, "CLUSTER NODES")).concat();
        let nodes: Vec<Vec<_>> = nodes.lines().map(|line| line.split(' ').collect()).collect();
        let ranges =
            nodes.iter().map(|it| format!("{} {}", it[8], it[1].split('@').next().unwrap()));
        assert_eq!(ranges.collect::<Vec<_>>(), expected);
        assert_eq!(nodes.iter().position(|it| it[2] == "myself,master"), Some(index));
        assert_eq!(call(&mut client, "CLUSTER MYID"), Reply::bulk(nodes[index][0]));
    }
}

#[test]
fn every_replica_serves_and_counts_every_key() {
    let cluster = launch();
    for mut client in clients(&cluster) {
        for (key, slot) in
            [("123456789", 12739), ("a{123456789}b", 12739), ("b", 3300), ("c", 7365)]
        {
            assert_eq!(call(&mut client, &format!("CLUSTER KEYSLOT {key}")), Reply::Integer(slot));
            assert_eq!(call(&mut client, &format!("SET {key} value")), Reply::ok());
        }
        assert_eq!(call(&mut client, "READONLY"), Reply::ok());
        assert_eq!(call(&mut client, "DBSIZE"), Reply::Integer(4));
        assert_eq!(items(&call(&mut client, "KEYS *")).len(), 4);
    }
}

#[test]
fn the_slots_follow_the_replicas_that_are_reachable() {
    let mut cluster = launch();
    let (mut client, all) = (cluster.client(1).unwrap(), cluster.client_addresses());
    let halves = [format!("0-8191 {}", all[0]), format!("8192-16383 {}", all[2])];
    cluster.pause(2).unwrap();
    wait_until("a paused replica has no slots", || slots(&mut client) == halves);
    cluster.resume(2).unwrap();
    wait_until("it has its slots again", || slots(&mut client) == thirds(&all));
    cluster.kill(2);
    wait_until("a dead replica has no slots", || slots(&mut client) == halves);
    cluster.kill(3);
    wait_until("a minority says that the cluster has failed", || {
        items(&call(&mut client, "CLUSTER INFO")).concat().contains("cluster_state:fail")
    });
    assert_error(&call(&mut client, "CLUSTER SLOTS"), "CLUSTERDOWN", "ask another");
}

#[test]
fn clients_are_given_the_advertised_address() {
    let mut cluster = Cluster::prepare(spec()).unwrap();
    let mut addresses = cluster.client_addresses();
    addresses[2] = "db3.invalid:6379".to_owned();
    // Only its own config has it, so the others must hear it from replica 3.
    let config = fs::read_to_string(cluster.config_path(3)).unwrap();
    fs::write(cluster.config_path(3), format!("{config}advertise = \"{}\"\n", addresses[2]))
        .unwrap();
    cluster.ids().for_each(|id| cluster.start(id).unwrap());
    cluster.wait_until_all_serving().unwrap();
    for mut client in clients(&cluster) {
        wait_until("the address is given out", || slots(&mut client) == thirds(&addresses));
    }
}
