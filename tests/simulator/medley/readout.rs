//! Everything that a cluster at rest holds must read the same on each replica, and in a cluster that
//! is restored from its backup.

use larsm::internals::redis::commands::new_store;
use larsm::internals::redis::keyspace::read_backup;
use larsm::internals::storage::backup::BackupWriter;
use larsm::internals::tools::client::Reply;

use super::command;
use crate::calm::PATIENCE;
use crate::clocks::MS;
use crate::forms::Command;
use crate::plan::Plan;
use crate::verdict::{Check, violated};
use crate::world::World;

const READS: &[&str] = &[
    "TYPE key",
    "PEXPIRETIME key",
    "GET key",
    "HGETALL key",
    "SMEMBERS key",
    "LRANGE key 0 -1",
    "ZRANGE key 0 -1 WITHSCORES",
    "ZSCAN key 0",
    "XINFO STREAM key FULL COUNT 0",
    "MEMORY USAGE key",
    "OBJECT ENCODING key",
];

/// A read can get a tick learned, and with a tiny history that can cost another replica its state.
/// Catching up can also outlast a tiny request timeout.
fn once_loaded(world: &mut World, node: usize, reads: &[Command]) -> Vec<Reply> {
    let limit = world.now + PATIENCE;
    loop {
        let replies = world.exchange(node, reads.iter()).replies;
        if replies.iter().all(|it| !matches!(it.error_code(), Some("LOADING" | "CLUSTERDOWN"))) {
            return replies;
        } else if world.now > limit {
            violated(Check::Progress, format!("replica {node} keeps loading"));
        }
        world.run_for(10 * MS);
    }
}

/// The reads, each with its reply.
fn read_all(world: &mut World, node: usize) -> Vec<(Command, Reply)> {
    let mut reads = Vec::new();
    for db in [0, 1, 5, 9] {
        let select = command(&format!("SELECT {db}"));
        let listing = once_loaded(world, node, &[select.clone(), command("KEYS *")]);
        let fail = || violated(Check::Progress, format!("replica {node} lists {:?}", listing[1]));
        let mut keys: Vec<_> =
            listing[1].as_array().unwrap_or_else(fail).iter().filter_map(Reply::as_bytes).collect();
        keys.sort_unstable();
        reads.push(select);
        for (key, read) in keys.iter().flat_map(|key| READS.iter().map(move |read| (key, read))) {
            reads.push(
                read.split(' ')
                    .map(|it| if it == "key" { key.to_vec() } else { it.into() })
                    .collect(),
            );
        }
    }
    let replies = once_loaded(world, node, &reads);
    reads.into_iter().zip(replies).collect()
}

fn require_same(a: &[(Command, Reply)], b: &[(Command, Reply)], what: &str) {
    if a != b {
        violated(
            Check::Agreement,
            format!("{what} differs: {:?}", a.iter().zip(b).find(|(a, b)| a != b)),
        );
    }
}

fn back_up(world: &mut World) -> Vec<u8> {
    let mut file = BackupWriter::new(Vec::new(), 7);
    let node = world.members()[0];
    for shard in 0..world.shards() {
        let chunks =
            (0..).map(|index| world.call(node, &format!("larsm.export {shard} 7 {index}")));
        for chunk in chunks.map_while(|it| it.as_bytes().map(<[u8]>::to_vec)) {
            file.chunk(&chunk).expect("it is in memory");
        }
    }
    file.finish().expect("it is in memory")
}

pub fn check(world: &mut World) {
    let first = read_all(world, world.members()[0]);
    for node in world.members().into_iter().skip(1) {
        require_same(&first, &read_all(world, node), &format!("replica {node}"));
    }
    world.await_rest();
    let (file, shards) = (back_up(world), world.random.usize(1..=3));
    let mut other = World::new(Plan { shards, ..Plan::healthy(1, world.random.bool()) });
    let mut stores: Vec<_> = (0..shards).map(|_| Some(new_store(1))).collect();
    let seed = read_backup(&*file, &mut stores).unwrap_or_else(|it| violated(Check::Storage, it));
    other.nodes[0].restored = Some((stores, seed));
    // Before every deadline, so that nothing more expires there.
    other.set_clock(0, -1_000_000);
    other.await_service();
    require_same(&first, &read_all(&mut other, 0), "the restored cluster");
}
