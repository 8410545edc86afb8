//! A replica's place in an era, and how it comes to take it.

use serde::{Deserialize, Serialize};

use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::{Era, MAX_REPLICAS, ReplicaIndex};

/// Tells a cluster from any other, through all its eras.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lineage(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seat {
    pub era: Era,
    pub replicas: usize,
    /// For a *guest*, which follows the members without a vote, the index after theirs.
    pub me: ReplicaIndex,
}

impl Seat {
    pub fn is_guest(self) -> bool {
        self.me.get() >= self.replicas
    }

    pub(super) fn put(self, out: &mut Vec<u8>) {
        out.put_u32(self.era.0);
        out.extend([self.replicas as u8, self.me.0]);
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (era, [replicas, me]) = (Era(reader.u32()?), reader.array()?);
        let seat = Self { era, replicas: replicas.into(), me: ReplicaIndex(me) };
        let is_sound = (1..=MAX_REPLICAS).contains(&seat.replicas) && me <= replicas;
        is_sound.then_some(seat).ok_or(Malformed)
    }
}

/// What a member that has no state of its era may assume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// Nothing: the cluster may not exist yet.
    Founder,
    /// It has never voted in this era, so any state of it will do.
    Heir(Lineage),
    /// It may have voted and forgotten, and must recover.
    Latecomer,
}
