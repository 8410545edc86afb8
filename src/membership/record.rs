//! What a replica keeps of its cluster, beside its shards.

use serde::{Deserialize, Serialize};

use super::roster::{Life, MAX_LIVES, ReplicaId, Roster};
use crate::base::rules::Rule;
use crate::lattice::ReplicaIndex;
use crate::replica::{Arrival, Lineage, Seat};

/// Counts the shard counts that this replica has had. The shards of each have files of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Folder(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// A member by its own config.
    Founder,
    Heir,
    Latecomer,
    Guest,
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub id: ReplicaId,
    pub life: Life,
    /// Absent until it has been part of a cluster, or has heard from one.
    pub lineage: Option<Lineage>,
    pub roster: Roster,
    pub role: Role,
    pub folder: Folder,
    /// The lives of members and newcomers as last heard, for a handover that one of them sleeps through.
    pub lives: Vec<(ReplicaId, Life)>,
}

impl Record {
    pub fn new(id: ReplicaId, life: Life, roster: Roster, role: Role) -> Self {
        Self { id, life, lineage: None, roster, role, folder: Folder::default(), lives: Vec::new() }
    }

    pub fn is_sound(&self) -> bool {
        self.roster.is_sound()
            && self.lives.len() <= MAX_LIVES
            && (self.is_guest() || self.roster.shape.has(self.id))
    }

    pub fn is_guest(&self) -> bool {
        self.role == Role::Guest
    }

    pub fn seat(&self) -> Seat {
        let Roster { era, shape, .. } = &self.roster;
        let (replicas, me) = (shape.members.len(), shape.index_of(self.id));
        let me = me.filter(|_| !self.is_guest()).unwrap_or(ReplicaIndex(replicas as u8));
        Seat { era: *era, replicas, me }
    }

    pub fn arrival(&self) -> Arrival {
        match (self.role, self.lineage) {
            (Role::Founder, _) => Arrival::Founder,
            (Role::Heir, Some(lineage)) => Arrival::Heir(lineage),
            _ => Arrival::Latecomer,
        }
    }

    /// Whether shards that run under `other` could go on as they are under this one.
    pub fn seats_alike(&self, other: &Self) -> bool {
        (self.folder, self.seat(), self.role) == (other.folder, other.seat(), other.role)
            && self.roster.shape.matches(&other.roster.shape)
    }

    pub(super) fn role_in(&self, roster: &Roster) -> Role {
        if !roster.shape.has(self.id) {
            Role::Guest
        } else if roster.heirs.contains(&(self.id, self.life))
            || !roster.heirs.is_empty() && !Rule::HeirIsNamed.holds()
        {
            Role::Heir
        } else {
            Role::Latecomer
        }
    }

    pub(super) fn take_up(&mut self, roster: Roster) {
        self.folder.0 += u32::from(roster.shape.shards != self.roster.shape.shards);
        (self.role, self.lives) = (self.role_in(&roster), roster.heirs.clone());
        self.roster = roster;
    }

    pub(super) fn remember(&mut self, id: ReplicaId, life: Life) {
        let known = self.lives.iter().filter(|it| it.0 == id);
        if !known.eq([&(id, life)]) {
            self.lives.retain(|it| it.0 != id);
            self.lives.insert(0, (id, life));
            self.lives.truncate(MAX_LIVES);
        }
    }
}
