//! What commands know of their connection, and of the replica that it is to.

use hashbrown::HashMap;

use crate::config::{Limits, Secret};
use crate::redis::keyspace::{Db, Version};
use crate::redis::resp::{Protocol, Span};

/// The version whose replies larsm gives. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.0.0";

pub struct Client {
    pub(super) id: u64,
    pub preferences: Preferences,
    pub authenticated: bool,
    pub closing: bool,
    /// Present after MULTI.
    pub queue: Option<Queue>,
    pub watch: Watch,
}

/// What a command in a transaction can change of its connection.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Preferences {
    pub(super) name: Vec<u8>,
    pub protocol: Protocol,
    pub db: Db,
}

#[derive(Default)]
pub struct Queue {
    pub bytes: Vec<u8>,
    pub spans: Vec<Span>,
    /// Where each command's spans end.
    pub ends: Vec<usize>,
    /// A command was turned away, so none will run.
    pub is_spoilt: bool,
}

#[derive(Default)]
pub struct Watch {
    pub keys: Vec<(Db, Vec<u8>)>,
    pub key_bytes: usize,
    /// For the first so many keys.
    pub versions: Vec<Version>,
    /// The first version of each, for the commands that name one before EXEC.
    pub by_key: HashMap<(Db, Vec<u8>), Version>,
    /// A key was seen to change. Or a WATCH failed, and an EXEC on its way must not run unguarded.
    pub has_failed: bool,
}

impl Watch {
    /// For the keys that had none yet.
    pub fn take_versions(&mut self, versions: Vec<Version>) {
        for (key, &version) in self.keys.iter().skip(self.versions.len()).zip(&versions) {
            self.by_key.entry(key.clone()).or_insert(version);
        }
        self.versions.extend(versions);
    }
}

impl Client {
    pub fn new(id: u64, authenticated: bool) -> Self {
        let (preferences, watch) = Default::default();
        Self { id, preferences, authenticated, closing: false, queue: None, watch }
    }
}

/// What a connection needs to know of the replica that it talks for.
pub trait Host {
    fn shards(&self) -> u16;
    fn limits(&self) -> &Limits;
    fn password(&self) -> Option<&Secret>;
    fn is_read_only(&self) -> bool;
    fn is_out_of_memory(&self) -> bool;
    fn is_out_of_disk(&self) -> bool;
    fn can_log_deletes(&self) -> bool {
        true
    }
    /// Why operations fail with `LOADING`, and what to do about it.
    fn loading_reason(&self) -> &'static str;
    /// Sections of INFO, by title.
    fn info(&self) -> Vec<(&'static str, String)>;
    fn settings(&self) -> Vec<(&'static str, String)>;
    /// The replicas that are serving now, in order of id.
    fn nodes(&self) -> Vec<Node>;
}

pub struct Node {
    pub id: u32,
    pub host: String,
    pub port: u16,
    pub is_me: bool,
}
