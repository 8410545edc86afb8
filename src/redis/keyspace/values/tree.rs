//! The members of a large hash or set: a counted B-tree of packs, sorted by hash and then by name.
//!
//! The order depends only on the contents and the seed, so every replica picks the same member for
//! the same random number. Nodes are copied on write, so a snapshot or a COPY costs nothing.

mod prefetch;

use std::cmp::Ordering;
use std::iter::Zip;
use std::ops::Range;
use std::rc::Rc;
use std::slice;

use super::pack::{Pack, Pair, Pairs};
use super::search::count_before;
use crate::base::bytes::is_same;
use crate::base::{trash, unshared};
pub use prefetch::prefetch;

const LEAF_PAIRS: usize = 32;
const LEAF_BYTES: usize = 2048;
const CHILDREN: usize = 64;
/// What a pair takes beside its bytes, with its share of the nodes.
const OVERHEAD: usize = 18;
const EMPTY_BYTES: usize = 200;
const FREED_AT_ONCE: usize = 1024;

#[derive(Clone)]
pub struct Tree {
    seed: u64,
    root: Child,
    bytes: usize,
}

#[derive(Clone, Default)]
struct Child {
    /// Earlier siblings hold all lower hashes, and none of these.
    least: u32,
    len: usize,
    node: Rc<Node>,
}

#[derive(Clone)]
enum Node {
    Leaf(Leaf),
    Branch(Vec<Child>),
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Leaf::default())
    }
}

#[derive(Clone, Default)]
struct Leaf {
    slots: Vec<Slot>,
    pack: Pack,
}

/// A pair's hash, and where in the pack it begins.
#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    offset: u32,
}

impl Leaf {
    /// Its index, place and value, or else the index at which it belongs.
    #[inline(always)]
    fn find(&self, hash: u32, name: &[u8]) -> Result<(usize, Range<usize>, &[u8]), usize> {
        let mut index = count_before(&self.slots, |it| it.hash < hash);
        while let Some(slot) = self.slots.get(index).filter(|it| it.hash == hash)
            && let Some((place, (other, value))) = self.pack.at(slot.offset as usize)
        {
            if is_same(other, name) {
                return Ok((index, place, value));
            } else if other > name {
                break;
            }
            index += 1;
        }
        Err(index)
    }

    #[inline]
    fn write(&mut self, hash: u32, name: &[u8], value: Option<&[u8]>) -> Option<usize> {
        let found = self.find(hash, name).map(|(index, place, old)| (index, place, old.len()));
        let bytes_before = self.pack.bytes();
        let moved_from = match (found.clone(), value) {
            (Ok((index, place, _)), Some(value)) => {
                self.pack.replace(place, (name, value));
                index + 1
            }
            (Ok((index, place, _)), None) => {
                self.slots.remove(index);
                self.pack.remove(place);
                index
            }
            (Err(index), Some(value)) => {
                let offset = self.slots.get(index).map_or(bytes_before as u32, |it| it.offset);
                self.slots.reserve_exact(1);
                self.slots.insert(index, Slot { hash, offset });
                self.pack.insert(offset as usize, (name, value));
                index + 1
            }
            (Err(_), None) => return None,
        };
        if self.pack.bytes() != bytes_before {
            shift(
                &mut self.slots[moved_from..],
                self.pack.bytes().wrapping_sub(bytes_before) as u32,
            );
        }
        found.ok().map(|(.., length)| length)
    }

    /// Gives up about half, but never parts the names of one hash.
    #[cold]
    fn split(&mut self) -> Option<Self> {
        let Self { slots, pack } = self;
        let boundaries = (1..slots.len()).filter(|&at| slots[at - 1].hash < slots[at].hash);
        let at = boundaries.min_by_key(|at| at.abs_diff(slots.len() / 2))?;
        let offset = slots[at].offset;
        let mut upper = Self { slots: slots.split_off(at), pack: pack.split_off(offset as usize) };
        slots.shrink_to_fit();
        shift(&mut upper.slots, offset.wrapping_neg());
        Some(upper)
    }
}

fn shift(slots: &mut [Slot], by: u32) {
    slots.iter_mut().for_each(|it| it.offset = it.offset.wrapping_add(by));
}

