//! A few neighbouring members of a large sorted set.
//!
//! Only the slots are kept in order. A name stays where it was put, and one that has gone leaves a
//! gap until the room is needed.

use super::height::Height;
use super::scored::Scored;
use crate::base::bytes::is_same;
use crate::redis::keyspace::values::search;

const MEMBERS: usize = 32;
/// A member with a longer name has a leaf to itself, and so is never copied for another's sake.
const NAME_BYTES: usize = 4096;
const SLOTS_AT_ONCE: usize = 4;

#[derive(Clone, Default)]
pub struct Leaf {
    slots: Vec<Slot>,
    names: Vec<u8>,
    /// Of `names`, without the gaps.
    used: usize,
}

#[derive(Clone, Copy)]
struct Slot {
    height: Height,
    is_negative: bool,
    start: u16,
    length: u32,
}

impl Slot {
    #[inline]
    fn name(self, names: &[u8]) -> &[u8] {
        &names[usize::from(self.start)..][..self.length as usize]
    }
}

impl Leaf {
    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Scored<'_>> {
        self.slots
            .get(index)
            .map(|slot| (slot.name(&self.names), slot.height.score(slot.is_negative)))
    }

    /// The number of members with a lower score, or with this score and a name that `is_before`.
    #[inline]
    pub fn count_before(&self, score: f64, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let height = Height::of(score);
        let lower = search::count_before(&self.slots, |it| it.height < height);
        let is_passed = |it: &&Slot| it.height == height && is_before(it.name(&self.names));
        lower + self.slots[lower..].iter().take_while(is_passed).count()
    }

    /// For a member that is there.
    #[inline]
    pub fn index_of(&self, (name, score): Scored<'_>) -> usize {
        self.count_before(score, |other| !is_same(other, name))
    }

    #[inline]
    pub fn has_room_for(&self, name: &[u8]) -> bool {
        self.len() < MEMBERS && self.used + name.len() <= NAME_BYTES || self.slots.is_empty()
    }

    /// Whether the two together would fill no more than half a leaf.
    #[inline]
    pub fn is_sparse_with(&self, other: &Self) -> bool {
        self.len() + other.len() <= MEMBERS / 2 && self.used + other.used <= NAME_BYTES / 2
    }

    #[inline]
    pub fn insert(&mut self, index: usize, (name, score): Scored<'_>) {
        if self.names.len() + name.len() > self.names.capacity().min(2 * NAME_BYTES) {
            self.repack(name.len());
        }
        if self.len() == self.slots.capacity() {
            self.slots.reserve_exact(SLOTS_AT_ONCE);
        }
        let (height, is_negative) = (Height::of(score), score.is_sign_negative());
        let (start, length) = (self.names.len() as u16, name.len() as u32);
        self.slots.insert(index, Slot { height, is_negative, start, length });
        self.names.extend_from_slice(name);
        self.used += name.len();
    }

    #[inline]
    pub fn remove(&mut self, index: usize) {
        self.used -= self.slots.remove(index).length as usize;
        if self.used < self.names.capacity() / 4 {
            self.repack(0);
        }
    }

    /// Closes the gaps, and leaves room for `wanted` bytes. A leaf that had gaps gets more to spare,
    /// since it will soon have others.
    #[inline(never)]
    fn repack(&mut self, wanted: usize) {
        let (needed, has_gaps) = (self.used + wanted, self.used < self.names.len());
        let spare = (needed / if has_gaps { 2 } else { 8 }).min(NAME_BYTES / 2);
        if !has_gaps {
            return self.names.reserve_exact(wanted + spare);
        }
        let names = std::mem::replace(&mut self.names, Vec::with_capacity(needed + spare));
        self.gather(0, &names);
    }

    /// Copies in the names of the slots from `first` on, which lie in `names`.
    fn gather(&mut self, first: usize, names: &[u8]) {
        for slot in &mut self.slots[first..] {
            let name = slot.name(names);
            slot.start = self.names.len() as u16;
            self.names.extend_from_slice(name);
        }
    }

    fn of(slots: &[Slot], names: &[u8]) -> Self {
        let used = slots.iter().map(|it| it.length as usize).sum();
        let mut leaf = Self { slots: slots.to_vec(), names: Vec::with_capacity(used), used };
        leaf.gather(0, names);
        leaf
    }

    /// Gives up the members from an index on.
    pub fn split_off(&mut self, index: usize) -> Self {
        if index == 0 {
            return std::mem::take(self);
        } else if index == self.len() {
            return Self::default();
        }
        let (lower, upper) = self.slots.split_at(index);
        let [lower, upper] = [lower, upper].map(|it| Self::of(it, &self.names));
        *self = lower;
        upper
    }

    /// For members that all come after its own.
    pub fn append(&mut self, upper: &Self) {
        let first = self.len();
        self.slots.extend_from_slice(&upper.slots);
        self.used += upper.used;
        self.gather(first, &upper.names);
    }
}
