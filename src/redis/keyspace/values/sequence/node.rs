//! The nodes of a sequence, and how they grow and shrink.

use std::ops::Range;
use std::rc::Rc;

use crate::base::codec::{Put, Reader};
use crate::base::{trash, unshared};
use crate::redis::keyspace::values::pack::{insert_with, release_slack};

const LEAF_BYTES: usize = 4096;
const CHILDREN: usize = 64;
pub const FREED_AT_ONCE: usize = 1024;

/// What a branch notes of each child's first item, so that a search seldom has to read that. In a
/// sorted sequence, an item with a lower hint comes earlier.
pub trait Hint: Copy + PartialOrd + 'static {
    /// A leaf is searched from its start, so small ones are quicker, and large ones take less memory.
    const LEAF_ITEMS: usize;

    fn of(item: &[u8]) -> Self;

    /// Whether the item with which `bytes` begin has a lower hint. It may say no, to be quick.
    #[inline]
    fn is_surely_above(self, _bytes: &[u8]) -> bool {
        false
    }
}

impl Hint for () {
    const LEAF_ITEMS: usize = 64;

    #[inline]
    fn of(_: &[u8]) {}
}

/// Where an item is or belongs.
pub trait Place<H>: Copy {
    /// The child that has it, and its place there. The children hold `total` items.
    fn among(self, children: &[Child<H>], total: usize) -> (usize, Self);

    /// Its index and its offset, in a leaf of `total` items.
    fn within(self, leaf: &[u8], total: usize) -> (usize, usize);
}

#[derive(Clone, Copy, Default)]
pub struct Size {
    pub items: usize,
    pub bytes: usize,
}

#[derive(Clone)]
pub enum Node<H> {
    /// Each item after its length.
    Leaf(Vec<u8>),
    /// Never empty, nor is any child.
    Branch(Vec<Child<H>>),
}

#[derive(Clone)]
pub struct Child<H> {
    pub hint: H,
    pub size: Size,
    pub node: Rc<Node<H>>,
}

impl<H> Default for Node<H> {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Size {
    pub fn of<H>(children: &[Child<H>]) -> Self {
        children.iter().fold(Self::default(), |sum, it| sum.plus(it.size))
    }

    fn plus(self, other: Self) -> Self {
        Self { items: self.items + other.items, bytes: self.bytes + other.bytes }
    }

    pub fn minus(self, other: Self) -> Self {
        Self { items: self.items - other.items, bytes: self.bytes - other.bytes }
    }

