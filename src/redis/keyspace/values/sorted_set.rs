//! A sorted set: its members in the order of score and then name, and for a large one an index from
//! name to score.
//!
//! It becomes large where Redis leaves its listpack, and stays so. That shows in the order of a
//! scan, and in that only a large one can hold a score of -0. Snapshots therefore keep the layout.

mod height;
mod ladder;
mod leaf;
mod packed;
mod scored;

use std::ops::Range;

use super::kind::Kind;
use super::structure::{Bookmark, Structure, export_by_rank};
use super::tree::Tree;
use crate::base::codec::{Malformed, Put, Reader};
use ladder::Ladder;
use packed::{Packed, put_item, read_item};
pub use scored::Scored;
use scored::precedes;

const SMALL_MEMBERS: usize = 128;
const SMALL_NAME_BYTES: usize = 64;

#[derive(Clone)]
pub struct SortedSet(Layout);

#[derive(Clone)]
enum Layout {
    Small(Packed),
    Large(Box<Large>),
}

#[derive(Clone)]
struct Large {
    order: Ladder,
    /// Each value is a whole double, so that a new score takes the place of the old.
    index: Tree,
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Layout::Small(Packed::default()))
    }
}

#[inline]
fn indexed_score(value: &[u8]) -> f64 {
    value.first_chunk().map_or(0.0, |bytes| f64::from_ne_bytes(*bytes))
}

impl Large {
    /// For distinct names.
    fn of<'a>(members: impl IntoIterator<Item = Scored<'a>>, seed: u64) -> Box<Self> {
        let mut large = Box::new(Self { order: Ladder::default(), index: Tree::new(seed) });
        members.into_iter().for_each(|member| large.insert(member));
        large
    }

    /// For a name that is not there.
    fn insert(&mut self, member @ (name, score): Scored<'_>) {
        self.order.insert(member);
        self.index.write(name, Some(&score.to_ne_bytes()));
    }
}

impl SortedSet {
    /// Puts members into the order that a sorted set has.
    pub fn sort(members: &mut [Scored<'_>]) {
        // Adding zero makes 0 of -0.
        members.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then(a.0.cmp(b.0)));
    }

    /// For distinct names that are in order. `seed` is used if they make it large.
    pub fn of_sorted(members: &[Scored<'_>], seed: u64) -> Self {
        if members.len() > SMALL_MEMBERS || members.iter().any(|it| it.0.len() > SMALL_NAME_BYTES) {
            return Self(Layout::Large(Large::of(members.iter().copied(), seed)));
        }
        let mut packed = Packed::default();
        members.iter().for_each(|&member| packed.push(member));
        Self(Layout::Small(packed))
    }

    pub fn is_large(&self) -> bool {
        self.seed().is_some()
    }

    fn seed(&self) -> Option<u64> {
        self.index().map(Tree::seed)
    }

    /// If it is large.
    pub fn index(&self) -> Option<&Tree> {
        if let Layout::Large(large) = &self.0 { Some(&large.index) } else { None }
    }

    #[inline]
    pub fn score(&self, name: &[u8]) -> Option<f64> {
        match &self.0 {
            Layout::Small(packed) => packed.find(name).map(|(.., score)| score),
            Layout::Large(large) => large.index.get(name).map(indexed_score),
        }
    }

    pub fn rank(&self, name: &[u8]) -> Option<usize> {
        match &self.0 {
            Layout::Small(packed) => packed.find(name).map(|(rank, ..)| rank),
            Layout::Large(_) => Some(self.count_before(self.score(name)?, |other| other < name)),
        }
    }

    pub fn nth(&self, rank: usize) -> Option<Scored<'_>> {
        self.walk(rank..rank.saturating_add(1), false).next()
    }

    /// As [`Ladder::count_before`].
    fn count_before(&self, score: f64, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let is_passed = |&(name, own): &Scored<'_>| own < score || own == score && is_before(name);
        match &self.0 {
            Layout::Small(packed) => packed.walk(0..packed.len()).take_while(is_passed).count(),
            Layout::Large(large) => large.order.count_before(score, is_before),
        }
    }

    pub fn count_below(&self, score: f64, includes_equal: bool) -> usize {
        self.count_before(score, |_| includes_equal)
    }

