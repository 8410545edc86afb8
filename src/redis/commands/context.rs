//! What commands know of their connection, and of the replica that it is to.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;

use crate::base::bytes::is_same;
use crate::config::{Limits, Secret};
use crate::redis::keyspace::{Db, Version};
use crate::redis::lobby::{Card, Details, Lobby, Subscriptions};
use crate::redis::resp::{Args, Protocol, Span};

/// The version whose replies larsm gives. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.0.0";

pub struct Client {
    pub card: Arc<Card>,
    pub last_command: &'static str,
    pub preferences: Preferences,
    pub authenticated: bool,
    pub closing: bool,
    /// Present after MULTI.
    pub queue: Option<Queue>,
    pub watch: Watch,
    pub subscriptions: Option<Box<Subscriptions>>,
    /// Hashes of the latest scripts that it has sent to every shard.
    pub spread_scripts: VecDeque<u64>,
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

impl Queue {
    pub fn push(&mut self, args: Args<'_>) {
        for arg in args.iter() {
            self.spans.push(Span::new(self.bytes.len(), arg.len()));
            self.bytes.extend_from_slice(arg);
        }
        self.ends.push(self.spans.len());
    }

    pub fn commands(&self) -> impl Iterator<Item = Args<'_>> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts
            .zip(&self.ends)
            .map(|(&start, &end)| Args { bytes: &self.bytes, spans: &self.spans[start..end] })
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.spans)
    }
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
    pub fn new(card: Arc<Card>, authenticated: bool) -> Self {
        let (preferences, watch, spread_scripts) = Default::default();
        Self {
            card,
            last_command: "",
            preferences,
            authenticated,
            closing: false,
            queue: None,
            watch,
            subscriptions: None,
            spread_scripts,
        }
    }

    /// In RESP2, a subscriber could not tell a reply from a message.
    #[inline]
    pub fn hears_only_pushes(&self) -> bool {
        self.subscriptions.is_some() && self.preferences.protocol == Protocol::Resp2
    }

    /// Lets other connections see it as it is now. `more` adds what only its session knows.
    #[inline]
    pub fn update_card(&self, now: Duration, more: impl FnOnce(&mut Details)) {
        let (mut details, Preferences { name, protocol, db }) =
            (self.card.details(), &self.preferences);
        if !is_same(&details.name, name) {
            details.name.clone_from(name);
        }
        (details.active, details.db, details.protocol) = (now, *db, *protocol);
        details.last_command = self.last_command;
        details.subscriptions = self.subscriptions.as_ref().map_or([0; 3], |it| it.counts());
        details.queued = self.queue.as_ref().map(|it| it.ends.len());
        more(&mut details);
    }
}

/// What a connection needs to know of the replica that it talks for.
pub trait Host {
    fn shards(&self) -> u16;
    fn replicas(&self) -> usize;
    fn lobby(&self) -> &Lobby;
    /// It never goes back.
    fn uptime(&self) -> Duration;
    fn unix_time(&self) -> Duration;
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
