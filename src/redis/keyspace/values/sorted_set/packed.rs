//! Members end to end, in their order: all of a small sorted set, and a part of any in a snapshot.
//!
//! Each item is its length, a count, so many of the score's bytes from the top, and the name. The
//! score's other bytes are zero, as most are in a whole number.

use std::ops::Range;

use super::scored::{Scored, precedes};
use crate::base::bytes::is_same;
use crate::base::codec::{Malformed, Put, Reader, length_of_bytes};
use crate::redis::keyspace::values::pack::{insert_with, release_slack};

/// Each item in it is so short that one byte gives its length.
#[derive(Clone, Default)]
pub struct Packed {
    bytes: Vec<u8>,
    len: u32,
}

#[inline]
fn score_bytes(score: f64) -> usize {
    8 - score.to_bits().trailing_zeros() as usize / 8
}

#[inline]
pub fn item_bytes((name, score): Scored<'_>) -> usize {
    length_of_bytes(1 + score_bytes(score) + name.len())
}

#[inline]
pub fn put_item((name, score): Scored<'_>, out: &mut Vec<u8>) {
    let count = score_bytes(score);
    out.put_length(1 + count + name.len());
    out.push(count as u8);
    out.extend_from_slice(&score.to_be_bytes()[..count]);
    out.extend_from_slice(name);
}

pub fn read_item<'a>(reader: &mut Reader<'a>) -> Result<Scored<'a>, Malformed> {
    let item = reader.bytes()?;
    let is_whole = item.first().is_some_and(|&it| usize::from(it) < item.len().min(9));
    is_whole.then(|| unpack(item)).filter(|it| !it.1.is_nan()).ok_or(Malformed)
}

#[inline]
fn name_in(item: &[u8]) -> &[u8] {
    &item[1 + usize::from(item[0])..]
}

#[inline]
fn score_in(item: &[u8]) -> f64 {
    let (count, rest) = (usize::from(item[0]), &item[1..]);
    let bits = match rest.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => rest.iter().rev().fold(0, |bits, &byte| bits >> 8 | u64::from(byte) << 56),
    };
    f64::from_bits(bits & !u64::MAX.unbounded_shr(8 * count as u32))
}

#[inline]
fn unpack(item: &[u8]) -> Scored<'_> {
    (name_in(item), score_in(item))
}

impl Packed {
    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Each item, with where it lies.
    #[inline]
    fn places(&self) -> impl Iterator<Item = (Range<usize>, &[u8])> {
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = end;
            end += 1 + usize::from(*self.bytes.get(start)?);
            Some((start..end, &self.bytes[start + 1..end]))
        })
    }

    fn offset_of(&self, rank: usize) -> usize {
        self.places().nth(rank).map_or(self.bytes.len(), |(place, _)| place.start)
    }

    /// The members at ranks that it has.
    pub fn walk(&self, ranks: Range<usize>) -> impl Iterator<Item = Scored<'_>> {
        self.places().skip(ranks.start).take(ranks.len()).map(|(_, item)| unpack(item))
    }

    /// A member's rank, its place and its score.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<(usize, Range<usize>, f64)> {
        let found = self.places().enumerate().find(|(_, it)| is_same(name_in(it.1), name));
        found.map(|(rank, (place, item))| (rank, place, score_in(item)))
    }

    /// For a short name that is not there. It keeps no sign on a zero.
    #[inline]
    pub fn insert(&mut self, (name, score): Scored<'_>) {
        let member = (name, score + 0.0);
        let next = self.places().find(|(_, item)| precedes(member, unpack(item)));
        let offset = next.map_or(self.bytes.len(), |(place, _)| place.start);
        self.insert_at(offset, member);
    }

    /// As `insert`, for a member that comes after all others.
    pub fn push(&mut self, (name, score): Scored<'_>) {
        self.insert_at(self.bytes.len(), (name, score + 0.0));
    }

    #[inline]
    fn insert_at(&mut self, offset: usize, member: Scored<'_>) {
        insert_with(&mut self.bytes, offset, item_bytes(member), |out| put_item(member, out));
        self.len += 1;
    }

    /// For a place that `find` has just given.
    #[inline]
    pub fn remove(&mut self, place: Range<usize>) {
        self.bytes.drain(place);
        self.len -= 1;
        release_slack(&mut self.bytes);
    }

    /// For ranks that it has.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.bytes.drain(self.offset_of(ranks.start)..self.offset_of(ranks.end));
        self.len -= ranks.len() as u32;
        release_slack(&mut self.bytes);
    }
}