    fn fits_a_leaf<H: Hint>(self) -> bool {
        self.items <= 1 || self.items <= H::LEAF_ITEMS && self.bytes <= LEAF_BYTES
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

/// An index. One past the end is in the last child.
impl<H> Place<H> for usize {
    #[inline]
    fn among(self, children: &[Child<H>], total: usize) -> (usize, usize) {
        let (mut at, mut start) = (0, 0);
        if self > total / 2 {
            (at, start) = (children.len(), total);
            while at == children.len() || start > self {
                at -= 1;
                start -= children[at].size.items;
            }
        }
        while at + 1 < children.len() && self >= start + children[at].size.items {
            (at, start) = (at + 1, start + children[at].size.items);
        }
        (at, self - start)
    }

    #[inline]
    fn within(self, leaf: &[u8], total: usize) -> (usize, usize) {
        if self >= total { (total, leaf.len()) } else { (self, offset_of(leaf, self)) }
    }
}

impl<H: Hint> Child<H> {
    pub fn new(size: Size, node: Node<H>) -> Self {
        Self { hint: node.hint(), size, node: Rc::new(node) }
    }

    /// The change must keep the size right, and leave an item.
    #[inline]
    fn change<R>(&mut self, change: impl FnOnce(&mut Node<H>, &mut Size) -> R) -> R {
        let node = unshared(&mut self.node);
        let result = change(node, &mut self.size);
        self.hint = node.hint();
        result
    }

    /// `remove` says what it has taken.
    #[inline]
    fn shrink(&mut self, remove: impl FnOnce(&mut Node<H>) -> Size) -> Size {
        let taken = self.change(|node, _| remove(node));
        self.size = self.size.minus(taken);
        taken
    }

    pub fn discard(self) {
        if self.size.items > FREED_AT_ONCE {
            let mut left = vec![self];
            trash::discard(std::iter::from_fn(move || {
                if let Some(Node::Branch(children)) = Rc::into_inner(left.pop()?.node) {
                    left.extend(children);
                }
                Some(())
            }));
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

impl<H: Hint> Node<H> {
    pub fn first(&self) -> &[u8] {
        match self {
            Self::Leaf(leaf) => items_of(leaf).next().unwrap_or_default(),
            Self::Branch(children) => children[0].node.first(),
        }
    }

    #[inline]
    fn hint(&self) -> H {
        match self {
            Self::Leaf(leaf) => H::of(items_of(leaf).next().unwrap_or_default()),
            Self::Branch(children) => children[0].hint,
        }
    }

    /// `size` is this node's own, and is kept so. Returns a new sibling that comes after it.
    pub fn insert(
        &mut self,
        size: &mut Size,
        place: impl Place<H>,
        parts: &[&[u8]],
        added: Size,
    ) -> Option<Box<Child<H>>> {
        match self {
            Self::Leaf(leaf) => {
                let (index, offset) = place.within(leaf, size.items);
                if !size.plus(added).fits_a_leaf::<H>() {
                    return Some(split_leaf(leaf, size, (index, offset), parts, added));
                }
                *size = size.plus(added);
                insert_in_leaf(leaf, offset, parts, added);
                None
            }
            Self::Branch(children) => {
                let (at, within) = place.among(children, size.items);
                *size = size.plus(added);
                let upper =
                    children[at].change(|it, size| it.insert(size, within, parts, added))?;
                adopt(children, size, at + 1, *upper)
            }
        }
    }

    /// For an item that is there, and is not the only one. Returns what it took.
    pub fn remove_one(&mut self, total: usize, place: impl Place<H>) -> Size {
        let children = match self {
            Self::Branch(children) => children,
            Self::Leaf(leaf) => {
                let (_, offset) = place.within(leaf, total);
                return remove_from_leaf(leaf, offset, 1);
            }
        };
        let (at, within) = place.among(children, total);
        let removed = match children[at].size.items {
            1 => children.remove(at).size,
            total => children[at].shrink(|it| it.remove_one(total, within)),
        };
        join_if_sparse(children, at.saturating_sub(1));
        removed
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
        let (first, mut within) = range.start.among(children, total);
        let (mut at, mut removed) = (first, Size::default());
        while removed.items < range.len() {
            let total = children[at].size.items;
            let count = (range.len() - removed.items).min(total - within);
            if count == total {
                let whole = children.remove(at);
                removed = removed.plus(whole.size);
                whole.discard();
            } else {
                let taken = children[at].shrink(|it| it.remove(total, within..within + count));
                (removed, at, within) = (removed.plus(taken), at + 1, 0);
            }
        }
        join_if_sparse(children, first.saturating_sub(1));
        removed
    }
}

/// Inserts into a leaf that is full, and returns its upper part. One that fills from an end stays full.
#[cold]
fn split_leaf<H: Hint>(
    leaf: &mut Vec<u8>,
    size: &mut Size,
    (index, offset): (usize, usize),
    parts: &[&[u8]],
    added: Size,
) -> Box<Child<H>> {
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
fn adopt<H: Hint>(
    children: &mut Vec<Child<H>>,
    size: &mut Size,
    at: usize,
    child: Child<H>,
) -> Option<Box<Child<H>>> {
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
fn join_if_sparse<H: Hint>(children: &mut Vec<Child<H>>, at: usize) {
    let Some([lower, upper]) = children.get(at..at + 2) else { return };
    let both = lower.size.plus(upper.size);
    if both.plus(both).fits_a_leaf::<H>() {
        join_leaves(children, at);
    }
}

#[cold]
fn join_leaves<H: Hint>(children: &mut Vec<Child<H>>, at: usize) {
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
