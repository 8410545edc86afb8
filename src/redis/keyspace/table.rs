//! A hash table that never pauses: many small hashbrown tables, split one at a time as it grows
//! (extendible hashing) and shared with snapshots.

use hashbrown::HashTable;

use super::hasher::Hasher;
use super::record::{Due, Record};
use super::segment::Segment;
use super::ticks::{NEVER, Ticks};
use crate::base::group::{GROUP, next_group};
use crate::base::trash;
use crate::lattice::Stamp;

/// What 256 buckets hold. It bounds the work of one split, one copy and one step of a scan.
const SEGMENT_RECORDS: usize = 224;
const FREED_AT_ONCE: usize = 16;
/// A cursor adds 16, and some clients read it as a double.
const POSITION_BITS: u32 = 37;

/// A record's place in the order of segments and scans.
///
/// It uses the bits that hashbrown does not. The curve makes one end of the range twice as dense as
/// the other, so that segments fill at different rates and are never all half empty at once.
#[inline]
fn position(hash: u64) -> u64 {
    let x = hash << 7 >> (64 - POSITION_BITS);
    (2 * x + ((u128::from(x) * u128::from(x)) >> POSITION_BITS) as u64) / 3
}

/// A segment, and what the table knows of it.
#[derive(Clone, Default)]
struct Shelf {
    records: Segment,
    /// No later than that of any record.
    due: Due,
    /// No earlier than the logical time of any record.
    newest: u64,
    /// How many leading bits of position its records share.
    depth: u32,
}

/// Sums over a table's records. A record is taken out before it changes, and put in again after.
#[derive(Clone, Default)]
struct Totals {
    records: usize,
    live: usize,
    bytes: usize,
    expiring: usize,
    deadlines_ms: u128,
}

impl Totals {
    #[inline(always)]
    fn put_in(&mut self, record: &Record) {
        self.records += 1;
        self.live += usize::from(record.is_live());
        self.bytes += record.footprint();
        let deadline = record.deadline();
        if deadline != NEVER {
            self.expiring += 1;
            self.deadlines_ms += u128::from(deadline);
        }
    }

    #[inline(always)]
    fn take_out(&mut self, record: &Record) {
        self.records -= 1;
        self.live -= usize::from(record.is_live());
        self.bytes -= record.footprint();
        let deadline = record.deadline();
        if deadline != NEVER {
            self.expiring -= 1;
            self.deadlines_ms -= u128::from(deadline);
        }
    }
}

#[derive(Clone, Default)]
pub struct Table {
    segments: Vec<Shelf>,
    /// For each value of the leading `depth` bits, a segment. Empty while `depth` is zero.
    directory: Vec<u32>,
    depth: u32,
    totals: Totals,
    due: Due,
    /// How many more segments `settle` must look at, going round from `settle_at`.
    to_settle: u32,
    settle_at: u32,
}

impl Drop for Table {
    fn drop(&mut self) {
        if self.totals.records > FREED_AT_ONCE {
            trash::discard(std::mem::take(&mut self.segments));
        }
    }
}

/// The segments that a snapshot has yet to read, and may be the last to hold.
struct Frozen(std::vec::IntoIter<Segment>);

impl Iterator for Frozen {
    type Item = Segment;

    fn next(&mut self) -> Option<Segment> {
        self.0.next()
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        if self.0.len() > 0 {
            trash::discard(std::mem::take(&mut self.0));
        }
    }
}

impl Table {
    /// Tombstones included.
    pub fn records(&self) -> usize {
        self.totals.records
    }

    pub fn live(&self) -> usize {
        self.totals.live
    }

    /// An estimate of the memory that the records take.
    pub fn bytes(&self) -> usize {
        self.totals.bytes
    }

    /// How many values have a deadline, and the sum of those.
    pub fn deadlines(&self) -> (usize, u128) {
        (self.totals.expiring, self.totals.deadlines_ms)
    }

    pub fn due(&self) -> Due {
        self.due
    }

