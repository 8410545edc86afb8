//! A sorted set: its members in the order of score and then name, and for a large one an index from
//! name to score.
//!
//! It becomes large where Redis leaves its listpack, and stays so. That shows in the order of a
//! scan, and in that only a large one can hold a score of -0. Snapshots therefore keep the layout.

use std::cmp::Ordering;
use std::ops::Range;

use super::kind::Kind;
use super::sequence::{Hint, Place, Sequence, Sought};
use super::structure::{Bookmark, Structure};
use super::tree::Tree;
use crate::base::bytes::is_same;
use crate::base::codec::{Malformed, Put, Reader};

const SMALL_MEMBERS: usize = 128;
const SMALL_NAME_BYTES: usize = 64;

/// A name and its score, which is never NaN.
pub type Scored<'a> = (&'a [u8], f64);

#[derive(Clone, Default)]
pub struct SortedSet {
    /// Each item is a [`PackedScore`] and then a name.
    order: Sequence<Score>,
    /// Each value is a whole double, so that a new score takes the place of the old.
    index: Option<Box<Tree>>,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Score(f64);

impl Hint for Score {
    const LEAF_ITEMS: usize = 24;

    #[inline]
    fn of(item: &[u8]) -> Self {
        Self(score_in(item))
    }

    /// Positive doubles are in the order of their bits. What follows a short score, read as its last
    /// bytes, can only make it seem larger.
    #[inline]
    fn is_surely_above(self, bytes: &[u8]) -> bool {
        let Some([_, score @ ..]) = bytes.first_chunk::<9>() else { return false };
        self.0 > 0.0 && i64::from_be_bytes(*score) < self.0.to_bits().cast_signed()
    }
}

/// A count, and so many of a double's bytes from the top. The others are zero, as most are in a
/// whole number.
struct PackedScore([u8; 9]);

impl PackedScore {
    #[inline]
    fn new(score: f64) -> Self {
        let mut packed = [8 - score.to_bits().trailing_zeros() as u8 / 8; 9];
        packed[1..].copy_from_slice(&score.to_be_bytes());
        Self(packed)
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.0[..1 + usize::from(self.0[0])]
    }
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

#[inline]
fn precedes((name, score): Scored<'_>, (other_name, other_score): Scored<'_>) -> bool {
    score < other_score || score == other_score && name < other_name
}

/// A place among the members of one score, which `compare` finds by their names.
#[inline]
fn place_at(
    score: f64,
    compare: impl Fn(&[u8]) -> Ordering + Copy,
) -> Sought<Score, impl Fn(&[u8]) -> Ordering + Copy> {
    let compare = move |item: &[u8]| match score_in(item) {
        other if other < score => Ordering::Less,
        other if other > score => Ordering::Greater,
        _ => compare(name_in(item)),
    };
    Sought { hint: Score(score), compare }
}

#[inline]
fn place_of((name, score): Scored<'_>) -> Sought<Score, impl Fn(&[u8]) -> Ordering + Copy> {
    place_at(
        score,
        move |other| if is_same(other, name) { Ordering::Equal } else { other.cmp(name) },
    )
}

#[inline]
fn indexed_score(value: &[u8]) -> f64 {
    value.first_chunk().map_or(0.0, |bytes| f64::from_ne_bytes(*bytes))
}

fn index_of(order: &Sequence<Score>, seed: u64) -> Box<Tree> {
    let mut index = Box::new(Tree::new(seed));
    for (name, score) in order.iter().map(unpack) {
        index.write(name, Some(&score.to_ne_bytes()));
    }
    index
}

impl SortedSet {
    /// Puts members into the order that a sorted set has.
    pub fn sort(members: &mut [Scored<'_>]) {
        // Adding zero makes 0 of -0.
        members.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then(a.0.cmp(b.0)));
    }

    /// For distinct names that are in order. `seed` is used if they make it large.
    pub fn of_sorted(members: &[Scored<'_>], seed: u64) -> Self {
        let is_large =
            members.len() > SMALL_MEMBERS || members.iter().any(|it| it.0.len() > SMALL_NAME_BYTES);
        let mut set = Self::default();
        set.index = is_large.then(|| index_of(&set.order, seed));
        members.iter().for_each(|&member| set.insert(set.len(), member));
        set
    }

    pub fn is_large(&self) -> bool {
        self.index.is_some()
    }

    #[inline]
    pub fn score(&self, name: &[u8]) -> Option<f64> {
        match &self.index {
            Some(index) => index.get(name).map(indexed_score),
            None => self.order.iter().find(|it| is_same(name_in(it), name)).map(score_in),
        }
    }

    pub fn rank(&self, name: &[u8]) -> Option<usize> {
        match &self.index {
            Some(index) => Some(self.count_before((name, indexed_score(index.get(name)?)))),
            None => self.order.iter().position(|it| is_same(name_in(it), name)),
        }
    }

    pub fn nth(&self, rank: usize) -> Option<Scored<'_>> {
        self.order.get(rank).map(unpack)
    }

    #[inline]
    fn count_before(&self, member: Scored<'_>) -> usize {
        self.order.index_of(place_of(member))
    }

    pub fn count_below(&self, score: f64, includes_equal: bool) -> usize {
        let equals = if includes_equal { Ordering::Less } else { Ordering::Greater };
        self.order.index_of(place_at(score, |_| equals))
    }

