//! What is known of each peer, and whether it is owed a status.

use std::ops::{Index, IndexMut};

use super::barrier::BarrierId;
use super::batch::Level;
use super::settings::{SILENCE_MS, Settings};
use crate::lattice::{ReplicaIndex, ReplicaSet, Seq};

/// Gathering more than this for one write saves nothing.
const GATHERED_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Peer {
    pub linked: bool,
    /// When anything last came from it, when a status did, and when part of a large frame did.
    pub heard_ms: u64,
    pub status_ms: u64,
    pub bulk_ms: Option<u64>,
    /// As last seen in a fetch or a transfer.
    pub round_trip_ms: u64,
    pub voting: bool,
    pub foreign: bool,
    /// Whether we have caught up with it since the link was made.
    pub was_in_step: bool,
    /// The highest that it knows, once it has said so.
    pub level: Level,
    pub seq: Seq,
    pub stored_seq: Seq,
    /// The highest sequence that it knows to have begun, from us or by itself.
    pub told_seq: Seq,
    pub status_is_due: bool,
    /// A cut has become final, which matters at once only to its clients.
    pub news_is_due: bool,
    /// When it last asked for a barrier, or sent a batch of its own. It may propose without either.
    pub asked_ms: u64,
    /// The counter of our next batch to send it, and the size of those from there on.
    pub pushed: u64,
    pub unsent_bytes: usize,
    pub barrier_to_answer: BarrierId,
}

impl Peer {
    /// Whether nobody waits for it to hear what is agreed, so that it can hear of much at once.
    pub fn is_bystander(&self, settings: &Settings, now_ms: u64) -> bool {
        now_ms >= self.asked_ms + settings.bystander_ms && self.unsent_bytes < GATHERED_BYTES
    }
}

/// One `T` for each member, and then for each guest. Our own is there only to keep the indexes plain.
pub struct ByReplica<T>(Vec<T>);

impl<T: Default> ByReplica<T> {
    pub fn new(settings: &Settings) -> Self {
        Self((0..settings.replicas).map(|_| T::default()).collect())
    }

    pub fn make_room_for(&mut self, guest: ReplicaIndex) {
        self.0.resize_with(self.0.len().max(guest.get() + 1), T::default);
    }
}

impl<T> ByReplica<T> {
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut()
    }

    pub fn those(&self, holds: impl Fn(&T) -> bool) -> ReplicaSet {
        ReplicaSet::all(self.0.len()).iter().filter(|&it| holds(&self[it])).collect()
    }
}

impl<T> Index<ReplicaIndex> for ByReplica<T> {
    type Output = T;

    #[inline]
    fn index(&self, replica: ReplicaIndex) -> &T {
        &self.0[replica.get()]
    }
}

impl<T> IndexMut<ReplicaIndex> for ByReplica<T> {
    #[inline]
    fn index_mut(&mut self, replica: ReplicaIndex) -> &mut T {
        &mut self.0[replica.get()]
    }
}

pub type Peers = ByReplica<Peer>;

impl Peers {
    /// The voters that we have heard from lately. This replica is not among them.
    pub fn heard(&self, now_ms: u64) -> ReplicaSet {
        self.those(|it| it.linked && it.voting && now_ms < it.heard_ms + SILENCE_MS)
    }

    #[inline]
    pub fn linked_from(&self, first: usize) -> ReplicaSet {
        (first..self.0.len())
            .filter(|&it| self.0[it].linked)
            .map(|it| ReplicaIndex(it as u8))
            .collect()
    }

    /// The voters that we have heard from lately, and have caught up with.
    pub fn in_step(&self, now_ms: u64) -> ReplicaSet {
        self.heard(now_ms).without(self.those(|it| !it.was_in_step))
    }

    pub fn owe_all_a_status(&mut self) {
        self.iter_mut().for_each(|peer| peer.status_is_due = true);
    }
}
