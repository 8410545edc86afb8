//! The fields of a hash or the members of a set, which is a hash whose values are empty.
//!
//! As in Redis, a small one keeps the order of insertion, and a small set of integers is sorted.
//! Order and layout follow from the ordered commands alone, and snapshots keep both.

use super::kind::Kind;
use super::pack::{Pack, Pair};
use super::tree::Tree;
use crate::redis::resp::parse_integer;

const SMALL_PAIRS: usize = 128;
const SMALL_ITEM_BYTES: usize = 64;
/// Up to this size it stays small whatever its items.
const TINY_BYTES: usize = 1024;

#[derive(Clone)]
pub struct Members(Layout);

#[derive(Clone)]
enum Layout {
    Small { pack: Pack, len: u32 },
    Large(Box<Tree>),
}

impl Default for Members {
    fn default() -> Self {
        Self(Layout::Small { pack: Pack::default(), len: 0 })
    }
}

impl Members {
    /// An empty one for `restore` to fill, with the seed of the original if that was large.
    pub fn with_layout(seed: Option<u64>) -> Self {
        seed.map_or_else(Self::default, |seed| Self(Layout::Large(Tree::new(seed).into())))
    }

    pub fn seed(&self) -> Option<u64> {
        self.tree().map(Tree::seed)
    }

    /// If it is large.
    pub fn tree(&self) -> Option<&Tree> {
        self.parts().1
    }

