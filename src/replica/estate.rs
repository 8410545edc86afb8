//! Dealing the state of sealed shards out to another number of them.

use super::turn::Standing;
use crate::lattice::{Era, ShardId};

/// The shards that a cluster is about to have. See [`split`](crate::StateMachine::split).
#[derive(Clone, Copy, Debug)]
pub struct Shards {
    pub(crate) count: u16,
    pub(crate) era: Era,
}

impl Shards {
    /// How many there are.
    pub fn count(self) -> usize {
        self.count.into()
    }

    /// The one that will get the operations on this key, counting from zero.
    pub fn of_key(self, key: &[u8]) -> usize {
        ShardId::of_key(key, self.count).get()
    }
}

/// The chunks of a [`split`](crate::StateMachine::split), each with the shard that it is for.
pub type Parts = Box<dyn Iterator<Item = (usize, Vec<u8>)>>;

/// What a sealed shard leaves.
pub struct Estate {
    pub standing: Standing,
    /// Absent if the machine has refused.
    pub parts: Option<Parts>,
}
