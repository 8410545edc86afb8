//! Byte strings in an order, found by index or by binary search: a counted B-tree of packed leaves.
//!
//! It is a list as it stands, and streams are built on it. Its shape differs from
//! one replica to another, and nothing of that shows.

mod node;

use std::ops::Range;
use std::rc::Rc;

use super::kind::Kind;
use super::structure::{Bookmark, Structure, export_by_rank};
use crate::base::codec::{Malformed, Put, Reader, length_of_bytes};
use node::{Child, FREED_AT_ONCE, Node, Size, child_at, items_of, offset_of};

#[derive(Clone, Default)]
pub struct Sequence {
    size: Size,
    root: Node,
}

impl Drop for Sequence {
    fn drop(&mut self) {
        if self.size.items > FREED_AT_ONCE {
            Child::new(self.size, std::mem::take(&mut self.root)).discard();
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
    pub fn partition_point(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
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
        let added = Size { items: 1, bytes };
        if let Some(upper) = self.root.insert(&mut self.size, index, parts, added) {
            let children = vec![Child::new(self.size, std::mem::take(&mut self.root)), *upper];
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
        let items_from = |first| self.walk(first..self.len(), false);
        export_by_rank(from, items_from, |item, out| out.put_bytes(item), out, enough)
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
