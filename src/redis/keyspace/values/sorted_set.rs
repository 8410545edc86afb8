//! A sorted set.

use super::kind::Kind;
use super::sequence::Sequence;
use super::structure::{Bookmark, Structure};
use crate::base::codec::Malformed;

#[derive(Clone, Default)]
pub struct SortedSet(Sequence);

impl Structure for SortedSet {
    const KIND: Kind = Kind::SortedSet;
    fn len(&self) -> usize {
        self.0.len()
    }
    fn bytes(&self) -> usize {
        self.0.bytes()
    }
    fn export(&self, from: Bookmark, out: &mut Vec<u8>, enough: usize) -> Option<Bookmark> {
        self.0.export(from, out, enough)
    }
    fn import(&mut self, part: &[u8]) -> Result<(), Malformed> {
        self.0.import(part)
    }
}
