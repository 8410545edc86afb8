//! Starting a replica.

use std::fmt;
use std::path::PathBuf;

use super::handle::{Error, Factory, Handle};
use crate::config::{Config, Durability, canonical_address};
use crate::replica::StateMachine;
use crate::runtime::Startup;

const DEFAULT_MAX_IN_FLIGHT: usize = 10_000;

/// Starts one replica of a state machine in this process. The [crate] page has an example.
#[must_use = "nothing runs until `start` is called"]
pub struct Builder<M> {
    config: Config,
    id: u32,
    join: Option<String>,
    factory: Factory<M>,
    max_in_flight: usize,
}

impl<M: StateMachine> Builder<M> {
    /// Describes the replica that has this `id` in `config`.
    ///
    /// `new_machine` must return the same empty state every time, on every replica. It is called
    /// for each shard, and again whenever a shard is rebuilt from a snapshot.
    pub fn new(
        config: Config,
        id: u32,
        new_machine: impl Fn() -> M + Send + Sync + 'static,
    ) -> Self {
        let factory = Factory(Box::new(new_machine));
        Self { config, id, join: None, factory, max_in_flight: DEFAULT_MAX_IN_FLIGHT }
    }

    /// Keeps the log and snapshots here instead of in the config's `data_dir`, creating the
    /// directory if need be. It is not used with `durability = "memory"`.
    pub fn data_dir(mut self, path: impl Into<PathBuf>) -> Self {
        self.config.data_dir = Some(path.into());
        self
    }

    /// How many operations may be under way at once, over all clones of the handle. Any more fail
    /// with [`Failure::Busy`](crate::Failure::Busy). The default is 10,000.
    pub fn max_in_flight(mut self, operations: usize) -> Self {
        self.max_in_flight = operations;
        self
    }

    /// For a new replica whose config lists no present member: the peer address of one. The replica
    /// then founds no cluster, and waits for [`reconfigure`](crate::reconfigure) to add it.
    pub fn join(mut self, member: impl Into<String>) -> Self {
        self.join = Some(member.into());
        self
    }

    /// Starts the replica's threads, and blocks until they have loaded what is on disk.
    ///
    /// It does not wait for the other replicas; [`Handle::wait_until_serving`] does.
    ///
    /// # Errors
    ///
    /// If the config lacks the id, the peer address or the data directory cannot be used, or the
    /// config demands io_uring and the host does not allow it.
    pub fn start(self) -> Result<Handle<M>, Error> {
        if self.max_in_flight == 0 {
            return Err(Error::new("`max_in_flight` must be at least 1"));
        }
        if self.config.durability == Durability::Fsync && self.config.data_dir.is_none() {
            return Err(Error::new(
                "durability is \"fsync\", which needs `data_dir` in the config or `Builder::data_dir`",
            ));
        }
        let join = self.join.as_deref().map(canonical_address).transpose();
        let join =
            join.map_err(|complaint| Error::new(format!("the address to join {complaint}")))?;
        let startup = Startup::begin(self.config, (self.id, join), self.factory, |_, _| {});
        let server = startup.and_then(Startup::finish).map_err(Error::new)?;
        Ok(Handle::new(server, self.max_in_flight))
    }
}

impl<M> fmt::Debug for Builder<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("id", &self.id).finish_non_exhaustive()
    }
}