    #[inline]
    fn segment_at(&self, position: u64) -> usize {
        let slot = (position >> (POSITION_BITS - self.depth)) as usize;
        self.directory.get(slot).map_or(0, |&segment| segment as usize)
    }

    #[inline]
    pub fn get(&self, hasher: Hasher, name: &[u8]) -> Option<&Record> {
        if self.segments.is_empty() {
            return None;
        }
        let hash = hasher.hash(name);
        self.segments[self.segment_at(position(hash))].records.get(hash, name)
    }

    /// Reads what looking up the first few names will read, one level at a time, so that the cache
    /// misses of each level overlap. Returns the records that they will most likely find.
    #[inline]
    pub fn prefetch<'a>(
        &self,
        hasher: Hasher,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> [Option<&Record>; GROUP] {
        let mut found = [None; GROUP];
        let Some(first) = self.segments.first() else { return found };
        let locate = |hash| (hash, &self.segments[self.segment_at(position(hash))]);
        let mut room = [(0, first); GROUP];
        let lookups = next_group(&mut room, names.map(|name| locate(hasher.hash(name))));
        for (_, segment) in lookups {
            segment.records.touch();
        }
        for (record, (hash, segment)) in found.iter_mut().zip(lookups) {
            *record = segment.records.likely(*hash);
        }
        found[..lookups.len()].iter().copied().flatten().for_each(Record::touch);
        found
    }

    /// Changes a record. If there is none, `edit` gets an unwritten one and must give it `name`.
    #[inline]
    pub fn update(&mut self, hasher: Hasher, name: &[u8], edit: impl FnOnce(&mut Record)) {
        let hash = hasher.hash(name);
        if self.segments.is_empty() {
            self.segments = vec![Shelf::default()];
        }
        let mut index = self.segment_at(position(hash));
        let record = match self.segments[index].records.get_mut(hasher, hash, name) {
            Some(record) => {
                self.totals.take_out(record);
                record
            }
            None => {
                index = self.make_room(hasher, position(hash));
                self.segments[index].records.insert(hasher, hash, Record::unwritten())
            }
        };
        edit(record);
        self.totals.put_in(record);
        let (due, time) = (record.due(), record.stamp.time);
        self.on_changed(index, due, time);
    }

    /// Changes a record, if there is one and it `is_wanted`.
    #[inline]
    pub fn update_if<R>(
        &mut self,
        hasher: Hasher,
        name: &[u8],
        is_wanted: impl FnOnce(&Record) -> bool,
        edit: impl FnOnce(&mut Record) -> R,
    ) -> Option<R> {
        let hash = hasher.hash(name);
        let index = self.segment_at(position(hash));
        let record = self.segments.get_mut(index)?.records.get_mut(hasher, hash, name)?;
        self.totals.take_out(record);
        let result = is_wanted(record).then(|| edit(record));
        self.totals.put_in(record);
        let (due, time) = (record.due(), record.stamp.time);
        self.on_changed(index, due, time);
        result
    }

    #[inline]
    fn on_changed(&mut self, index: usize, due: Due, time: u64) {
        let segment = &mut self.segments[index];
        (segment.due, segment.newest) = (segment.due.min(due), segment.newest.max(time));
        self.due = self.due.min(due);
        if !self.segments[index].records.is_settled() {
            self.to_settle = self.segments.len() as u32;
        }
    }

    pub fn remove(&mut self, hasher: Hasher, name: &[u8]) -> Option<Record> {
        let hash = hasher.hash(name);
        let index = self.segment_at(position(hash));
        let records = self.segments.get_mut(index)?.records.merged(hasher);
        let (record, _) = records.find_entry(hash, |it| it.is_named(name)).ok()?.remove();
        if records.len() < records.capacity() / 8 {
            records.shrink_to_fit(|it| hasher.hash(it.name()));
        }
        self.totals.take_out(&record);
        self.shrink_if_empty();
        Some(record)
    }

    fn shrink_if_empty(&mut self) {
        if self.records() == 0 && self.segments.len() > 1 {
            trash::discard(std::mem::take(&mut self.segments));
            *self = Self::default();
        }
    }

