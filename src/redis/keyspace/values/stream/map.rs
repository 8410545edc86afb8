//! A sorted map of byte strings, in which a key's rank is as cheap to find as the key.

use std::ops::Range;

use crate::base::codec::{Malformed, Put, Reader};
use crate::redis::keyspace::values::pack::Pair;
use crate::redis::keyspace::values::sequence::Sequence;
use crate::redis::keyspace::values::structure::Structure;

/// An item is the key after its length, and then the value.
#[derive(Clone, Default)]
pub struct Map(Sequence);

/// Big-endian, so that they sort as the numbers do.
pub fn packed<const N: usize>(numbers: [u64; N]) -> [[u8; 8]; N] {
    numbers.map(u64::to_be_bytes)
}

/// Those that are missing are zero.
pub fn unpacked<const N: usize>(bytes: &[u8]) -> [u64; N] {
    std::array::from_fn(|at| bytes.as_chunks().0.get(at).map_or(0, |it| u64::from_be_bytes(*it)))
}

#[inline]
fn split(item: &[u8]) -> Pair<'_> {
    let mut reader = Reader(item);
    (reader.bytes().unwrap_or_default(), reader.0)
}

/// What comes before the value in an item.
fn head(key: &[u8]) -> Vec<u8> {
    let mut head = Vec::with_capacity(key.len() + 5);
    head.put_bytes(key);
    head
}

impl Map {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn items(&self) -> &Sequence {
        &self.0
    }

    /// Appends one of the `items` of another map.
    pub fn import(&mut self, item: &[u8]) -> Result<(), Malformed> {
        let key = Reader(item).bytes()?;
        if self.last().is_some_and(|(last, _)| last >= key) {
            return Err(Malformed);
        }
        self.0.push(&[item]);
        Ok(())
    }

    pub fn count_below(&self, key: &[u8]) -> usize {
        self.0.partition_point(|it| split(it).0 < key)
    }

    pub fn count_up_to(&self, key: &[u8]) -> usize {
        self.0.partition_point(|it| split(it).0 <= key)
    }

    /// The ranks of the keys from one to another, both included.
    pub fn between(&self, first: &[u8], last: &[u8]) -> Range<usize> {
        self.count_below(first)..self.count_up_to(last)
    }

    pub fn starting_with(&self, prefix: &[u8]) -> Range<usize> {
        let is_not_past = |key: &[u8]| key < prefix || key.starts_with(prefix);
        self.count_below(prefix)..self.0.partition_point(|it| is_not_past(split(it).0))
    }

    pub fn at(&self, rank: usize) -> Option<Pair<'_>> {
        self.0.get(rank).map(split)
    }

    pub fn last(&self) -> Option<Pair<'_>> {
        self.0.last().map(split)
    }

    /// The rank that the key has or would have, and its value.
    fn seek(&self, key: &[u8]) -> (usize, Option<&[u8]>) {
        let rank = self.count_below(key);
        (rank, self.at(rank).filter(|it| it.0 == key).map(|it| it.1))
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.seek(key).1
    }

    pub fn walk(&self, ranks: Range<usize>, is_reversed: bool) -> impl Iterator<Item = Pair<'_>> {
        self.0.walk(ranks, is_reversed).map(split)
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        match self.seek(key) {
            (rank, Some(_)) => self.0.replace(rank, &[&head(key), value]),
            (rank, None) => self.0.insert(rank, &[&head(key), value]),
        }
    }

    /// For a key that is greater than all others.
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.0.push(&[&head(key), value]);
    }

    pub fn remove(&mut self, key: &[u8]) {
        if let (rank, Some(_)) = self.seek(key) {
            self.0.remove(rank..rank + 1);
        }
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.0.remove(ranks);
    }
}
