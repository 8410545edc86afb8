//! Where a replica stands in its cluster now, as its steward tells the executors.

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};

use super::dealing::Dealing;
use super::mail::Submission;
use super::mailbox::Mailbox;
use super::service::Service;
use super::stats::Seating;
use crate::lattice::ShardId;
use crate::membership::{Folder, Member, Record, ReplicaId, Shape};
use crate::replica::{Docket, Footing};

/// The shards of one shard count.
pub struct Layout<S: Service> {
    pub folder: Folder,
    pub ground: S::Ground,
    /// How many executors own some of them.
    pub executors: usize,
    pub(super) mailboxes: Vec<Mailbox<Submission<S::Machine>>>,
    pub(super) footings: Mutex<Vec<Footing>>,
    /// From the shards of the layout before.
    pub(super) dealing: Dealing,
    /// How many have yet to get their first files.
    pub(super) unbuilt: AtomicUsize,
    /// How many have yet to run. Until they do, they could not make way for another layout.
    pub(super) unstarted: AtomicUsize,
}

impl<S: Service> Layout<S> {
    pub(super) fn new(record: &Record, executors: usize, sources: u16, service: &S) -> Arc<Self> {
        let (folder, shards) = (record.folder, record.roster.shape.shards);
        Arc::new(Self {
            folder,
            ground: service.lay_ground(folder, shards),
            executors,
            mailboxes: (0..shards).map(|_| Mailbox::default()).collect(),
            footings: Mutex::new(vec![Footing::default(); shards.into()]),
            dealing: Dealing::new(sources, shards),
            unbuilt: AtomicUsize::new(shards.into()),
            unstarted: AtomicUsize::new(shards.into()),
        })
    }

    pub fn shards(&self) -> u16 {
        self.mailboxes.len() as u16
    }

    pub(super) fn executor_of(&self, shard: ShardId) -> usize {
        shard.get() % self.executors
    }

    pub(super) fn shards_of(&self, executor: usize) -> Vec<ShardId> {
        (0..self.shards()).map(ShardId).filter(|&it| self.executor_of(it) == executor).collect()
    }
}

pub struct Station<S: Service> {
    pub record: Record,
    pub layout: Arc<Layout<S>>,
    pub seating: Arc<Seating>,
    /// The shards of a new layout may not run until they all have files, and the record names those.
    pub(super) is_stored: bool,
    pub(super) outlook: Outlook,
}

/// What the steward makes of the change under way.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Outlook {
    pub goal: Option<Shape>,
    /// By shard.
    pub decrees: Vec<Option<Docket>>,
    /// The same replica may come again, with an older address.
    pub acquaintances: Vec<Member>,
    pub is_leaving: bool,
}

impl<S: Service> Station<S> {
    /// Whether a replica that is not a member may follow the shards.
    pub(super) fn invites(&self, guest: ReplicaId) -> bool {
        self.outlook.goal.as_ref().is_some_and(|goal| goal.has(guest))
    }
}

impl<S: Service> Clone for Station<S> {
    fn clone(&self) -> Self {
        Self {
            record: self.record.clone(),
            layout: Arc::clone(&self.layout),
            seating: Arc::clone(&self.seating),
            is_stored: self.is_stored,
            outlook: self.outlook.clone(),
        }
    }
}
