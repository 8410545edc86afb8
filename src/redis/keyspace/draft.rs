//! The writes that a job has put in the batch under way, which its later commands must see.

use hashbrown::HashTable;

use super::hasher::Hasher;
use crate::redis::resp::Span;

#[derive(Clone, Copy)]
pub enum Drafted {
    /// The key's whole value is known, whatever else is learned meanwhile.
    String(Span),
    /// Nothing can read or build on it until the batch is learned.
    Opaque,
}

/// Writes are indexed only once something looks for one, so a pipeline of SETs pays for no hashing.
#[derive(Default)]
pub struct Draft {
    writes: Vec<(Span, Drafted)>,
    indexed: usize,
    latest: HashTable<usize>,
}

impl Draft {
    pub fn clear(&mut self) {
        self.writes.clear();
        self.latest.clear();
        self.indexed = 0;
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    #[inline]
    pub fn note(&mut self, key: Span, drafted: Drafted) {
        self.writes.push((key, drafted));
    }

    /// `bytes` is the buffer that the noted spans lie in.
    #[inline]
    pub fn find(&mut self, hasher: Hasher, bytes: &[u8], key: &[u8]) -> Option<Drafted> {
        if self.writes.is_empty() {
            return None;
        }
        let key_of = |&write: &usize| self.writes[write].0.of(bytes);
        for write in self.indexed..self.writes.len() {
            let key = key_of(&write);
            self.latest
                .entry(hasher.hash(key), |it| key_of(it) == key, |it| hasher.hash(key_of(it)))
                .insert(write);
        }
        self.indexed = self.writes.len();
        self.latest
            .find(hasher.hash(key), |it| key_of(it) == key)
            .map(|&write| self.writes[write].1)
    }
}
