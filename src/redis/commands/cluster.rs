//! CLUSTER: the replicas, shown as Redis Cluster masters that share the slots.
//!
//! Any replica serves any key. The slots are only a way to make cluster-aware clients spread their
//! load, and to leave a dead replica when they ask again.

use std::fmt::Write;

use super::context::Node;
use super::row::{Group, Local, container, local};
use super::syntax::{Outcome, SYNTAX, subcommand};
use crate::lattice::{SLOTS, slot_of};
use crate::redis::resp::Replies;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Cluster", name: "cluster", commands: &[
    container("cluster", "Spreads the slots over the replicas that are reachable now.", &[
        local("cluster|slots", 2, "", "Spreads the slots over the replicas that are reachable now.", cluster),
        local("cluster|shards", 2, "", "The same, in another form.", cluster),
        local("cluster|nodes", 2, "", "The same, as text.", cluster),
        local("cluster|info", 2, "", "Whether this replica serves, and with how many others.", cluster),
        local("cluster|myid", 2, "", "This replica's name among the nodes.", cluster),
        local("cluster|keyslot", 3, "key", "The slot of a key.", cluster),
    ]),
    local("readonly", 1, "", "Replies OK: every replica serves every key.", ok),
    local("readwrite", 1, "", "Replies OK.", ok),
] };

impl Node {
    pub(super) fn name(&self) -> String {
        format!("{:040x}", self.id)
    }
}

fn ok(Local { reply, .. }: Local<'_, '_>) -> Outcome {
    reply.ok();
    Ok(())
}

fn cluster(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let nodes = host.nodes();
    let count = nodes.len();
    let ranges = nodes
        .iter()
        .enumerate()
        .map(|(at, node)| (node, at * SLOTS / count, (at + 1) * SLOTS / count - 1));
    match (&*subcommand(args), args.len()) {
        ("keyslot", 3) => reply.integer(slot_of(args.at(2))),
        // A client that is told of no slots keeps what it knew, and asks another replica.
        ("slots" | "shards" | "nodes" | "myid", 2) if !nodes.iter().any(|node| node.is_me) => {
            return Err(
                "CLUSTERDOWN this replica is not serving with a majority; ask another".into()
            );
        }
        ("myid", 2) => {
            nodes.iter().filter(|node| node.is_me).for_each(|node| reply.bulk(node.name()))
        }
        ("slots", 2) => {
            reply.array(count);
            ranges.for_each(|(node, first, last)| slots_entry(node, first, last, reply));
        }
        ("shards", 2) => {
            reply.array(count);
            ranges.for_each(|(node, first, last)| shards_entry(node, first, last, reply));
        }
        ("nodes", 2) => {
            reply.verbatim(&ranges.fold(String::new(), |mut text, (node, first, last)| {
                let (name, flags) =
                    (node.name(), if node.is_me { "myself,master" } else { "master" });
                let Node { id, host, port, .. } = node;
                let _ = writeln!(
                    text,
                    "{name} {host}:{port}@{port} {flags} - 0 0 {id} connected {first}-{last}"
                );
                text
            }))
        }
        ("info", 2) => {
            let (state, slots) =
                if nodes.iter().any(|node| node.is_me) { ("ok", SLOTS) } else { ("fail", 0) };
            reply.verbatim(&format!(
                "cluster_state:{state}\r\ncluster_slots_assigned:{slots}\r\ncluster_slots_ok:{slots}\r\n\
                 cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:{count}\r\n\
                 cluster_size:{count}\r\n"
            ));
        }
        _ => return Err(SYNTAX),
    }
    Ok(())
}

fn slots_entry(node: &Node, first: usize, last: usize, reply: &mut Replies<'_>) {
    reply.array(3);
    reply.integer(first);
    reply.integer(last);
    reply.array(4);
    reply.bulk(&node.host);
    reply.integer(node.port);
    reply.bulk(node.name());
    reply.map(0);
}

fn shards_entry(node: &Node, first: usize, last: usize, reply: &mut Replies<'_>) {
    reply.map(2);
    reply.bulk("slots");
    reply.array(2);
    reply.integer(first);
    reply.integer(last);
    reply.bulk("nodes");
    reply.array(1);
    reply.map(7);
    ["id", &node.name(), "port"].into_iter().for_each(|it| reply.bulk(it));
    reply.integer(node.port);
    ["ip", &node.host, "endpoint", &node.host, "role", "master", "replication-offset"]
        .into_iter()
        .for_each(|it| reply.bulk(it));
    reply.integer(0);
    ["health", "online"].into_iter().for_each(|it| reply.bulk(it));
}
