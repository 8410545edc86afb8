//! Names for replicas, commands and moments.

use serde::{Deserialize, Serialize};

use crate::base::codec::{Malformed, Put, Reader};

pub const MAX_REPLICAS: usize = 9;

/// A replica's position in the cluster's list of members, which is sorted by id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplicaIndex(pub u8);

impl ReplicaIndex {
    pub fn get(self) -> usize {
        usize::from(self.0)
    }
}

/// A set of up to 128 replicas.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ReplicaSet(u128);

impl ReplicaSet {
    pub const EMPTY: Self = Self(0);
    pub const CAPACITY: usize = 128;

    /// The first `count` replicas.
    pub fn all(count: usize) -> Self {
        Self(u128::MAX.unbounded_shr(Self::CAPACITY.saturating_sub(count) as u32))
    }

    pub fn of(replica: ReplicaIndex) -> Self {
        Self(1u128.unbounded_shl(replica.0.into()))
    }

    pub fn to_words(self) -> [u64; 2] {
        [self.0 as u64, (self.0 >> 64) as u64]
    }

    pub fn from_words([low, high]: [u64; 2]) -> Self {
        Self(u128::from(high) << 64 | u128::from(low))
    }

    pub fn insert(&mut self, replica: ReplicaIndex) {
        self.0 |= Self::of(replica).0;
    }

    /// Whether it was there.
    pub fn remove(&mut self, replica: ReplicaIndex) -> bool {
        let present = self.contains(replica);
        self.0 &= !Self::of(replica).0;
        present
    }

    pub fn contains(self, replica: ReplicaIndex) -> bool {
        self.0 & Self::of(replica).0 != 0
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn is_majority_of(self, replicas: usize) -> bool {
        self.len() > replicas / 2
    }

    pub fn iter(mut self) -> impl Iterator<Item = ReplicaIndex> {
        std::iter::from_fn(move || {
            let first = ReplicaIndex(self.0.trailing_zeros() as u8);
            self.remove(first).then_some(first)
        })
    }
}

impl FromIterator<ReplicaIndex> for ReplicaSet {
    fn from_iter<I: IntoIterator<Item = ReplicaIndex>>(replicas: I) -> Self {
        replicas.into_iter().map(Self::of).fold(Self::EMPTY, Self::with)
    }
}

/// One run of a replica: 36 bits of *life*, which grows when its state is lost, then 24 of *boot*,
/// which grows when it restarts with its state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Incarnation(u64);

impl Incarnation {
    const BITS: u32 = 60;
    const BOOT_BITS: u32 = 24;
    pub const FIRST: Self = Self(1 << Self::BOOT_BITS);

    pub fn from_bits(bits: u64) -> Self {
        Self(bits & ((1 << Self::BITS) - 1))
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    pub fn next_boot(self) -> Self {
        Self::from_bits(self.0 + 1)
    }

    pub fn next_life(self) -> Self {
        Self::from_bits(((self.0 >> Self::BOOT_BITS) + 1) << Self::BOOT_BITS)
    }
}

/// Who issued a command: a replica and its incarnation, ordered in that way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin(pub u64);

impl Origin {
    pub fn new(replica: ReplicaIndex, incarnation: Incarnation) -> Self {
        Self(u64::from(replica.0) << Incarnation::BITS | incarnation.0)
    }

    pub fn replica(self) -> ReplicaIndex {
        ReplicaIndex((self.0 >> Incarnation::BITS) as u8)
    }

    pub fn incarnation(self) -> Incarnation {
        Incarnation::from_bits(self.0)
    }
}

/// Names one batch, or one mark. An origin counts from zero and skips nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommandId {
    pub origin: Origin,
    pub counter: u64,
}

impl CommandId {
    pub fn put_optional(id: Option<Self>, out: &mut Vec<u8>) {
        out.push(id.is_some().into());
        id.into_iter().flat_map(|it| [it.origin.0, it.counter]).for_each(|word| out.put_u64(word));
    }

    pub fn read_optional(reader: &mut Reader<'_>) -> Result<Option<Self>, Malformed> {
        match reader.u8()? {
            0 => Ok(None),
            1 => Ok(Some(Self { origin: Origin(reader.u64()?), counter: reader.u64()? })),
            _ => Err(Malformed),
        }
    }
}

/// How many changes of members or shards the cluster has been through. Each era has agreement
/// instances of its own, which start from the state at which the last era's ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Era(pub u32);

impl Era {
    pub const FIRST: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// The number of one lattice agreement: the paper's `s`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seq(pub u64);

impl Seq {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// An effect's place in the one order that all replicas share.
///
/// No two effects have the same stamp. An update that starts after another has finished gets
/// higher stamps, whatever the clocks say, so "highest stamp wins" is linearizable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp {
    pub(crate) time: u64,
    pub(crate) origin: Origin,
}

impl Stamp {
    /// Lower than the stamp of any effect.
    pub const ZERO: Self = Self { time: 0, origin: Origin(0) };

    /// The stamp's stored form, for snapshots. It is the same in every version.
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.origin.0) << 64 | u128::from(self.time)).to_le_bytes()
    }

    /// Reads what [`Stamp::to_bytes`] wrote.
    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        let bits = u128::from_le_bytes(bytes);
        Self { time: bits as u64, origin: Origin((bits >> 64) as u64) }
    }

    /// The highest stamp that has this logical time.
    pub(crate) fn last_at(time: u64) -> Self {
        Self { time, origin: Origin(u64::MAX) }
    }

    pub(crate) fn put(self, out: &mut Vec<u8>) {
        out.put_u64(self.time);
        out.put_u64(self.origin.0);
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        reader.array().map(Self::from_bytes)
    }
}