    fn parts(&self) -> (Option<&Pack>, Option<&Tree>) {
        match &self.0 {
            Layout::Small { pack, .. } => (Some(pack), None),
            Layout::Large(tree) => (None, Some(tree)),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Layout::Small { len, .. } => *len as usize,
            Layout::Large(tree) => tree.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Roughly the memory that it takes. It is the same on every replica.
    #[inline]
    pub fn bytes(&self) -> usize {
        match &self.0 {
            Layout::Small { pack, .. } => pack.bytes(),
            Layout::Large(tree) => tree.bytes(),
        }
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        match &self.0 {
            Layout::Small { pack, .. } => pack.find(name).map(|it| it.1),
            Layout::Large(tree) => tree.get(name),
        }
    }

    pub fn has(&self, name: &[u8]) -> bool {
        self.get(name).is_some()
    }

    pub fn nth(&self, index: usize) -> Option<Pair<'_>> {
        match &self.0 {
            Layout::Small { pack, .. } => pack.iter().nth(index),
            Layout::Large(tree) => tree.nth(index),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        let (pack, tree) = self.parts();
        let large = tree.into_iter().flat_map(|it| it.from(0)).map(|(_, pair)| pair);
        pack.into_iter().flat_map(Pack::iter).chain(large)
    }

    /// Visits pairs from a cursor on until `visit` has had enough, and says where to go on from. A
    /// small one is visited whole.
    pub fn scan<'a>(&'a self, from: u64, mut visit: impl FnMut(Pair<'a>) -> bool) -> Option<u64> {
        let Layout::Large(tree) = &self.0 else {
            self.iter().for_each(|pair| _ = visit(pair));
            return None;
        };
        tree.scan(from, visit)
    }

    /// Says whether the name is new. `seed` is used if this makes it large.
    pub fn put(&mut self, kind: Kind, pair @ (name, value): Pair<'_>, seed: u64) -> bool {
        let (pack, len) = match &mut self.0 {
            Layout::Small { pack, len } => (pack, len),
            Layout::Large(tree) => return tree.put(pair),
        };
        let found = pack.find(name).map(|(place, _)| place);
        let is_short = name.len().max(value.len()) <= SMALL_ITEM_BYTES
            || pack.bytes() + name.len() + value.len() <= TINY_BYTES;
        match found {
            // What changes nothing must not change the order either.
            Some(place) if is_short || pack.at(place.start).is_some_and(|it| it.1 == pair) => {
                pack.replace(place, pair);
                false
            }
            None if is_short && (*len as usize) < SMALL_PAIRS => {
                let sorted = parse_integer(name).filter(|_| kind == Kind::Set).and_then(|number| {
                    pack.places().find(|(_, it)| parse_integer(it.0).is_some_and(|it| it > number))
                });
                pack.insert(sorted.map_or(pack.bytes(), |(place, _)| place.start), pair);
                *len += 1;
                true
            }
            _ => {
                let mut tree = Tree::new(seed);
                pack.iter().for_each(|(name, value)| _ = tree.write(name, Some(value)));
                self.0 = Layout::Large(tree.into());
                self.put(kind, pair, seed)
            }
        }
    }

    /// Adds the next pair of a snapshot.
    pub fn restore(&mut self, pair @ (name, value): Pair<'_>) {
        match &mut self.0 {
            Layout::Small { pack, len } if (*len as usize) < SMALL_PAIRS => {
                pack.insert(pack.bytes(), pair);
                *len += 1;
            }
            _ => _ = self.put(Kind::Hash, (name, value), 0),
        }
    }

    /// Says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Layout::Small { pack, len } => {
                let found = pack.find(name).map(|(place, _)| place);
                *len -= u32::from(found.is_some());
                found.map(|place| pack.remove(place)).is_some()
            }
            Layout::Large(tree) => tree.write(name, None),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn listed(members: &Members) -> Vec<(Vec<u8>, Vec<u8>)> {
        members.iter().map(|(name, value)| (name.to_vec(), value.to_vec())).collect()
    }

    #[test]
    fn it_behaves_as_a_plain_map_and_a_copy_keeps_its_order() {
        let mut random = fastrand::Rng::with_seed(1);
        for names in [5, 100, 20_000] {
            let (mut members, mut plain) = (Members::default(), BTreeMap::new());
            for share_put in [0.9, 0.5, 0.05, 0.0] {
                let (shared, before) = (members.clone(), listed(&members));
                for _ in 0..6 * names {
                    let name = random.u32(..names).to_string().into_bytes();
                    let longest = if names > 100 && random.u8(..50) == 0 { 3000 } else { 4 };
                    let value = vec![random.u8(..); random.usize(..longest)];
                    assert_eq!(members.get(&name), plain.get(&name).map(Vec::as_slice));
                    if random.f64() < share_put {
                        let is_new = members.put(Kind::Hash, (&name, &value), 7);
                        assert_eq!(is_new, plain.insert(name, value).is_none());
                    } else {
                        assert_eq!(members.remove(&name), plain.remove(&name).is_some());
                    }
                }
                let all = listed(&members);
                assert!(listed(&shared) == before && members.len() == all.len());
                assert!(all.len() == plain.len() && BTreeMap::from_iter(all.clone()) == plain);
                assert!((0..=all.len()).map_while(|it| members.nth(it)).eq(members.iter()));

                let (mut copy, mut cursor) = (Members::with_layout(members.seed()), Some(0));
                while let Some(from) = cursor {
                    cursor = members.scan(from, |pair| (copy.restore(pair), random.bool()).1);
                }
                assert!(listed(&copy) == all && copy.bytes() == members.bytes());
            }
        }
    }

    #[test]
    fn names_with_one_hash_are_kept_apart_and_in_one_order() {
        let hash =
            |it: u32| xxhash_rust::xxh3::xxh3_64_with_seed(it.to_string().as_bytes(), 7) as u32;
        let mut seen = BTreeMap::new();
        let twins = (0..).find_map(|it| Some([seen.insert(hash(it), it)?, it])).unwrap();
        let [a, b] = twins.map(|it| it.to_string().into_bytes());
        let [mut one, other] = [[&a, &b], [&b, &a]].map(|names| {
            let mut members = Members::with_layout(Some(7));
            assert!(names.iter().all(|name| members.put(Kind::Hash, (name, &[0; 5000]), 7)));
            members
        });
        assert!(listed(&one) == listed(&other) && one.scan(0, |_| false).is_none());
        assert!(one.remove(&a) && !one.has(&a) && one.has(&b));
    }

    #[test]
    fn a_large_value_stays_where_it_is_while_others_come_and_go() {
        let mut hash = Members::default();
        hash.put(Kind::Hash, (b"large", &[7; 1 << 20]), 7);
        let place = hash.get(b"large").map(<[u8]>::as_ptr);
        for name in (0..200u8).map(|it| [it]) {
            assert!(hash.put(Kind::Hash, (&name, b"small"), 7) && hash.has(&name));
            assert!(name[0] % 50 == 49 || hash.remove(&name));
            assert_eq!(hash.get(b"large").map(<[u8]>::as_ptr), place);
        }
        assert_eq!(hash.iter().count(), 5);
    }

    #[test]
    fn a_small_set_of_integers_is_sorted() {
        let mut set = Members::default();
        ["10", "-3", "9"].iter().for_each(|it| _ = set.put(Kind::Set, (it.as_bytes(), b""), 0));
        assert!(set.iter().map(|it| it.0).eq([&b"-3"[..], b"9", b"10"]));
    }
}