    /// Frees what was kept aside for snapshots that have moved on, in at most `budget` segments.
    /// Says whether some may be left.
    pub fn settle(&mut self, hasher: Hasher, budget: usize) -> bool {
        let count = self.segments.len() as u32;
        for _ in 0..budget.min(self.to_settle as usize) {
            self.settle_at = (self.settle_at + 1) % count;
            let waits = self.segments[self.settle_at as usize].records.settle(hasher);
            self.to_settle = if waits { count } else { self.to_settle - 1 };
        }
        self.to_settle > 0
    }

    /// The segment for a new record, split first if it is full.
    fn make_room(&mut self, hasher: Hasher, position: u64) -> usize {
        loop {
            let index = self.segment_at(position);
            let segment = &self.segments[index];
            // Names chosen to collide must not blow up the directory, so it stays in proportion.
            let may_split =
                segment.depth < self.depth || 1usize << self.depth <= self.records() / 8;
            if segment.records.len() < SEGMENT_RECORDS || !may_split {
                return index;
            }
            self.split(hasher, index, position);
        }
    }

    fn split(&mut self, hasher: Hasher, index: usize, within: u64) {
        if self.segments[index].depth == self.depth {
            self.directory = (0..2 << self.depth)
                .map(|slot| self.directory.get(slot / 2).map_or(0, |&it| it))
                .collect();
            self.depth += 1;
        }
        let segment = &mut self.segments[index];
        segment.depth += 1;
        let (depth, due, newest) = (segment.depth, segment.due, segment.newest);
        let bit = 1 << (POSITION_BITS - depth);
        let mut halves = [(); 2].map(|()| HashTable::with_capacity(SEGMENT_RECORDS));
        for record in segment.records.iter(hasher).cloned() {
            let hash = hasher.hash(record.name());
            halves[usize::from(position(hash) & bit != 0)]
                .insert_unique(hash, record, |it| hasher.hash(it.name()));
        }
        let [lower, upper] = halves.map(Segment::from);
        segment.records = lower;
        let first_slot = ((within & !(bit - 1) | bit) >> (POSITION_BITS - self.depth)) as usize;
        self.directory[first_slot..][..1 << (self.depth - depth)].fill(self.segments.len() as u32);
        self.segments.push(Shelf { records: upper, due, newest, depth });
    }

    pub fn iter(&self, hasher: Hasher) -> impl Iterator<Item = &Record> {
        self.segments.iter().flat_map(move |segment| segment.records.iter(hasher))
    }

    pub fn written_after(&self, hasher: Hasher, stamp: Stamp) -> impl Iterator<Item = &Record> {
        let segments = self.segments.iter().filter(move |segment| segment.newest >= stamp.time);
        segments.flat_map(move |it| it.records.iter(hasher)).filter(move |it| it.stamp > stamp)
    }

    /// The records as they are now, whatever happens to the table afterwards.
    pub fn frozen(&self, hasher: Hasher) -> impl Iterator<Item = Record> + use<> {
        let segments: Vec<_> = self.segments.iter().map(|it| it.records.clone()).collect();
        Frozen(segments.into_iter())
            .flat_map(move |it| it.iter(hasher).cloned().collect::<Vec<_>>())
    }

    /// Visits about `count` records from position `from` on, and says where to go on from.
    pub fn scan<'a>(
        &'a self,
        hasher: Hasher,
        mut from: u64,
        count: usize,
        mut visit: impl FnMut(&'a Record),
    ) -> Option<u64> {
        let mut left = count;
        while from < 1 << POSITION_BITS {
            if left == 0 {
                return Some(from);
            }
            let segment = self.segments.get(self.segment_at(from))?;
            let placed = segment.records.iter(hasher).filter(|it| it.is_live());
            let placed = placed.map(|it| (position(hasher.hash(it.name())), it));
            let mut ahead: Vec<_> = placed.filter(|&(position, _)| position >= from).collect();
            ahead.sort_unstable_by_key(|&(position, _)| position);
            // An empty segment counts too, or one call could walk the whole table.
            left -= usize::from(ahead.is_empty());
            for same_position in ahead.chunk_by(|a, b| a.0 == b.0) {
                if left == 0 {
                    return Some(same_position[0].0);
                }
                same_position.iter().for_each(|(_, record)| visit(record));
                left = left.saturating_sub(same_position.len());
            }
            from = (from | ((1 << (POSITION_BITS - segment.depth)) - 1)) + 1;
        }
        None
    }

