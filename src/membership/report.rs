//! What stewards tell each other, and what an operator asks of them.

use serde::{Deserialize, Serialize};

use super::roster::{Life, MAX_LIVES, ReplicaId, Roster, Shape};
use crate::lattice::Era;
use crate::replica::{Condition, Docket, Lineage, Version};

/// The first shard's docket, as stewards read it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub version: Version,
    pub is_sealed: bool,
    pub goal: Option<Shape>,
    /// Present once the era has been handed over.
    pub heirs: Option<Vec<(ReplicaId, Life)>>,
}

impl Change {
    pub(super) fn of(docket: &Docket) -> Self {
        let (goal, heirs) = serde_json::from_slice(&docket.text).unwrap_or_default();
        let change = Self { version: docket.version, is_sealed: docket.is_sealed, goal, heirs };
        if change.is_sound() { change } else { Self { goal: None, heirs: None, ..change } }
    }

    /// A decree that puts it in place of the version that it was made from.
    pub(super) fn decree(&self) -> Docket {
        let text = serde_json::to_vec(&(&self.goal, &self.heirs)).unwrap_or_default();
        Docket { version: self.version.next(), is_sealed: self.is_sealed, text: text.into() }
    }

    fn is_sound(&self) -> bool {
        self.goal.as_ref().is_none_or(Shape::is_sound)
            && self.heirs.as_ref().is_none_or(|it| it.len() <= MAX_LIVES)
    }
}

/// What a replica could take on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Means {
    pub can_split: bool,
    /// How many new shards its disk has room for, beside the present ones.
    pub shards_on_disk: u16,
    /// What is left for [`Shape::files`].
    pub files: usize,
}

impl Means {
    pub const AMPLE: Self = Self { can_split: true, shards_on_disk: u16::MAX, files: usize::MAX };

    /// What keeps this replica from going from one shape to another. A member whose disk is full
    /// may stay, or the cluster could not move to larger ones.
    pub fn shortage(self, id: ReplicaId, from: &Shape, to: &Shape) -> Option<Shortage> {
        let reshards = to.shards != from.shards;
        if reshards && !self.can_split {
            Some(Shortage::Split)
        } else if reshards && self.shards_on_disk < to.shards
            || !from.has(id) && self.shards_on_disk == 0
        {
            Some(Shortage::Disk)
        } else {
            (to.files() > from.files().max(self.files)).then_some(Shortage::Files)
        }
    }
}

/// The hardest to mend comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortage {
    Split,
    Disk,
    Files,
}

/// It supersedes its sender's earlier ones.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub id: ReplicaId,
    pub life: Life,
    pub lineage: Option<Lineage>,
    /// The latest that it knows of.
    pub roster: Roster,
    /// The era that its shards are in, to which the next five belong.
    pub seated: Era,
    pub is_guest: bool,
    /// That of its least ready shard.
    pub condition: Condition,
    pub change: Change,
    /// The docket's version on its disk.
    pub stored: Version,
    /// Whether it hears a majority of members that have the state.
    pub has_majority: bool,
    pub lives: Vec<(ReplicaId, Life)>,
    pub means: Means,
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.roster.is_sound() && self.change.is_sound() && self.lives.len() <= MAX_LIVES
    }

    pub fn condition_in(&self, era: Era) -> Condition {
        if self.seated == era { self.condition } else { Condition::Behind }
    }
}

/// Each is for the docket as its sender saw it, and does nothing if that has moved on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub era: Era,
    pub version: Version,
    /// Absent to cancel the change under way.
    pub goal: Option<Shape>,
}
