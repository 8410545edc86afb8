//! The nodes of a sequence, and how they grow and shrink.

use std::ops::Range;
use std::rc::Rc;

use crate::base::codec::{Put, Reader};
use crate::base::{trash, unshared};
use crate::redis::keyspace::values::pack::{insert_with, release_slack};

const LEAF_ITEMS: usize = 64;
const LEAF_BYTES: usize = 4096;
const CHILDREN: usize = 64;
pub const FREED_AT_ONCE: usize = 1024;

#[derive(Clone, Copy, Default)]
pub struct Size {
    pub items: usize,
    pub bytes: usize,
}

#[derive(Clone)]
pub enum Node {
    /// Each item after its length.
    Leaf(Vec<u8>),
    /// Never empty, nor is any child.
    Branch(Vec<Child>),
}

#[derive(Clone)]
pub struct Child {
    pub size: Size,
    pub node: Rc<Node>,
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Size {
    pub fn of(children: &[Child]) -> Self {
        children.iter().fold(Self::default(), |sum, it| sum.plus(it.size))
    }

    fn plus(self, other: Self) -> Self {
        Self { items: self.items + other.items, bytes: self.bytes + other.bytes }
    }

    pub fn minus(self, other: Self) -> Self {
        Self { items: self.items - other.items, bytes: self.bytes - other.bytes }
    }

    fn fits_a_leaf(self) -> bool {
        self.items <= 1 || self.items <= LEAF_ITEMS && self.bytes <= LEAF_BYTES
    }
}

#[inline]
pub fn items_of(leaf: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut reader = Reader(leaf);
    std::iter::from_fn(move || reader.bytes().ok())
}

/// Where in a leaf the item at this index begins.
#[inline]
pub fn offset_of(leaf: &[u8], index: usize) -> usize {
    let mut reader = Reader(leaf);
    (0..index).for_each(|_| _ = reader.bytes());
    leaf.len() - reader.0.len()
}

/// The child that has an index, and the index there. The children hold `total` items, and an index
/// past the end is in the last.
#[inline]
pub fn child_at(children: &[Child], total: usize, index: usize) -> (usize, usize) {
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
    pub fn new(size: Size, node: Node) -> Self {
        Self { size, node: Rc::new(node) }
    }

    pub fn discard(self) {
        if self.size.items > FREED_AT_ONCE {
            trash::discard_tree(self.node, |node, left| {
                if let Node::Branch(children) = node {
                    left.extend(children.into_iter().map(|it| it.node));
                }
            });
        }
    }
}

#[inline]
fn insert_in_leaf(leaf: &mut Vec<u8>, offset: usize, parts: &[&[u8]], added: Size) {
    insert_with(leaf, offset, added.bytes, |out| {
        out.put_length(parts.iter().map(|it| it.len()).sum());
        parts.iter().for_each(|part| out.extend_from_slice(part));
    });
}

/// Removes so many items from an offset on.
#[inline]
fn remove_from_leaf(leaf: &mut Vec<u8>, offset: usize, items: usize) -> Size {
    let bytes = offset_of(&leaf[offset..], items);
    leaf.drain(offset..offset + bytes);
    release_slack(leaf);
    Size { items, bytes }
}

impl Node {
    pub fn first(&self) -> &[u8] {
        match self {
            Self::Leaf(leaf) => items_of(leaf).next().unwrap_or_default(),
            Self::Branch(children) => children[0].node.first(),
        }
    }

