//! A stream's entries, and what it remembers of those that are gone.
//!
//! Approximate trimming removes whole blocks, as Redis removes whole nodes. A block is only a note
//! of which entries were added together, so it is the same on every replica.

use std::ops::{Range, RangeInclusive};

use super::id::EntryId;
use super::map::{Map, packed, unpacked};
use crate::redis::keyspace::values::pack::{Pair, Pairs, put_pair};

/// Redis's defaults for a node. An entry that is deleted still counts.
pub const BLOCK_ENTRIES: usize = 100;
const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Default)]
pub struct Entries {
    /// The greatest id that has been given out, unless XSETID has changed it.
    pub last_id: EntryId,
    /// Trimming does not count.
    pub max_deleted_id: EntryId,
    /// Over the stream's whole life.
    pub added: i64,
    pub(super) fields: Map,
    /// By the id of the first entry added. Each still has an entry.
    pub(super) blocks: Map,
}

#[derive(Clone)]
pub struct Entry<'a> {
    pub id: EntryId,
    pub fields: Pairs<'a>,
}

#[derive(Clone, Copy)]
pub enum Keep {
    Newest(usize),
    From(EntryId),
}

#[derive(Clone, Copy)]
pub struct Trim {
    pub keep: Keep,
    /// If present, only whole blocks go, and at most this many entries.
    pub approximate_limit: Option<usize>,
}

#[derive(Clone, Copy)]
struct Block {
    first: EntryId,
    last: EntryId,
    added: u64,
    bytes: u64,
}

impl Block {
    fn read((key, value): Pair<'_>) -> Self {
        let [ms, sequence, added, bytes] = unpacked(value);
        Self { first: EntryId::from_bytes(key), last: EntryId { ms, sequence }, added, bytes }
    }

    fn has_room(&self, bytes: u64) -> bool {
        self.added < BLOCK_ENTRIES as u64 && self.bytes.saturating_add(bytes) < BLOCK_BYTES
    }
}

fn entry((key, value): Pair<'_>) -> Entry<'_> {
    Entry { id: EntryId::from_bytes(key), fields: Pairs(value) }
}

impl Entries {
    pub fn count(&self) -> usize {
        self.fields.len()
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.fields.at(0).map(entry)
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        self.fields.last().map(entry)
    }

    /// Zero if there is no entry.
    pub fn first_id(&self) -> EntryId {
        self.first().map_or(EntryId::ZERO, |it| it.id)
    }

    pub fn get(&self, id: EntryId) -> Option<Entry<'_>> {
        self.fields.get(&id.to_bytes()).map(|it| Entry { id, fields: Pairs(it) })
    }

    pub fn ranks(&self, ids: RangeInclusive<EntryId>) -> Range<usize> {
        self.fields.between(&ids.start().to_bytes(), &ids.end().to_bytes())
    }

    pub fn ranks_after(&self, id: EntryId) -> Range<usize> {
        self.fields.count_up_to(&id.to_bytes())..self.count()
    }

    pub fn walk(&self, ranks: Range<usize>, is_reversed: bool) -> impl Iterator<Item = Entry<'_>> {
        self.fields.walk(ranks, is_reversed).map(entry)
    }

    /// For an id that is greater than `last_id`.
    pub fn add<'a>(&mut self, id: EntryId, fields: impl Iterator<Item = Pair<'a>>) {
        let mut value = Vec::new();
        fields.for_each(|pair| put_pair(pair, &mut value));
        self.fields.push(&id.to_bytes(), &value);
        (self.last_id, self.added) = (id, self.added.wrapping_add(1));

        let bytes = value.len() as u64;
        let open = self.blocks.last().map(Block::read).filter(|it| it.has_room(bytes));
        let block = open.unwrap_or(Block { first: id, last: id, added: 0, bytes: 0 });
        let value = packed([id.ms, id.sequence, block.added + 1, block.bytes + bytes]);
        self.blocks.put(&block.first.to_bytes(), value.as_flattened());
    }

    /// For an entry that exists.
    pub fn delete(&mut self, id: EntryId) {
        self.fields.remove(&id.to_bytes());
        self.max_deleted_id = self.max_deleted_id.max(id);
        let block = self.block_of(id);
        if self.start_of(block) == self.start_of(block + 1) {
            self.blocks.remove_ranks(block..block + 1);
        }
    }

    fn block_of(&self, id: EntryId) -> usize {
        self.blocks.count_up_to(&id.to_bytes()).saturating_sub(1)
    }

    /// Past the last entry, it is past the last block.
    fn block_of_rank(&self, rank: usize) -> usize {
        self.fields.at(rank).map_or(self.blocks.len(), |it| self.block_of(entry(it).id))
    }

    /// The rank of a block's first entry.
    fn start_of(&self, block: usize) -> usize {
        self.blocks.at(block).map_or(self.count(), |(first, _)| self.fields.count_below(first))
    }

    /// How many of the oldest entries this would remove.
    pub fn excess(&self, Trim { keep, approximate_limit }: Trim) -> usize {
        let exact = match keep {
            Keep::Newest(count) => self.count().saturating_sub(count),
            Keep::From(id) => self.fields.count_below(&id.to_bytes()),
        };
        let Some(limit) = approximate_limit else { return exact };
        let mut blocks = self.block_of_rank(exact.min(limit));
        // As in Redis, a block stays if an entry that was deleted from it would have stayed.
        if let Keep::From(id) = keep
            && let Some(last) = blocks.checked_sub(1).and_then(|it| self.blocks.at(it))
            && Block::read(last).last >= id
        {
            blocks -= 1;
        }
        self.start_of(blocks)
    }

    pub fn remove_oldest(&mut self, count: usize) {
        self.blocks.remove_ranks(0..self.block_of_rank(count));
        self.fields.remove_ranks(0..count);
    }

    /// Whether an entry may have been deleted from among those that are at this id or after it.
    fn has_gap_from(&self, id: EntryId) -> bool {
        let deleted = self.max_deleted_id;
        deleted != EntryId::ZERO && deleted >= id && self.count() > 0 && deleted >= self.first_id()
    }

    /// How many entries were ever added up to this id, where that can be told without a history.
    fn added_up_to(&self, id: EntryId) -> Option<i64> {
        if self.added == 0 || id == self.last_id || self.count() == 0 && id < self.last_id {
            return Some(self.added);
        }
        let (first, gone) = (self.first_id(), self.added.wrapping_sub(self.count() as i64));
        let is_known = id <= first && id < self.last_id && !self.has_gap_from(first);
        is_known.then(|| gone.wrapping_add((id == first).into()))
    }

    /// A group's count of entries read, once it has been given the next one, which has this id.
    pub fn read_with(&self, id: EntryId, read: Option<i64>) -> Option<i64> {
        let counted = read.filter(|_| !self.has_gap_from(id)).map(|it| it.wrapping_add(1));
        counted.or_else(|| self.added_up_to(id))
    }

    /// How many entries a group has yet to be given, if that is known.
    pub fn lag(&self, last_delivered: EntryId, read: Option<i64>) -> Option<i64> {
        let counted = read.filter(|_| self.added != 0 && !self.has_gap_from(last_delivered));
        counted.or_else(|| self.added_up_to(last_delivered)).map(|it| self.added.wrapping_sub(it))
    }
}
