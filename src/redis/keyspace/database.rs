//! The sixteen databases, and the shards that hold them.

use crate::lattice::ShardId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Db(u8);

impl Db {
    pub const COUNT: usize = 16;
    /// The only one that is spread over the shards.
    pub const FIRST: Self = Self(0);

    pub fn new(number: impl TryInto<u8>) -> Option<Self> {
        number.try_into().ok().filter(|&it| usize::from(it) < Self::COUNT).map(Self)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    pub fn number(self) -> u8 {
        self.0
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }

    /// The shard that holds all of it, if one does.
    #[inline]
    pub fn shard(self, shards: u16) -> Option<ShardId> {
        (self != Self::FIRST || shards == 1).then(|| ShardId(u16::from(self.0) % shards))
    }

    #[inline]
    pub fn shard_of(self, key: &[u8], shards: u16) -> ShardId {
        if self == Self::FIRST {
            ShardId::of_key(key, shards)
        } else {
            ShardId(u16::from(self.0) % shards)
        }
    }
}
