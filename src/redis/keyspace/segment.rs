//! One of a table's small hashbrown tables, which a snapshot may share.
//!
//! While it is shared, changed records are kept beside it. Copying it whole would double the
//! memory of a busy store, and make one batch of writes copy megabytes.

use std::rc::Rc;

use hashbrown::HashTable;

use super::hasher::Hasher;
use super::record::Record;

/// With more changed records than fit in 64 buckets, a copy is cheaper.
const MAX_RECENT: usize = 56;

#[derive(Clone, Default)]
pub struct Segment {
    base: Rc<HashTable<Record>>,
    /// These hide any of the same name in `base`.
    recent: HashTable<Record>,
}

impl From<HashTable<Record>> for Segment {
    fn from(records: HashTable<Record>) -> Self {
        Self { base: Rc::new(records), recent: HashTable::new() }
    }
}

impl Segment {
    /// Counts a hidden record too.
    #[inline]
    pub fn len(&self) -> usize {
        self.base.len() + self.recent.len()
    }

    #[inline]
    pub fn get(&self, hash: u64, name: &[u8]) -> Option<&Record> {
        let recent =
            (!self.recent.is_empty()).then(|| self.recent.find(hash, |it| it.is_named(name)));
        recent.flatten().or_else(|| self.base.find(hash, |it| it.is_named(name)))
    }

    /// The record that `get` will most likely find, without reading it.
    #[inline]
    pub fn likely(&self, hash: u64) -> Option<&Record> {
        self.base.iter_hash(hash).next()
    }

    /// Brings the segment's head into the cache.
    #[inline]
    pub fn touch(&self) {
        std::hint::black_box((Rc::strong_count(&self.base), self.base.len()));
    }

    fn is_shared(&self) -> bool {
        Rc::strong_count(&self.base) > 1
    }

    #[inline]
    pub fn get_mut(&mut self, hasher: Hasher, hash: u64, name: &[u8]) -> Option<&mut Record> {
        if self.is_shared() || !self.recent.is_empty() {
            return self.get_mut_beside_snapshot(hasher, hash, name);
        }
        Rc::get_mut(&mut self.base)?.find_mut(hash, |it| it.is_named(name))
    }

    #[inline(never)]
    fn get_mut_beside_snapshot(
        &mut self,
        hasher: Hasher,
        hash: u64,
        name: &[u8],
    ) -> Option<&mut Record> {
        let named = |record: &Record| record.is_named(name);
        if !self.is_shared() || self.recent.len() >= MAX_RECENT {
            return self.merged(hasher).find_mut(hash, named);
        }
        if self.recent.find(hash, named).is_none() {
            let copy = self.base.find(hash, named)?.clone();
            return Some(self.insert(hasher, hash, copy));
        }
        self.recent.find_mut(hash, named)
    }

    /// For a name that `get_mut` has just failed to find.
    #[inline]
    pub fn insert(&mut self, hasher: Hasher, hash: u64, record: Record) -> &mut Record {
        let records = if self.is_shared() { &mut self.recent } else { self.merged(hasher) };
        records.insert_unique(hash, record, |it| hasher.hash(it.name())).into_mut()
    }

    /// All the records, in a table that nothing shares.
    #[inline]
    pub fn merged(&mut self, hasher: Hasher) -> &mut HashTable<Record> {
        let base = Rc::make_mut(&mut self.base);
        if !self.recent.is_empty() {
            for record in std::mem::take(&mut self.recent) {
                let (name, rehash) = (record.name(), |it: &Record| hasher.hash(it.name()));
                base.entry(hasher.hash(name), |it| it.is_named(name), rehash).insert(record);
            }
        }
        base
    }

    /// Merges if that needs no copy, and says whether changed records are still kept aside.
    pub fn settle(&mut self, hasher: Hasher) -> bool {
        if !self.recent.is_empty() && !self.is_shared() {
            self.merged(hasher);
        }
        !self.recent.is_empty()
    }

    pub fn is_settled(&self) -> bool {
        self.recent.is_empty()
    }

    pub fn iter(&self, hasher: Hasher) -> impl Iterator<Item = &Record> {
        let shows = move |record: &&Record| {
            let name = record.name();
            self.recent.is_empty()
                || self.recent.find(hasher.hash(name), |it| it.is_named(name)).is_none()
        };
        self.base.iter().filter(shows).chain(&self.recent)
    }
}