    /// `size` is this node's own, and is kept so. Returns a new sibling that comes after it.
    pub fn insert(
        &mut self,
        size: &mut Size,
        index: usize,
        parts: &[&[u8]],
        added: Size,
    ) -> Option<Box<Child>> {
        match self {
            Self::Leaf(leaf) => {
                let index = index.min(size.items);
                let offset = if index == size.items { leaf.len() } else { offset_of(leaf, index) };
                if !size.plus(added).fits_a_leaf() {
                    return Some(split_leaf(leaf, size, (index, offset), parts, added));
                }
                *size = size.plus(added);
                insert_in_leaf(leaf, offset, parts, added);
                None
            }
            Self::Branch(children) => {
                let (at, within) = child_at(children, size.items, index);
                *size = size.plus(added);
                let child = &mut children[at];
                let upper =
                    unshared(&mut child.node).insert(&mut child.size, within, parts, added)?;
                adopt(children, size, at + 1, *upper)
            }
        }
    }

    /// For a range that is within it, and is not all of it. Returns what that took.
    pub fn remove(&mut self, total: usize, range: Range<usize>) -> Size {
        let children = match self {
            Self::Branch(children) => children,
            Self::Leaf(leaf) => {
                let offset = offset_of(leaf, range.start);
                return remove_from_leaf(leaf, offset, range.len());
            }
        };
        let (first, mut within) = child_at(children, total, range.start);
        let (mut at, mut removed) = (first, Size::default());
        while removed.items < range.len() {
            let total = children[at].size.items;
            let count = (range.len() - removed.items).min(total - within);
            if count == total {
                let whole = children.remove(at);
                removed = removed.plus(whole.size);
                whole.discard();
            } else {
                let taken = unshared(&mut children[at].node).remove(total, within..within + count);
                children[at].size = children[at].size.minus(taken);
                (removed, at, within) = (removed.plus(taken), at + 1, 0);
            }
        }
        join_if_sparse(children, first.saturating_sub(1));
        removed
    }
}

/// Inserts into a leaf that is full, and returns its upper part. One that fills from an end stays full.
#[cold]
fn split_leaf(
    leaf: &mut Vec<u8>,
    size: &mut Size,
    (index, offset): (usize, usize),
    parts: &[&[u8]],
    added: Size,
) -> Box<Child> {
    let whole = size.plus(added);
    let (upper, items) = if index == 0 || index == size.items {
        let mut own = Vec::new();
        insert_in_leaf(&mut own, 0, parts, added);
        if index == 0 { (std::mem::replace(leaf, own), size.items) } else { (own, 1) }
    } else {
        insert_in_leaf(leaf, offset, parts, added);
        let items = whole.items / 2;
        let upper = leaf.split_off(offset_of(leaf, whole.items - items));
        leaf.shrink_to_fit();
        (upper, items)
    };
    let upper = Child::new(Size { items, bytes: upper.len() }, Node::Leaf(upper));
    *size = whole.minus(upper.size);
    Box::new(upper)
}

/// Gives a branch a child that its size includes already. If it is then too full, returns its upper part.
#[cold]
fn adopt(
    children: &mut Vec<Child>,
    size: &mut Size,
    at: usize,
    child: Child,
) -> Option<Box<Child>> {
    children.insert(at, child);
    (children.len() > CHILDREN).then(|| {
        let upper = children.split_off(CHILDREN / 2);
        children.shrink_to_fit();
        *size = Size::of(children);
        Box::new(Child::new(Size::of(&upper), Node::Branch(upper)))
    })
}

/// Otherwise removals at random would leave a leaf for each item.
#[inline(always)]
fn join_if_sparse(children: &mut Vec<Child>, at: usize) {
    let Some([lower, upper]) = children.get(at..at + 2) else { return };
    let both = lower.size.plus(upper.size);
    if both.plus(both).fits_a_leaf() {
        join_leaves(children, at);
    }
}

#[cold]
fn join_leaves(children: &mut Vec<Child>, at: usize) {
    if let Some([lower, upper]) = children.get_mut(at..at + 2)
        && let Node::Leaf(tail) = &*upper.node
        && let Node::Leaf(leaf) = Rc::make_mut(&mut lower.node)
    {
        leaf.reserve_exact(tail.len());
        leaf.extend_from_slice(tail);
        lower.size = lower.size.plus(upper.size);
        children.remove(at + 1);
    }
}
