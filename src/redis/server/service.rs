//! The key-value store as a service for the runtime.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Context;

use crate::config::{Config, secrets};
use crate::lattice::ShardId;
use crate::membership::Folder;
use crate::redis::commands::new_store;
use crate::redis::keyspace::{Census, Db, Store, read_backup};
use crate::redis::lobby::Lobby;
use crate::replica::{MachineFactory, StateMachine};
use crate::runtime::{DataSize, Portion, Seeder, Service};

pub struct Redis {
    pub hash_seed: u64,
    /// A backup for a replica without a disk to start from.
    pub restore: Option<PathBuf>,
    pub read_only: bool,
    pub max_clients: usize,
    /// Has what the lobbies of all shard counts share.
    pub first_lobby: Arc<Lobby>,
}

impl Redis {
    pub fn new(config: &Config) -> Self {
        // Clients cannot pick colliding keys without knowing the cluster's secret.
        let secret =
            config.cluster_secret.as_ref().map(|secret| secrets::prove(secret, b"hash seed"));
        let hash_seed = xxhash_rust::xxh3::xxh3_64(&secret.unwrap_or_default());
        Self {
            hash_seed,
            restore: None,
            read_only: false,
            max_clients: config.max_clients,
            first_lobby: Lobby::new(config.shards),
        }
    }

    fn load_backup(
        &self,
        path: &Path,
        shards: &[ShardId],
        lobby: &Arc<Lobby>,
    ) -> anyhow::Result<(u64, Vec<Store>)> {
        let all = (0..lobby.audiences.shards()).map(ShardId);
        let mut stores: Vec<_> = all
            .map(|shard| shards.contains(&shard).then(|| self.new_machine(shard, lobby)))
            .collect();
        let seed =
            File::open(path).map_err(Into::into).and_then(|file| read_backup(file, &mut stores));
        let seed =
            seed.with_context(|| format!("cannot read {} as a larsm backup", path.display()))?;
        Ok((seed, stores.into_iter().flatten().collect()))
    }
}

impl Service for Redis {
    type Machine = Store;
    type Ground = Arc<Lobby>;

    fn lay_ground(&self, folder: Folder, shards: u16) -> Arc<Lobby> {
        self.first_lobby.resharded(folder, shards)
    }

    fn new_machine(&self, shard: ShardId, lobby: &Arc<Lobby>) -> Store {
        new_store(self.hash_seed).placed(shard, &lobby.audiences)
    }

    fn restored(
        &self,
        shards: &[ShardId],
        lobby: &Arc<Lobby>,
    ) -> anyhow::Result<Option<(u64, Vec<Store>)>> {
        self.restore.as_ref().map(|path| self.load_backup(path, shards, lobby)).transpose()
    }

    fn measure(store: &Store) -> DataSize {
        let Census { keys, tombstones, bytes } = store.query(&());
        let mut portions = [Portion::default(); _];
        for (portion, table) in portions.iter_mut().zip(Db::all().map(|db| store.table(db))) {
            let (expiring, deadlines_ms) = table.deadlines();
            *portion = Portion { keys: table.live(), expiring, deadlines_ms };
        }
        DataSize { keys, tombstones, bytes, portions }
    }
}

/// Fills an empty data directory from a backup, and returns the number of keys.
pub fn restore(config: &Config, id: u32, data_dir: &Path, backup: &Path) -> anyhow::Result<usize> {
    let (seeder, service) = (Seeder::new(config, id)?, Redis::new(config));
    let loaded = service.load_backup(
        backup,
        &Vec::from_iter((0..config.shards).map(ShardId)),
        &service.first_lobby,
    )?;
    let keys = loaded.1.iter().map(|store| store.query(&()).keys).sum();
    let factory: MachineFactory<_> = Rc::new(move || new_store(service.hash_seed));
    seeder.fill(data_dir, loaded, &factory).map(|()| keys)
}
