//! A stream: its entries and its consumer groups.
//!
//! A snapshot of one is a run of records, each a tag and then bytes after their length. The first
//! has its counters, and each of the others is an item of the map that its tag names.

mod entries;
mod groups;
mod id;
mod map;

pub use entries::{BLOCK_ENTRIES, Entries, Entry, Keep, Trim};
pub use groups::{ConsumerId, Group, GroupId, Groups, Pending};
pub use id::EntryId;

use self::map::{Map, packed, unpacked};
use super::kind::Kind;
use super::structure::{Bookmark, Structure};
use crate::base::codec::{Malformed, Put, Reader};

const COUNTERS_TAG: u8 = 0;
const COUNTERS: usize = 6;
const MAPS: usize = 7;
const EMPTY_BYTES: usize = 400;

#[derive(Clone, Default)]
pub struct Stream {
    pub entries: Entries,
    pub groups: Groups,
}

impl Stream {
    pub fn has_entry_after(&self, id: EntryId) -> bool {
        self.entries.last().is_some_and(|it| it.id > id)
    }

    /// `None` if there is no such group.
    pub fn has_undelivered(&self, group: &[u8]) -> Option<bool> {
        self.groups.get(group).map(|it| self.has_entry_after(it.last_delivered))
    }

    /// In the order of their tags, from 1.
    fn maps(&self) -> [&Map; MAPS] {
        let Entries { fields, blocks, .. } = &self.entries;
        let Groups { groups, consumers, consumer_names, pending, owned, .. } = &self.groups;
        [fields, blocks, groups, consumers, consumer_names, pending, owned]
    }

    fn maps_mut(&mut self) -> [&mut Map; MAPS] {
        let Entries { fields, blocks, .. } = &mut self.entries;
        let Groups { groups, consumers, consumer_names, pending, owned, .. } = &mut self.groups;
        [fields, blocks, groups, consumers, consumer_names, pending, owned]
    }

    fn counters(&self) -> [u64; COUNTERS] {
        let Entries { last_id: last, max_deleted_id: deleted, added, .. } = self.entries;
        let serial = self.groups.last_serial;
        [last.ms, last.sequence, deleted.ms, deleted.sequence, added as u64, serial]
    }

    fn set_counters(&mut self, counters: [u64; COUNTERS]) {
        let [ms, sequence, deleted_ms, deleted_sequence, added, serial] = counters;
        self.entries.last_id = EntryId { ms, sequence };
        self.entries.max_deleted_id = EntryId { ms: deleted_ms, sequence: deleted_sequence };
        (self.entries.added, self.groups.last_serial) = (added as i64, serial);
    }
}

impl Structure for Stream {
    const KIND: Kind = Kind::Stream;

    fn len(&self) -> usize {
        self.entries.count()
    }

    fn bytes(&self) -> usize {
        EMPTY_BYTES + self.maps().iter().map(|it| it.items().bytes()).sum::<usize>()
    }

    /// With no entries it still has its last id and its groups.
    fn is_empty(&self) -> bool {
        false
    }

    /// A bookmark is a tag and a rank.
    fn export(&self, from: Bookmark, out: &mut Vec<u8>, enough: usize) -> Option<Bookmark> {
        let (Bookmark([first_tag, first_rank, _]), start) = (from, out.len());
        if first_tag == usize::from(COUNTERS_TAG) {
            out.push(COUNTERS_TAG);
            out.put_bytes(packed(self.counters()).as_flattened());
        }
        for (tag, map) in (1..).zip(self.maps()).filter(|it| it.0 >= first_tag) {
            let skipped = if tag == first_tag { first_rank } else { 0 };
            for (rank, item) in (skipped..).zip(map.items().walk(skipped..map.len(), false)) {
                if out.len() > start && out.len() >= enough {
                    return Some(Bookmark([tag, rank, 0]));
                }
                out.push(tag as u8);
                out.put_bytes(item);
            }
        }
        None
    }

    fn import(&mut self, part: &[u8]) -> Result<(), Malformed> {
        let mut reader = Reader(part);
        while !reader.is_empty() {
            match (reader.u8()?, reader.bytes()?) {
                (COUNTERS_TAG, it) if it.len() == 8 * COUNTERS => self.set_counters(unpacked(it)),
                (COUNTERS_TAG, _) => return Err(Malformed),
                (tag, item) => {
                    let map = self.maps_mut().into_iter().nth(usize::from(tag) - 1);
                    map.ok_or(Malformed)?.import(item)?;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
