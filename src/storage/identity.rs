//! Whose a data directory is, and the cluster as it was when the directory was made.

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use super::manifest::Owner;
use super::{FORMAT, ReadError};
use crate::lattice::{Era, ReplicaIndex, ShardId};
use crate::membership::{Folder, Member, ReplicaId, Shape};
use crate::replica::Seat;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    cluster_name: String,
    members: Vec<u32>,
    replica: u32,
    shards: u16,
}

impl Identity {
    pub fn new(cluster_name: String, members: Vec<u32>, replica: u32, shards: u16) -> Self {
        Self { format: FORMAT, cluster_name, members, replica, shards }
    }

    pub fn replica(&self) -> ReplicaId {
        ReplicaId(self.replica)
    }

    pub fn seat(&self) -> Seat {
        let me = self.members.iter().take_while(|&&id| id != self.replica).count();
        Seat { era: Era::FIRST, replicas: self.members.len(), me: ReplicaIndex(me as u8) }
    }

    /// It keeps no addresses, so those are taken from `configured`.
    pub fn shape(&self, configured: &Shape) -> Shape {
        let member = |id| {
            let known = configured.members.iter().find(|it| it.id == id).cloned();
            known.unwrap_or(Member { id, peer: String::new() })
        };
        let members = self.members.iter().copied().map(ReplicaId).map(member).collect();
        Shape { shards: self.shards, members }
    }

    pub fn owner(&self, folder: Folder, shard: ShardId) -> Owner {
        let numbers = [shard.0.into(), self.shards.into(), self.replica]
            .into_iter()
            .chain(self.members.iter().copied());
        let bytes: Vec<u8> =
            numbers.flat_map(u32::to_le_bytes).chain(self.cluster_name.bytes()).collect();
        Owner(xxhash_rust::xxh3::xxh3_64_with_seed(&bytes, folder.0.into()))
    }

    /// Takes the members and the shard count of `stored`, if that is this replica's, and returns the
    /// format that it has.
    pub(super) fn adopt(&mut self, stored: toml::Table) -> anyhow::Result<u32> {
        let format = stored.get("format").and_then(toml::Value::as_integer);
        ReadError::require_format(format.unwrap_or_default() as u32)?;
        let Self { format, cluster_name, members, replica, shards } = stored.try_into()?;
        ensure!(
            cluster_name == self.cluster_name,
            "it belongs to cluster {cluster_name:?}, not {:?}",
            self.cluster_name
        );
        ensure!(replica == self.replica, "it belongs to replica {replica}, not {}", self.replica);
        (self.members, self.shards) = (members, shards);
        let shape = self.shape(&Shape { shards, members: Vec::new() });
        ensure!(shape.is_sound() && shape.has(self.replica()), "its identity makes no sense");
        Ok(format)
    }
}
