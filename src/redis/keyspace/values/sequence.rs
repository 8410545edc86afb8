//! Byte strings in an order, found by index or by binary search: a counted B-tree of packed leaves.
//!
//! It is a list as it stands, and sorted sets and streams are built on it. Its shape differs from
//! one replica to another, and nothing of that shows.

use std::ops::Range;
use std::rc::Rc;

use super::kind::Kind;
use super::structure::{Bookmark, Structure};
use crate::base::codec::{Malformed, Put, Reader, length_of_bytes};
use crate::base::trash;

const LEAF_ITEMS: usize = 64;
const LEAF_BYTES: usize = 4096;
const CHILDREN: usize = 64;
const FREED_AT_ONCE: usize = 1024;

#[derive(Clone, Default)]
pub struct Sequence {
    size: Size,
    root: Node,
}

#[derive(Clone, Copy, Default)]
struct Size {
    items: usize,
    bytes: usize,
}

#[derive(Clone)]
enum Node {
    /// Each item after its length.
    Leaf(Vec<u8>),
    /// Never empty, nor is any child.
    Branch(Vec<Child>),
}

#[derive(Clone)]
struct Child {
    size: Size,
    node: Rc<Node>,
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Size {
    fn of(children: &[Child]) -> Self {
        children.iter().fold(Self::default(), |sum, it| sum.plus(it.size))
    }

    fn plus(self, other: Self) -> Self {
        Self { items: self.items + other.items, bytes: self.bytes + other.bytes }
    }

    fn minus(self, other: Self) -> Self {
        Self { items: self.items - other.items, bytes: self.bytes - other.bytes }
    }

    fn fits_a_leaf(self) -> bool {
        self.items <= 1 || self.items <= LEAF_ITEMS && self.bytes <= LEAF_BYTES
    }
}

#[inline]
fn items_of(leaf: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut reader = Reader(leaf);
    std::iter::from_fn(move || reader.bytes().ok())
}

/// Where in a leaf the item at this index begins.
#[inline]
fn offset_of(leaf: &[u8], index: usize) -> usize {
    let mut reader = Reader(leaf);
    (0..index).for_each(|_| _ = reader.bytes());
    leaf.len() - reader.0.len()
}

/// The child that holds an index, or else the last, and the index within it.
#[inline]
fn child_at(children: &[Child], total: usize, index: usize) -> (usize, usize) {
    let (mut at, mut start) = (0, 0);
    if index > total / 2 {
        (at, start) = (children.len(), total);
        while at == children.len() || start > index {
            at -= 1;
            start -= children[at].size.items;
        }
    }
    while at + 1 < children.len() && index >= start + children[at].size.items {
        (at, start) = (at + 1, start + children[at].size.items);
    }
    (at, index - start)
}

impl Child {
    fn new(size: Size, node: Node) -> Self {
        Self { size, node: Rc::new(node) }
    }

    fn leaf_of(parts: &[&[u8]], size: Size) -> Self {
        let mut leaf = Vec::new();
        insert_in_leaf(&mut leaf, 0, parts, size);
        Self::new(size, Node::Leaf(leaf))
    }
}

#[inline]
fn insert_in_leaf(leaf: &mut Vec<u8>, offset: usize, parts: &[&[u8]], added: Size) {
    leaf.reserve_exact(added.bytes);
    leaf.put_length(parts.iter().map(|it| it.len()).sum());
    parts.iter().for_each(|part| leaf.extend_from_slice(part));
    leaf[offset..].rotate_right(added.bytes);
}

impl Node {
    fn first(&self) -> &[u8] {
        match self {
            Self::Leaf(leaf) => items_of(leaf).next().unwrap_or_default(),
            Self::Branch(children) => children[0].node.first(),
        }
    }

