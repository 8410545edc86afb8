//! What a replica runs, beyond the protocol.

use super::stats::DataSize;
use crate::lattice::ShardId;
use crate::membership::Folder;
use crate::replica::StateMachine;

pub trait Service: Send + Sync + Sized + 'static {
    type Machine: StateMachine;
    /// What the machines of one shard count have in common.
    type Ground: Send + Sync;

    fn lay_ground(&self, folder: Folder, shards: u16) -> Self::Ground;

    fn new_machine(&self, shard: ShardId, ground: &Self::Ground) -> Self::Machine;

    /// What a backup holds for these shards, and the seed that names it.
    fn restored(
        &self,
        _shards: &[ShardId],
        _ground: &Self::Ground,
    ) -> anyhow::Result<Option<(u64, Vec<Self::Machine>)>> {
        Ok(None)
    }

    fn measure(_machine: &Self::Machine) -> DataSize {
        DataSize::default()
    }
}
