//! A stream.

use super::kind::Kind;
use super::sequence::Sequence;
use super::structure::{Bookmark, Structure};
use crate::base::codec::Malformed;

#[derive(Clone, Default)]
pub struct Stream(Sequence);

impl Structure for Stream {
    const KIND: Kind = Kind::Stream;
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId {
    pub ms: u64,
    pub sequence: u64,
}

impl Stream {
    pub fn has_entry_after(&self, _: EntryId) -> bool {
        !self.0.is_empty()
    }
    /// `None` if there is no such group.
    pub fn has_undelivered(&self, _group: &[u8]) -> Option<bool> {
        None
    }
}