    /// `size` is this node's own, and is kept so. Returns a new sibling that comes after it.
    fn insert(
        &mut self,
        size: &mut Size,
        index: usize,
        parts: &[&[u8]],
        added: Size,
    ) -> Option<Child> {
        let upper = match self {
            // A leaf that fills from one end stays full.
            Self::Leaf(_) if index == size.items && !size.plus(added).fits_a_leaf() => {
                return Some(Child::leaf_of(parts, added));
            }
            Self::Leaf(leaf) if index == 0 && !size.plus(added).fits_a_leaf() => {
                let upper = Child::new(*size, Self::Leaf(std::mem::take(leaf)));
                insert_in_leaf(leaf, 0, parts, added);
                Some(upper)
            }
            Self::Leaf(leaf) => {
                let offset = if index == size.items { leaf.len() } else { offset_of(leaf, index) };
                insert_in_leaf(leaf, offset, parts, added);
                (!size.plus(added).fits_a_leaf()).then(|| {
                    let items = size.items.div_ceil(2);
                    let upper = leaf.split_off(offset_of(leaf, size.items + 1 - items));
                    leaf.shrink_to_fit();
                    Child::new(Size { items, bytes: upper.len() }, Self::Leaf(upper))
                })
            }
            Self::Branch(children) => {
                let (at, within) = child_at(children, size.items, index);
                let Child { size, node } = &mut children[at];
                if let Some(upper) = Rc::make_mut(node).insert(size, within, parts, added) {
                    children.insert(at + 1, upper);
                }
                (children.len() > CHILDREN).then(|| {
                    let upper = children.split_off(CHILDREN / 2);
                    children.shrink_to_fit();
                    Child::new(Size::of(&upper), Self::Branch(upper))
                })
            }
        };
        *size = size.plus(added).minus(upper.as_ref().map_or(Size::default(), |it| it.size));
        upper
    }