#[inline]
fn child_for(children: &[Child], hash: u32) -> usize {
    // The first takes all that is lower, whatever its `least`.
    count_before(&children[1..], |it| it.least <= hash)
}

impl Child {
    /// Puts a value, or with `None` removes the name. Returns the length of the value before.
    fn write(&mut self, hash: u32, name: &[u8], value: Option<&[u8]>) -> Option<usize> {
        let before = match unshared(&mut self.node) {
            Node::Leaf(leaf) => leaf.write(hash, name, value),
            Node::Branch(children) => {
                let mut at = child_for(children, hash);
                if let Some(upper) = value.and_then(|_| children[at].make_way(hash)) {
                    children.insert(at + 1, upper);
                    at = child_for(children, hash);
                }
                let before = children[at].write(hash, name, value);
                if children[at].len == 0 {
                    children.remove(at);
                } else if let Some(upper) = children[at].split() {
                    children.insert(at + 1, upper);
                }
                before
            }
        };
        self.len = self.len + usize::from(value.is_some()) - usize::from(before.is_some());
        before
    }

    /// A leaf of one large pair is not copied for a newcomer: it parts from an empty one, and returns
    /// the upper of the two.
    #[inline]
    fn make_way(&mut self, hash: u32) -> Option<Self> {
        let Node::Leaf(Leaf { slots, pack }) = &*self.node else { return None };
        let [Slot { hash: own, .. }] = slots[..] else { return None };
        match hash.cmp(&own) {
            _ if pack.bytes() <= LEAF_BYTES => None,
            Ordering::Equal => None,
            Ordering::Greater => Some(Self { least: own + 1, ..Self::default() }),
            Ordering::Less => {
                let empty = Self { least: self.least, ..Self::default() };
                Some(Self { least: own, ..std::mem::replace(self, empty) })
            }
        }
    }

    /// Gives up its upper half, if it is too large. It has just been written, so is not shared.
    #[inline]
    fn split(&mut self) -> Option<Self> {
        let upper = match Rc::get_mut(&mut self.node)? {
            Node::Leaf(leaf) if leaf.slots.len() > LEAF_PAIRS || leaf.pack.bytes() > LEAF_BYTES => {
                let upper = leaf.split()?;
                Self {
                    least: upper.slots[0].hash,
                    len: upper.slots.len(),
                    node: Rc::new(Node::Leaf(upper)),
                }
            }
            Node::Branch(children) if children.len() > CHILDREN => {
                let upper = children.split_off(CHILDREN / 2);
                children.shrink_to(CHILDREN / 2);
                Self::over(upper)
            }
            _ => return None,
        };
        self.len -= upper.len;
        Some(upper)
    }

    fn over(children: Vec<Self>) -> Self {
        let (least, len) = (children[0].least, children.iter().map(|it| it.len).sum());
        Self { least, len, node: Rc::new(Node::Branch(children)) }
    }
}

