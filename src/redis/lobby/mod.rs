//! What the connections of one replica share, and no other replica sees.

mod directory;
mod slow_log;
mod subscriptions;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

pub use directory::{Card, ClientId, Details, Directory, Signal};
pub use slow_log::SlowLog;
pub use subscriptions::Subscriptions;

use super::keyspace::audience::Audiences;
use crate::membership::Folder;

/// There is one for each shard count that the replica has had. Only their audiences differ.
pub struct Lobby {
    pub folder: Folder,
    pub audiences: Audiences,
    pub clients: Directory,
    pub slow_log: Arc<SlowLog>,
    /// What counts against `max_subscriptions`.
    subscriptions: Arc<AtomicUsize>,
}

impl Lobby {
    pub fn new(shards: u16) -> Arc<Self> {
        let (folder, clients, slow_log, subscriptions) = Default::default();
        let audiences = Audiences::new(shards);
        Arc::new(Self { folder, audiences, clients, slow_log, subscriptions })
    }

    pub fn resharded(&self, folder: Folder, shards: u16) -> Arc<Self> {
        Arc::new(Self {
            folder,
            audiences: Audiences::new(shards),
            clients: self.clients.clone(),
            slow_log: Arc::clone(&self.slow_log),
            subscriptions: Arc::clone(&self.subscriptions),
        })
    }

    pub fn new_subscriber(&self, max_buffer: usize) -> Box<Subscriptions> {
        Box::new(Subscriptions::new(&self.audiences, &self.subscriptions, max_buffer))
    }

    pub fn blocked_clients(&self) -> usize {
        self.audiences.iter().map(|it| it.waiting.clients()).sum()
    }

    pub fn blocked_keys(&self) -> usize {
        self.audiences.iter().map(|it| it.waiting.keys()).sum()
    }
}
