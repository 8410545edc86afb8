//! Filling an empty data directory with the shards of a backup, while no replica runs on it.

use std::path::Path;
use std::rc::Rc;

use super::disk::{self, Workers};
use super::driver::Chosen;
use super::opening;
use super::tenancy::{entropy, identity};
use crate::config::Config;
use crate::lattice::ShardId;
use crate::membership::Folder;
use crate::replica::{MachineFactory, Replica, Settings, StateMachine};
use crate::storage::{DataDir, Identity};

pub struct Seeder {
    settings: Settings,
    identity: Identity,
    io: Chosen,
}

impl Seeder {
    /// Apart from `fill`, so that a wrong id or host is found before a large backup is read.
    pub fn new(config: &Config, id: u32) -> anyhow::Result<Self> {
        config.index_of(id)?;
        let identity = identity(config, id);
        let settings = opening::settings(config, identity.seat());
        Ok(Self { settings, identity, io: Chosen::for_host(config.io, 1)? })
    }

    /// `machines` has one for each shard, and `seed` names the backup that they are from.
    pub fn fill<M: StateMachine>(
        self,
        data_dir: &Path,
        (seed, machines): (u64, Vec<M>),
        factory: &MachineFactory<M>,
    ) -> anyhow::Result<()> {
        let Self { settings, identity, io } = self;
        let dir = DataDir::open_for_restore(data_dir, identity)?;
        let workers = Workers::start(io.driver())?;
        io.event_loop(None)?.run(async {
            for (machine, shard) in machines.into_iter().zip((0..).map(ShardId)) {
                let mut machine = Some(machine);
                let seeded = || {
                    let blank = Replica::<_, ()>::blank(settings, Rc::clone(factory), entropy());
                    machine.take().into_iter().fold(blank, |blank, it| blank.seeded(it, seed))
                };
                disk::open_shard(&dir, (Folder::default(), shard), false, &workers, seeded).await?;
            }
            anyhow::Ok(())
        })?;
        drop(workers);
        dir.mark_complete()
    }
}