impl Tree {
    pub fn new(seed: u64) -> Self {
        Self { seed, root: Child::default(), bytes: EMPTY_BYTES }
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    pub fn len(&self) -> usize {
        self.root.len
    }

    #[cfg(feature = "internals")]
    pub fn is_empty(&self) -> bool {
        self.root.len == 0
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn hash(&self, name: &[u8]) -> u32 {
        xxhash_rust::xxh3::xxh3_64_with_seed(name, self.seed) as u32
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let (hash, mut node) = (self.hash(name), &*self.root.node);
        loop {
            match node {
                Node::Leaf(leaf) => return leaf.find(hash, name).ok().map(|(.., value)| value),
                Node::Branch(children) => node = &children[child_for(children, hash)].node,
            }
        }
    }

    #[inline]
    pub fn get_mut(&mut self, name: &[u8]) -> Option<&mut [u8]> {
        let (hash, mut node) = (self.hash(name), &mut self.root.node);
        loop {
            // A leaf that a snapshot shares is not copied in vain.
            let (place, length) = match &**node {
                Node::Leaf(leaf) => leaf.find(hash, name).map(|it| (it.1, it.2.len())).ok()?,
                Node::Branch(_) => (0..0, 0),
            };
            match unshared(node) {
                Node::Leaf(leaf) => return Some(leaf.pack.value_mut(place, length)),
                Node::Branch(children) => {
                    let at = child_for(children, hash);
                    node = &mut children[at].node;
                }
            }
        }
    }

    pub fn nth(&self, mut index: usize) -> Option<Pair<'_>> {
        let mut node = &*self.root.node;
        loop {
            match node {
                Node::Leaf(leaf) => {
                    return Some(leaf.pack.at(leaf.slots.get(index)?.offset as usize)?.1);
                }
                Node::Branch(children) => {
                    let holds =
                        |it: &&Child| index.checked_sub(it.len).map(|rest| index = rest).is_none();
                    node = &children.iter().find(holds)?.node;
                }
            }
        }
    }

    /// Says whether the name is new.
    #[inline]
    pub fn put(&mut self, (name, value): Pair<'_>) -> bool {
        if let Some(old) = self.get_mut(name).filter(|old| old.len() == value.len()) {
            old.copy_from_slice(value);
            return false;
        }
        !self.write(name, Some(value))
    }

    /// Puts a value, or with `None` removes the name. Says whether the name was there.
    pub fn write(&mut self, name: &[u8], value: Option<&[u8]>) -> bool {
        let hash = self.hash(name);
        if let Some(upper) = value.and_then(|_| self.root.make_way(hash)) {
            self.root = Child::over(vec![std::mem::take(&mut self.root), upper]);
        }
        let before = self.root.write(hash, name, value);
        let cost = |length: Option<usize>| length.map_or(0, |it| OVERHEAD + name.len() + it);
        self.bytes = self.bytes + cost(value.map(<[u8]>::len)) - cost(before);
        if let Some(upper) = self.root.split() {
            self.root = Child::over(vec![std::mem::take(&mut self.root), upper]);
        }
        while let Node::Branch(children) = &*self.root.node
            && children.len() <= 1
        {
            self.root =
                children.first().map_or_else(Child::default, |it| Child { least: 0, ..it.clone() });
        }
        before.is_some()
    }

    /// Visits pairs from a cursor on until `visit` has had enough, and says where to go on from.
    pub fn scan<'a>(&'a self, from: u64, mut visit: impl FnMut(Pair<'a>) -> bool) -> Option<u64> {
        let mut last_wanted = None;
        for (hash, pair) in self.from(from.try_into().ok()?) {
            if last_wanted.is_some_and(|last| last < hash) {
                return Some(hash.into());
            }
            last_wanted = last_wanted.or((!visit(pair)).then_some(hash));
        }
        None
    }

    /// The pairs with their hashes, from this hash on.
    pub fn from(&self, least: u32) -> impl Iterator<Item = (u32, Pair<'_>)> {
        let (mut path, mut node) = (Vec::new(), &*self.root.node);
        let leaf = loop {
            match node {
                Node::Leaf(leaf) => break leaf,
                Node::Branch(children) => {
                    let at = child_for(children, least);
                    path.push(children[at + 1..].iter());
                    node = &children[at].node;
                }
            }
        };
        Walk { path, leaf: leaf.slots.iter().zip(leaf.pack.iter()) }
            .skip_while(move |it| it.0 < least)
    }
}

struct Walk<'a> {
    /// At each depth, the nodes that are still to come.
    path: Vec<slice::Iter<'a, Child>>,
    leaf: Zip<slice::Iter<'a, Slot>, Pairs<'a>>,
}

impl<'a> Iterator for Walk<'a> {
    type Item = (u32, Pair<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((slot, pair)) = self.leaf.next() {
                return Some((slot.hash, pair));
            }
            match self.path.last_mut()?.next().map(|it| &*it.node) {
                Some(Node::Leaf(leaf)) => self.leaf = leaf.slots.iter().zip(leaf.pack.iter()),
                Some(Node::Branch(children)) => self.path.push(children.iter()),
                None => drop(self.path.pop()),
            }
        }
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        if self.len() > FREED_AT_ONCE {
            trash::discard_tree(std::mem::take(&mut self.root).node, |node, left| {
                if let Node::Branch(children) = node {
                    left.extend(children.into_iter().map(|it| it.node));
                }
            });
        }
    }
}