    /// For a range that is within it, and is not all of it. Returns what that took.
    fn remove(&mut self, total: usize, range: Range<usize>) -> Size {
        let children = match self {
            Self::Branch(children) => children,
            Self::Leaf(leaf) => {
                let start = offset_of(leaf, range.start);
                let bytes = offset_of(&leaf[start..], range.len());
                leaf.drain(start..start + bytes);
                if leaf.len() < leaf.capacity() / 2 {
                    leaf.shrink_to_fit();
                }
                return Size { items: range.len(), bytes };
            }
        };
        let (first, mut within) = child_at(children, total, range.start);
        let (mut at, mut removed) = (first, Size::default());
        while removed.items < range.len() {
            let Child { size, node } = &mut children[at];
            let count = (range.len() - removed.items).min(size.items - within);
            if count == size.items {
                let whole = children.remove(at);
                removed = removed.plus(whole.size);
                discard(whole);
            } else {
                let taken = Rc::make_mut(node).remove(size.items, within..within + count);
                (*size, removed) = (size.minus(taken), removed.plus(taken));
                (at, within) = (at + 1, 0);
            }
        }
        join_if_sparse(children, first.saturating_sub(1));
        removed
    }
}

/// Otherwise removals at random would leave a leaf for each item.
fn join_if_sparse(children: &mut Vec<Child>, at: usize) {
    let Some([lower, upper]) = children.get_mut(at..at + 2) else { return };
    let both = lower.size.plus(upper.size);
    if both.plus(both).fits_a_leaf()
        && let Node::Leaf(tail) = &*upper.node
        && let Node::Leaf(leaf) = Rc::make_mut(&mut lower.node)
    {
        leaf.reserve_exact(tail.len());
        leaf.extend_from_slice(tail);
        lower.size = both;
        children.remove(at + 1);
    }
}

fn discard(child: Child) {
    if child.size.items > FREED_AT_ONCE {
        let mut left = vec![child];
        trash::discard(std::iter::from_fn(move || {
            if let Some(Node::Branch(children)) = Rc::into_inner(left.pop()?.node) {
                left.extend(children);
            }
            Some(())
        }));
    }
}

impl Drop for Sequence {
    fn drop(&mut self) {
        if self.size.items > FREED_AT_ONCE {
            discard(Child::new(self.size, std::mem::take(&mut self.root)));
        }
    }
}

impl Sequence {
    /// The leaf that holds an index, and the index within it.
    #[inline]
    fn leaf_at(&self, mut index: usize) -> (&[u8], usize) {
        let (mut node, mut total) = (&self.root, self.size.items);
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, index),
                Node::Branch(children) => {
                    let (at, within) = child_at(children, total, index);
                    (node, total, index) = (&children[at].node, children[at].size.items, within);
                }
            }
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        let (leaf, within) = (index < self.len()).then(|| self.leaf_at(index))?;
        items_of(leaf).nth(within)
    }

    pub fn last(&self) -> Option<&[u8]> {
        self.get(self.len().checked_sub(1)?)
    }

    /// The number of items that are `is_before`, all of which must come before the others.
    #[inline]
    pub fn partition_point(&self, mut is_before: impl FnMut(&[u8]) -> bool) -> usize {
        let (mut node, mut passed) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(leaf) => {
                    return passed + items_of(leaf).take_while(|it| is_before(it)).count();
                }
                Node::Branch(children) => {
                    let at = children[1..].partition_point(|it| is_before(it.node.first()));
                    passed += Size::of(&children[..at]).items;
                    node = &children[at].node;
                }
            }
        }
    }

    /// The items in a range, which may reach past the end.
    pub fn walk(&self, range: Range<usize>, is_reversed: bool) -> impl Iterator<Item = &[u8]> {
        let mut left = range.start..range.end.min(self.len());
        let (mut ahead, mut behind) = (Reader(&[]), Vec::new());
        std::iter::from_fn(move || {
            if is_reversed {
                let index = left.next_back()?;
                if behind.is_empty() {
                    let (leaf, within) = self.leaf_at(index);
                    let wanted = (within + 1).min(left.len() + 1);
                    behind.extend(items_of(leaf).skip(within + 1 - wanted).take(wanted));
                }
                return behind.pop();
            }
            let index = left.next()?;
            if ahead.is_empty() {
                let (leaf, within) = self.leaf_at(index);
                ahead = Reader(&leaf[offset_of(leaf, within)..]);
            }
            ahead.bytes().ok()
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.walk(0..self.len(), false)
    }

    /// The item is `parts` end to end. An index past the end appends it.
    #[inline]
    pub fn insert(&mut self, index: usize, parts: &[&[u8]]) {
        let bytes = length_of_bytes(parts.iter().map(|it| it.len()).sum());
        let (index, added) = (index.min(self.len()), Size { items: 1, bytes });
        if let Some(upper) = self.root.insert(&mut self.size, index, parts, added) {
            let children = vec![Child::new(self.size, std::mem::take(&mut self.root)), upper];
            (self.size, self.root) = (Size::of(&children), Node::Branch(children));
        }
    }

    pub fn push(&mut self, parts: &[&[u8]]) {
        self.insert(self.len(), parts);
    }

    /// It takes O(log n) however long the range, which may reach past the end.
    pub fn remove(&mut self, range: Range<usize>) {
        let range = range.start..range.end.min(self.len());
        if range.is_empty() {
            return;
        } else if range.len() == self.len() {
            return *self = Self::default();
        }
        self.size = self.size.minus(self.root.remove(self.size.items, range));
        while let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = Rc::unwrap_or_clone(children.remove(0).node);
        }
    }

    pub fn replace(&mut self, index: usize, parts: &[&[u8]]) {
        self.remove(index..index + 1);
        self.insert(index, parts);
    }

    /// Appends the items from an index on, each after its length, as [`Structure::export`] does.
    pub fn export_from(&self, from: usize, out: &mut Vec<u8>, enough: usize) -> Option<usize> {
        for (index, item) in (from..).zip(self.walk(from..self.len(), false)) {
            if index > from && out.len() >= enough {
                return Some(index);
            }
            out.put_bytes(item);
        }
        None
    }
}

impl Structure for Sequence {
    const KIND: Kind = Kind::List;

    #[inline]
    fn len(&self) -> usize {
        self.size.items
    }

    #[inline]
    fn bytes(&self) -> usize {
        self.size.bytes + 2 * self.size.items
    }

    fn export(&self, from: Bookmark, out: &mut Vec<u8>, enough: usize) -> Option<Bookmark> {
        self.export_from(from.0[0], out, enough).map(|index| Bookmark([index, 0, 0]))
    }

    fn import(&mut self, part: &[u8]) -> Result<(), Malformed> {
        let mut reader = Reader(part);
        while !reader.is_empty() {
            self.push(&[reader.bytes()?]);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
