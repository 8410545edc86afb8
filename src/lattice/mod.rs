//! What replicas agree on: join-semilattices, and the lattice of command sets.

mod command_set;
mod ids;
mod shard;

use std::collections::BTreeSet;

pub use command_set::{CommandSet, SetView, Word};
pub use ids::{
    CommandId, Era, Incarnation, MAX_REPLICAS, Origin, ReplicaIndex, ReplicaSet, Seq, Stamp,
};
pub use shard::{MAX_SHARDS, SLOTS, ShardId, slot_of};

/// A join-semilattice: values that merge, with the same result in any order and any number of times.
pub trait Lattice: Clone + PartialEq {
    /// Raises `self` to the least value that is above both.
    fn join(&mut self, other: &Self);

    /// Whether joining `other` would change nothing.
    fn contains(&self, other: &Self) -> bool {
        let mut joined = self.clone();
        joined.join(other);
        joined == *self
    }
}

/// Sets join by union.
impl<T: Ord + Clone> Lattice for BTreeSet<T> {
    fn join(&mut self, other: &Self) {
        self.extend(other.iter().cloned());
    }

    fn contains(&self, other: &Self) -> bool {
        self.is_superset(other)
    }
}

/// A borrowed value of the lattice `L`, which may still be lying in a received frame.
pub trait Operand<L>: Copy {
    fn is_above(self, value: &L) -> bool;
    fn is(self, value: &L) -> bool;
    fn join_into(self, value: &mut L);
    fn copy_into(self, value: &mut L);
}

impl<L: Lattice> Operand<L> for &L {
    fn is_above(self, value: &L) -> bool {
        self.contains(value)
    }

    fn is(self, value: &L) -> bool {
        self == value
    }

    fn join_into(self, value: &mut L) {
        value.join(self);
    }

    fn copy_into(self, value: &mut L) {
        value.clone_from(self);
    }
}
