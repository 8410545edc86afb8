//! What a cluster consists of.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::lattice::{Era, MAX_REPLICAS, MAX_SHARDS, ReplicaIndex};

/// A host name and a port.
const MAX_ADDRESS_BYTES: usize = 300;
/// Those that peers remember of one member can differ.
pub(super) const MAX_LIVES: usize = 4 * MAX_REPLICAS;

/// As the config gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ReplicaId(pub u32);

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// "replica 1", or "replicas 1, 2 and 3".
pub fn listed(ids: impl IntoIterator<Item = ReplicaId>) -> String {
    match &ids.into_iter().map(|it| it.to_string()).collect::<Vec<_>>()[..] {
        [] => "no replica".to_owned(),
        [only] => format!("replica {only}"),
        [others @ .., last] => format!("replicas {} and {last}", others.join(", ")),
    }
}

/// Drawn at random for each data directory, or without one for each process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Life(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: ReplicaId,
    /// Where its peers call it. Empty if that is not known.
    pub peer: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub shards: u16,
    /// By rising id.
    pub members: Vec<Member>,
}

impl Shape {
    pub fn ids(&self) -> impl Iterator<Item = ReplicaId> + Clone {
        self.members.iter().map(|it| it.id)
    }

    pub fn index_of(&self, id: ReplicaId) -> Option<ReplicaIndex> {
        self.ids().position(|it| it == id).map(|it| ReplicaIndex(it as u8))
    }

    pub fn has(&self, id: ReplicaId) -> bool {
        self.index_of(id).is_some()
    }

    /// Its members that `other` lacks.
    pub fn beyond<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = ReplicaId> + Clone {
        self.ids().filter(|&id| !other.has(id))
    }

    /// Addresses do not count: a replica can move without a change to the others.
    pub fn matches(&self, other: &Self) -> bool {
        self.shards == other.shards && self.ids().eq(other.ids())
    }

    pub fn has_majority(&self, counts: impl Fn(ReplicaId) -> bool) -> bool {
        self.ids().filter(|&id| counts(id)).count() > self.members.len() / 2
    }

    /// The descriptors that a member's links, logs and handshakes may need.
    pub fn files(&self) -> usize {
        usize::from(self.shards) * (6 + 3 * self.members.len())
    }

    pub fn is_sound(&self) -> bool {
        let is_address = |it: &str| {
            it.len() <= MAX_ADDRESS_BYTES && it.bytes().all(|byte| byte.is_ascii_graphic())
        };
        (1..=MAX_SHARDS).contains(&self.shards)
            && (1..=MAX_REPLICAS).contains(&self.members.len())
            && self.ids().is_sorted_by(|a, b| a < b)
            && self.members.iter().all(|it| is_address(&it.peer))
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.shards == 1 { "" } else { "s" };
        write!(f, "{} with {} shard{plural}", listed(self.ids()), self.shards)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub era: Era,
    pub shape: Shape,
    /// Lives that had begun before this era did. Such a one knows whether it has voted in it.
    pub heirs: Vec<(ReplicaId, Life)>,
    /// The era in which each member was added, for those that were. An id can be used again.
    pub added: Vec<(ReplicaId, Era)>,
}

impl Roster {
    pub fn first(shape: Shape) -> Self {
        Self { era: Era::FIRST, shape, heirs: Vec::new(), added: Vec::new() }
    }

    pub(super) fn followed_by(&self, shape: Shape, heirs: Vec<(ReplicaId, Life)>) -> Self {
        let (era, kept) = (self.era.next(), self.added.iter().filter(|it| shape.has(it.0)));
        let added = kept.copied().chain(shape.beyond(&self.shape).map(|id| (id, era))).collect();
        Self { era, shape, heirs, added }
    }

    /// Whether it has a place for the replica that was a member with this id in that era.
    pub(super) fn keeps(&self, id: ReplicaId, era: Era) -> bool {
        self.shape.has(id) && !self.added.iter().any(|it| it.0 == id && it.1 > era)
    }

    pub fn is_sound(&self) -> bool {
        self.shape.is_sound() && self.heirs.len() <= MAX_LIVES && self.added.len() <= MAX_REPLICAS
    }
}