    /// The number of names that are `is_before`. Where scores differ the names may be in any order,
    /// and the answer then means little, but it does not depend on the shape of the tree.
    pub fn count_names(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let [first, last] = [self.order.get(0), self.order.last()].map(|it| it.map(score_in));
        if let Some(score) = first.filter(|_| first == last) {
            let compare =
                |it: &[u8]| if is_before(it) { Ordering::Less } else { Ordering::Greater };
            return self.order.index_of(place_at(score, compare));
        }
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            let is_passed = self.nth(middle).is_some_and(|it| is_before(it.0));
            (low, high) = if is_passed { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    /// The members at a range of ranks, which may reach past the end.
    pub fn walk(&self, ranks: Range<usize>, is_reversed: bool) -> impl Iterator<Item = Scored<'_>> {
        self.order.walk(ranks, is_reversed).map(unpack)
    }

    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.order.iter().map(unpack)
    }

    /// As [`Members::scan`](super::Members::scan).
    pub fn scan<'a>(&'a self, from: u64, mut visit: impl FnMut(Scored<'a>) -> bool) -> Option<u64> {
        let Some(index) = &self.index else {
            self.iter().for_each(|member| _ = visit(member));
            return None;
        };
        index.scan(from, |(name, score)| visit((name, indexed_score(score))))
    }

    /// For a name that is not there.
    #[inline]
    fn insert(&mut self, place: impl Place<Score>, member @ (name, score): Scored<'_>) {
        self.insert_in_order(place, member);
        if let Some(index) = &mut self.index {
            index.write(name, Some(&score.to_ne_bytes()));
        }
    }

    #[inline]
    fn insert_in_order(&mut self, place: impl Place<Score>, (name, score): Scored<'_>) {
        let score = PackedScore::new(if self.is_large() { score } else { score + 0.0 });
        self.order.insert(place, &[score.bytes(), name]);
    }

    /// Says whether the name is new. The score must not be NaN. `seed` is used if this makes it large.
    pub fn put(&mut self, name: &[u8], score: f64, seed: u64) -> bool {
        let before = self.len();
        self.rescore(name, seed, |_| Some(score));
        self.len() > before
    }

    /// As `put`, with the score that `choose` makes of the present one, if it makes any. Returns that
    /// score if it is a change.
    #[inline]
    pub fn rescore(
        &mut self,
        name: &[u8],
        seed: u64,
        choose: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let (before, indexed) = match &mut self.index {
            Some(index) => index.get_mut(name).map(|it| (indexed_score(it), it)).unzip(),
            None => (self.score(name), None),
        };
        let score = choose(before).filter(|&it| Some(it) != before)?;
        let member = (name, score);
        if let Some(before) = before {
            indexed.into_iter().for_each(|it| it.copy_from_slice(&score.to_ne_bytes()));
            self.order.remove_one(place_of((name, before)));
            self.insert_in_order(place_of(member), member);
        } else {
            if !self.has_room_for(name) {
                self.index = Some(index_of(&self.order, seed));
            }
            self.insert(place_of(member), member);
        }
        Some(score)
    }

    /// In the layout that it has.
    #[inline]
    fn has_room_for(&self, name: &[u8]) -> bool {
        self.is_large() || self.len() < SMALL_MEMBERS && name.len() <= SMALL_NAME_BYTES
    }

    /// Says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(score) = self.score(name) else { return false };
        self.order.remove_one(place_of((name, score)));
        if let Some(index) = &mut self.index {
            index.write(name, None);
        }
        true
    }

    /// For ranks that it has. The work is that of the members which go or of those which stay,
    /// whichever are fewer.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        let Some(index) = &mut self.index else { return self.order.remove(ranks) };
        if ranks.len() > self.order.len() / 2 {
            self.order.remove(ranks);
            *index = index_of(&self.order, index.seed());
        } else {
            self.order.walk(ranks.clone(), false).for_each(|it| _ = index.write(name_in(it), None));
            self.order.remove(ranks);
        }
    }

    fn seed(&self) -> Option<u64> {
        self.index.as_ref().map(|it| it.seed())
    }
}

impl Structure for SortedSet {
    const KIND: Kind = Kind::SortedSet;

    #[inline]
    fn len(&self) -> usize {
        self.order.len()
    }

    #[inline]
    fn bytes(&self) -> usize {
        self.order.bytes() + self.index.as_ref().map_or(0, |it| it.bytes())
    }

    /// Each part has 0, or 1 and the index's seed, and then items in their order.
    fn export(&self, from: Bookmark, out: &mut Vec<u8>, enough: usize) -> Option<Bookmark> {
        out.push(self.is_large().into());
        self.seed().into_iter().for_each(|seed| out.put_u64(seed));
        self.order.export(from, out, enough)
    }

    fn import(&mut self, part: &[u8]) -> Result<(), Malformed> {
        let mut reader = Reader(part);
        let seed = match reader.u8()? {
            0 => None,
            1 => Some(reader.u64()?),
            _ => return Err(Malformed),
        };
        if self.is_empty() {
            self.index = seed.map(|seed| index_of(&self.order, seed));
        } else if seed != self.seed() {
            return Err(Malformed);
        }
        let last = self.order.last().map(<[u8]>::to_vec);
        let mut last = last.as_deref().map(unpack);
        while !reader.is_empty() {
            let item = reader.bytes()?;
            let is_whole = item.first().is_some_and(|&it| usize::from(it) < item.len().min(9));
            let member @ (name, score) = is_whole.then(|| unpack(item)).ok_or(Malformed)?;
            let is_next = !score.is_nan() && last.is_none_or(|last| precedes(last, member));
            if !is_next || !self.has_room_for(name) || self.score(name).is_some() {
                return Err(Malformed);
            }
            self.insert(self.len(), member);
            last = Some(member);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
