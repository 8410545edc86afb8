//! SENTINEL: each replica, shown as a Sentinel that watches one master, named after the cluster.
//!
//! A ready replica names itself as that master. Its answer proves that it is alive, so a client
//! whose replica has died waits for nobody to notice. One that is not ready names no master, which
//! sends the client on to its next Sentinel.

use super::context::{Host, Node};
use super::row::{Group, Local, container, local};
use super::syntax::Outcome;
use crate::redis::resp::Replies;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Sentinel", name: "sentinel", commands: &[
    container("sentinel", "Points clients at a ready replica, as the master named `cluster_name`.", &[
        local("sentinel|get-master-addr-by-name", 3, "name", "This replica's address, or null while it is not ready.", address),
        local("sentinel|masters", 2, "", "Describes this replica as the only master, or nothing while it is not ready.", masters),
        local("sentinel|master", 3, "name", "The same, by name.", master),
        local("sentinel|replicas", 3, "name", "The other replicas that are reachable now.", replicas),
        local("sentinel|slaves", 3, "name", "The same.", replicas),
        local("sentinel|sentinels", 3, "name", "The same, as Sentinels.", sentinels),
        local("sentinel|ckquorum", 3, "name", "Whether this replica serves with a majority.", check_quorum),
        local("sentinel|myid", 2, "", "This replica's name among the Sentinels.", my_id),
    ]),
] };

const NO_SUCH_MASTER: &str = "ERR No such master with that name";
const NOT_READY: &str = "NOQUORUM this replica is not serving with a majority; ask another";

/// The cluster as this replica sees it now.
struct Watched {
    name: String,
    /// Absent while this replica is not ready.
    master: Option<Node>,
    others: Vec<Node>,
    members: usize,
}

impl Watched {
    fn by(host: &dyn Host) -> Self {
        let name = host.settings().into_iter().find(|(key, _)| *key == "cluster_name");
        let (mut own, others): (Vec<_>, _) = host.nodes().into_iter().partition(|it| it.is_me);
        let (name, members) = (name.unwrap_or_default().1, host.replicas());
        Self { name, master: own.pop(), others, members }
    }

    fn named(name: &[u8], host: &dyn Host) -> Outcome<Self> {
        let watched = Self::by(host);
        if watched.name.as_bytes() == name { Ok(watched) } else { Err(NO_SUCH_MASTER.into()) }
    }

    fn ready_master(&self) -> Outcome<&Node> {
        self.master.as_ref().ok_or(NOT_READY.into())
    }

    fn put_master(&self, master: &Node, reply: &mut Replies<'_>) {
        let details = [
            ("role-reported", "master"),
            ("config-epoch", "0"),
            ("num-slaves", &self.others.len().to_string()),
            // As in Redis, those that are down count too.
            ("num-other-sentinels", &self.members.saturating_sub(1).to_string()),
            ("quorum", &(self.members / 2 + 1).to_string()),
        ];
        put_instance(&self.name, master, "master", &details, reply);
    }
}

fn put_instance(
    name: &str,
    node: &Node,
    flags: &str,
    details: &[(&str, &str)],
    reply: &mut Replies<'_>,
) {
    let (port, id) = (node.port.to_string(), node.name());
    let common =
        [("name", name), ("ip", &node.host), ("port", &port), ("runid", &id), ("flags", flags)];
    reply.map(common.len() + details.len());
    for (field, value) in common.iter().chain(details) {
        reply.bulk(field);
        reply.bulk(value);
    }
}

fn address(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    match Watched::named(args.at(2), host).ok().and_then(|it| it.master) {
        Some(master) => {
            reply.array(2);
            reply.bulk(master.host);
            reply.bulk(master.port.to_string());
        }
        None => reply.null_array(),
    }
    Ok(())
}

fn masters(Local { host, reply, .. }: Local<'_, '_>) -> Outcome {
    let watched = Watched::by(host);
    reply.array(watched.master.iter().len());
    watched.master.iter().for_each(|master| watched.put_master(master, reply));
    Ok(())
}

fn master(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let watched = Watched::named(args.at(2), host)?;
    watched.put_master(watched.ready_master()?, reply);
    Ok(())
}

fn replicas(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let Watched { master, others, .. } = Watched::named(args.at(2), host)?;
    let Some(master) = master else {
        reply.array(0);
        return Ok(());
    };
    let details = [
        ("role-reported", "slave"),
        ("master-link-down-time", "0"),
        ("master-link-status", "ok"),
        ("master-host", &master.host),
        ("master-port", &master.port.to_string()),
        ("slave-priority", "100"),
        ("slave-repl-offset", "0"),
    ];
    reply.array(others.len());
    for node in &others {
        put_instance(&format!("{}:{}", node.host, node.port), node, "slave", &details, reply);
    }
    Ok(())
}

fn sentinels(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let others = Watched::named(args.at(2), host)?.others;
    reply.array(others.len());
    others.iter().for_each(|node| put_instance(&node.name(), node, "sentinel", &[], reply));
    Ok(())
}

fn check_quorum(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let watched = Watched::named(args.at(2), host)?;
    watched.ready_master()?;
    reply.simple(&format!("OK {} usable Sentinels, which is a majority", watched.others.len() + 1));
    Ok(())
}

fn my_id(Local { host, reply, .. }: Local<'_, '_>) -> Outcome {
    reply.bulk(Watched::by(host).ready_master()?.name());
    Ok(())
}