    /// The records from a place that `random` picks, going round once.
    pub fn around(&self, hasher: Hasher, random: u64) -> impl Iterator<Item = &Record> {
        let first = self.segment_at(random % (1 << POSITION_BITS));
        let (before, after) = self.segments.split_at(first);
        after.iter().chain(before).flat_map(move |segment| {
            let skipped = (random >> POSITION_BITS) as usize % segment.records.len().max(1);
            segment
                .records
                .iter(hasher)
                .skip(skipped)
                .chain(segment.records.iter(hasher).take(skipped))
        })
    }

    /// The values whose deadline `time_ms` has reached.
    pub fn overdue(&self, hasher: Hasher, time_ms: u64) -> impl Iterator<Item = &Record> {
        let due = self.segments.iter().filter(move |segment| segment.due.deadline <= time_ms);
        let records = due.flat_map(move |segment| segment.records.iter(hasher));
        records.filter(move |record| record.deadline() <= time_ms)
    }

    /// Frees the values that have expired, up to a deadline, in at most `budget` segments from
    /// `from` on. Says where to go on from.
    pub fn expire(
        &mut self,
        hasher: Hasher,
        ticks: &Ticks,
        time_ms: u64,
        from: usize,
        budget: usize,
    ) -> Option<usize> {
        let segments = self.segments.iter_mut().enumerate().skip(from);
        let mut due = segments.filter(|(_, segment)| segment.due.deadline <= time_ms);
        for (_, segment) in due.by_ref().take(budget) {
            segment.revise(hasher, &mut self.totals, |record| {
                let has_expired = ticks.have_expired(record.stamp, record.deadline());
                if has_expired {
                    record.expire();
                }
                !(has_expired && record.is_ordered())
            });
        }
        let next = due.next().map(|(index, _)| index);
        self.due = self.segments.iter().fold(Due::NEVER, |due, segment| due.min(segment.due));
        self.shrink_if_empty();
        next
    }

    /// Frees the tombstones up to a logical time, in at most `budget` segments.
    pub fn sweep(&mut self, hasher: Hasher, reached: u64, budget: &mut usize) {
        if self.due.tombstone > reached {
            return;
        }
        self.due = Due::NEVER;
        for segment in &mut self.segments {
            if *budget > 0 && segment.due.tombstone <= reached {
                *budget -= 1;
                segment.revise(hasher, &mut self.totals, |it| it.due().tombstone > reached);
            }
            self.due = self.due.min(segment.due);
        }
        self.shrink_if_empty();
    }

    /// Lets `stays` change or remove every record, but not give one a deadline.
    pub fn revise(&mut self, hasher: Hasher, mut stays: impl FnMut(&mut Record) -> bool) {
        for segment in &mut self.segments {
            segment.revise(hasher, &mut self.totals, &mut stays);
        }
    }
}

impl Shelf {
    /// Lets `stays` change or remove each record.
    fn revise(
        &mut self,
        hasher: Hasher,
        totals: &mut Totals,
        mut stays: impl FnMut(&mut Record) -> bool,
    ) {
        self.due = Due::NEVER;
        let records = self.records.merged(hasher);
        records.retain(|record| {
            totals.take_out(record);
            let stays = stays(record);
            if stays {
                totals.put_in(record);
                self.due = self.due.min(record.due());
            }
            stays
        });
        if records.len() <= records.capacity() / 8 {
            records.shrink_to_fit(|it| hasher.hash(it.name()));
        }
    }
}

#[cfg(test)]
mod tests;