    /// The number of names that are `is_before`. Where scores differ the names may be in any order,
    /// and the answer then means little, but it does not depend on the shape of the tree.
    pub fn count_names(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let ends = [0, self.len().saturating_sub(1)];
        let [first, last] = ends.map(|rank| self.nth(rank).map(|it| it.1));
        if let Some(score) = first.filter(|_| first == last) {
            return self.count_before(score, is_before);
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
        let ranks = ranks.start..ranks.end.min(self.len());
        let (mut ahead, mut behind, mut large) = (None, Vec::new(), None);
        match &self.0 {
            Layout::Small(packed) if is_reversed => behind.extend(packed.walk(ranks)),
            Layout::Small(packed) => ahead = Some(packed.walk(ranks)),
            Layout::Large(it) => large = Some(it.order.walk(ranks, is_reversed)),
        }
        std::iter::from_fn(move || match (&mut ahead, &mut large) {
            (Some(ahead), _) => ahead.next(),
            (_, Some(large)) => large.next(),
            _ => behind.pop(),
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.walk(0..self.len(), false)
    }

    /// As [`Members::scan`](super::Members::scan).
    pub fn scan<'a>(&'a self, from: u64, mut visit: impl FnMut(Scored<'a>) -> bool) -> Option<u64> {
        let Layout::Large(large) = &self.0 else {
            self.iter().for_each(|member| _ = visit(member));
            return None;
        };
        large.index.scan(from, |(name, score)| visit((name, indexed_score(score))))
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
        let change = |before| choose(before).filter(|&it| Some(it) != before);
        let score = match &mut self.0 {
            Layout::Small(packed) => {
                let (place, before) = packed.find(name).map(|it| (it.1, it.2)).unzip();
                let score = change(before)?;
                place.into_iter().for_each(|it| packed.remove(it));
                score
            }
            Layout::Large(large) => match large.index.get_mut(name) {
                None => change(None)?,
                Some(indexed) => {
                    let before = indexed_score(indexed);
                    let score = change(Some(before))?;
                    indexed.copy_from_slice(&score.to_ne_bytes());
                    large.order.remove((name, before));
                    large.order.insert((name, score));
                    return Some(score);
                }
            },
        };
        self.insert((name, score), seed);
        Some(score)
    }

    /// For a name that is not there.
    fn insert(&mut self, member: Scored<'_>, seed: u64) {
        if !self.has_room_for(member.0) {
            self.0 = Layout::Large(Large::of(self.iter(), seed));
        }
        match &mut self.0 {
            Layout::Small(packed) => packed.insert(member),
            Layout::Large(large) => large.insert(member),
        }
    }

    /// In the layout that it has.
    fn has_room_for(&self, name: &[u8]) -> bool {
        self.is_large() || self.len() < SMALL_MEMBERS && name.len() <= SMALL_NAME_BYTES
    }

    /// Says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Layout::Small(packed) => packed.find(name).map(|it| packed.remove(it.1)).is_some(),
            Layout::Large(large) => {
                let Some(score) = large.index.get(name).map(indexed_score) else { return false };
                large.order.remove((name, score));
                large.index.write(name, None)
            }
        }
    }

    /// For ranks that it has. The work is that of the members which go or of those which stay,
    /// whichever are fewer.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Layout::Small(packed) => packed.remove_ranks(ranks),
            Layout::Large(large) if ranks.len() > large.order.len() / 2 => {
                let staying = [0..ranks.start, ranks.end..large.order.len()];
                let members = staying.into_iter().flat_map(|it| large.order.walk(it, false));
                *large = Large::of(members, large.index.seed());
            }
            Layout::Large(large) => {
                large.order.remove_ranks(ranks, |(name, _)| _ = large.index.write(name, None));
            }
        }
    }
}

impl Structure for SortedSet {
    const KIND: Kind = Kind::SortedSet;

    #[inline]
    fn len(&self) -> usize {
        match &self.0 {
            Layout::Small(packed) => packed.len(),
            Layout::Large(large) => large.order.len(),
        }
    }

    #[inline]
    fn bytes(&self) -> usize {
        match &self.0 {
            Layout::Small(packed) => packed.bytes() + 2 * packed.len(),
            Layout::Large(it) => it.order.packed_bytes() + 2 * it.order.len() + it.index.bytes(),
        }
    }

    /// Each part has 0, or 1 and the index's seed, and then items in their order.
    fn export(&self, from: Bookmark, out: &mut Vec<u8>, enough: usize) -> Option<Bookmark> {
        out.push(self.is_large().into());
        self.seed().into_iter().for_each(|seed| out.put_u64(seed));
        export_by_rank(from, |first| self.walk(first..self.len(), false), put_item, out, enough)
    }

    fn import(&mut self, part: &[u8]) -> Result<(), Malformed> {
        let mut reader = Reader(part);
        let seed = match reader.u8()? {
            0 => None,
            1 => Some(reader.u64()?),
            _ => return Err(Malformed),
        };
        if self.is_empty() {
            *self = seed.map_or_else(Self::default, |it| Self(Layout::Large(Large::of([], it))));
        } else if seed != self.seed() {
            return Err(Malformed);
        }
        let last = self.nth(self.len().saturating_sub(1)).map(|it| (it.0.to_vec(), it.1));
        let mut last = last.as_ref().map(|(name, score)| (&name[..], *score));
        while !reader.is_empty() {
            let member @ (name, _) = read_item(&mut reader)?;
            let is_next = last.is_none_or(|last| precedes(last, member));
            if !is_next || !self.has_room_for(name) || self.score(name).is_some() {
                return Err(Malformed);
            }
            match &mut self.0 {
                Layout::Small(packed) => packed.push(member),
                Layout::Large(large) => large.insert(member),
            }
            last = Some(member);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
