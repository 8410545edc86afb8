//! Finding a place in a sequence that is sorted.

use std::cmp::Ordering;

use super::node::{Child, Hint, Place};
use crate::base::codec::Reader;
use crate::redis::keyspace::values::search::count_before;

/// The place of the first item that is not less than something. At most one may be equal.
#[derive(Clone, Copy)]
pub struct Sought<H, C> {
    pub hint: H,
    /// Says how an item compares with it.
    pub compare: C,
}

impl<H: Hint, C: Fn(&[u8]) -> Ordering + Copy> Place<H> for Sought<H, C> {
    #[inline]
    fn among(self, children: &[Child<H>], _: usize) -> (usize, Self) {
        let mut at = count_before(&children[1..], |it| it.hint < self.hint);
        let is_reached =
            |it: &Child<H>| it.hint == self.hint && (self.compare)(it.node.first()).is_le();
        if children.get(at + 1).is_some_and(is_reached) {
            at += 1 + children[at + 2..].partition_point(is_reached);
        }
        (at, self)
    }

    #[inline]
    fn within(self, leaf: &[u8], _: usize) -> (usize, usize) {
        let (mut index, mut offset) = (0, 0);
        while let Some([length @ ..0x80, rest @ ..]) = leaf.get(offset..)
            && self.hint.is_surely_above(rest)
        {
            (index, offset) = (index + 1, offset + 1 + usize::from(*length));
        }
        let mut reader = Reader(&leaf[offset..]);
        while reader.bytes().is_ok_and(|it| (self.compare)(it).is_lt()) {
            (index, offset) = (index + 1, leaf.len() - reader.0.len());
        }
        (index, offset)
    }
}
