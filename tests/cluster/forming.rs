//! Replicas finding one another, or saying why they cannot.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{ClusterSpec, Port, Process};

use crate::load::Load;
use crate::support::*;

#[test]
fn a_cluster_forms_in_any_order_once_every_member_is_there() {
    for [first, second, last] in [[1, 2, 3], [1, 3, 2], [2, 1, 3], [2, 3, 1], [3, 1, 2], [3, 2, 1]]
    {
        let mut cluster = prepare(spec(3));
        for id in [first, second] {
            cluster.start(id).unwrap();
            wait_for_state(&cluster, id, "forming");
            assert_error(&ask(&cluster, first, "SET early 1"), "LOADING", "every member");
        }
        start(&mut cluster, &[last]);
        cluster.wait_until_all_serving().unwrap();
        assert_eq!(ask(&cluster, first, "SET key value"), Reply::ok());
        assert_eq!(ask(&cluster, last, "KEYS *"), Reply::Array(vec![Reply::bulk("key")]));
    }
}

#[test]
fn clusters_of_one_to_nine_serve_with_any_minority_gone() {
    for replicas in [1, 2, 5, 9] {
        let mut cluster = launch(ClusterSpec { shards: 1, ..spec(replicas) });
        let mut load = Load::start(&cluster);
        let ids = Vec::from_iter(cluster.ids());
        let (minority, majority) = ids.split_at((ids.len() - 1) / 2);
        minority.iter().for_each(|&id| cluster.kill(id));
        load.await_writes(&cluster, majority);
        start(&mut cluster, minority);
        load.assert_linearizable(&mut cluster);
    }
}

#[test]
fn addresses_may_be_host_names_or_ipv6() {
    for host in ["localhost", "[::1]"] {
        if let Err(error) = TcpListener::bind(format!("{host}:0")) {
            eprintln!("skipping {host}, which this machine lacks: {error}");
            continue;
        }
        let mut cluster = prepare(in_memory(3));
        for id in cluster.ids() {
            edit_config(&cluster, id, "127.0.0.1", host);
            cluster.start(id).unwrap();
        }
        let ask = |id, line| {
            let address = cluster.client_address(id).replace("127.0.0.1", host);
            Client::connect(&address, &Options::default()).map(|mut it| call(&mut it, line)).ok()
        };
        wait_until("a write is taken", || ask(1, "SET key value") == Some(Reply::ok()));
        wait_until("it is read elsewhere", || ask(3, "GET key") == Some(Reply::bulk("value")));
        wait_until("it has slots", || matches!(ask(3, "CLUSTER SLOTS"), Some(Reply::Array(_))));
        let Some(Reply::Array(slots)) = ask(3, "CLUSTER SLOTS") else { panic!("no slots") };
        let node = slots[0].as_array().unwrap()[2].as_array().unwrap();
        assert_eq!(node[0], Reply::bulk(host.trim_matches(['[', ']'])));
    }
}

#[test]
fn both_sides_name_a_mismatch_between_their_configs() {
    const SECRET: &str = "cluster_secret = \"the secret of this cluster\"";
    let absent = Port::reserve().unwrap();
    let third =
        format!("[[replica]]\nid = 3\npeer = \"{}\"\n[[replica]]\nid = 1", absent.address());
    for (from, to, complaint) in [
        ("shards = 2", "shards = 3", "the shard count differs"),
        ("shards = 2", "shards = 2\ncluster_name = \"other\"", "cluster_name differs"),
        ("\"memory\"", "\"fsync\"", "durability differs"),
        ("[[replica]]\nid = 1", &third, "the membership differs"),
        (SECRET, "", "having a cluster_secret differs"),
        ("this cluster", "another cluster", "its cluster_secret is not ours"),
    ] {
        let mut cluster = prepare(ClusterSpec { extra_config: SECRET.into(), ..in_memory(2) });
        edit_config(&cluster, 2, from, to);
        cluster.ids().for_each(|id| cluster.start(id).unwrap());
        for id in cluster.ids() {
            wait_for_log(&cluster, id, complaint);
            assert_error(&ask(&cluster, id, "GET key"), "LOADING", "");
        }
    }
}

#[test]
fn a_caller_with_another_protocol_is_named() {
    let mut cluster = launch(in_memory(1));
    for (preamble, complaint) in [
        (&b"LARSM\xff\0\0\0"[..], "the protocol version differs: 255 there"),
        (b"LARSM\x01\0\0\0", "the protocol version differs: 1 there"),
        (b"LARSM\x02\x01\0\0", "TLS between peers differs"),
        (b"*1\r\n$4\r\nPING\r\n", "are `client` and `peer` mixed up?"),
    ] {
        let mut caller = TcpStream::connect(cluster.peer_address(1)).unwrap();
        caller.write_all(preamble).unwrap();
        wait_for_log(&cluster, 1, complaint);
    }
    cluster.check_for_crashes().unwrap();
}

#[test]
fn two_replicas_with_one_id_are_named() {
    let mut cluster = prepare(in_memory(2));
    // The second machine's config has the two ids the other way round.
    for (from, to) in [("id = 1", "id = 0"), ("id = 2", "id = 1"), ("id = 0", "id = 2")] {
        edit_config(&cluster, 2, from, to);
    }
    cluster.start(1).unwrap();
    let mut twin = Command::new(LARSM);
    twin.args(["serve", "--id", "1", "--config"]).arg(cluster.config_path(2));
    let _twin = Process::spawn(twin, &cluster.log_path(2)).unwrap();
    cluster.ids().for_each(|id| wait_for_log(&cluster, id, "it also runs as replica 1"));
}
