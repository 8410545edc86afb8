//! The store's snapshot format, which state transfers, the disk and backups all use.
//!
//! A chunk is a run of entries. Each chunk can be read on its own, given those before it.

use std::io::Read;
use std::iter::Peekable;

use super::Store;
use super::record::{Kind, Record, Value};
use super::table::Hasher;
use super::ticks::{NEVER, Tick, Ticks};
use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::{ShardId, Stamp};
use crate::storage::{ReadError, backup};

const CHUNK_BYTES: usize = 256 << 10;

const CLOCKS: u8 = 1;
const DELETED: u8 = 2;
const STRING: u8 = 3;
const EXPIRING: u8 = 4;
const PARTS: u8 = 5;
const COUNTER: u8 = 6;
const FIELDS: u8 = 7;
const MEMBERS: u8 = 8;
const END_OF_RUN: u8 = 9;
/// In the place of `collected`, it makes a clocks entry stand for one tick. A reader that does not
/// know this loses nothing, because the true entry follows.
const TICK_MARK: [u8; 16] = [0xff; 16];

type Records = Peekable<Box<dyn Iterator<Item = Record>>>;

pub struct Chunks {
    hasher: Hasher,
    clocks: Vec<(u64, Stamp, Stamp)>,
    keys: Records,
    /// The collections of the last key written, which may take many chunks.
    collections: Vec<(u8, Record, Records)>,
}

fn records(records: impl Iterator<Item = Record> + 'static) -> Records {
    (Box::new(records) as Box<dyn Iterator<Item = Record>>).peekable()
}

impl Chunks {
    pub fn of(store: &Store) -> Self {
        let (ticks, mark) = (store.ticks.all(), Stamp::from_bytes(TICK_MARK));
        let mut clocks: Vec<_> = ticks.iter().map(|it| (it.time_ms, it.stamp, mark)).collect();
        clocks.push((ticks.last().map_or(0, |it| it.time_ms), store.flushed, store.collected));
        Self {
            hasher: store.hasher,
            clocks,
            keys: records(store.keys.frozen(store.hasher)),
            collections: Vec::new(),
        }
    }
}

impl Iterator for Chunks {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        for (time_ms, flushed, collected) in self.clocks.drain(..) {
            out.push(CLOCKS);
            out.put_u64(time_ms);
            flushed.put(&mut out);
            collected.put(&mut out);
        }
        while out.len() < CHUNK_BYTES {
            if let Some((tag, key, members)) = self.collections.last_mut() {
                out.push(*tag);
                out.put_bytes(key.name());
                for member in members.by_ref() {
                    put_record(&member, &mut out);
                    if out.len() >= CHUNK_BYTES {
                        break;
                    }
                }
                out.push(END_OF_RUN);
                self.collections.pop_if(|(_, _, members)| members.peek().is_none());
                continue;
            }
            let Some(key) = self.keys.next() else { break };
            put_record(&key, &mut out);
            if let Value::Parts(parts) = key.value() {
                for (tag, table) in [(FIELDS, &parts.hash), (MEMBERS, &parts.set)] {
                    if table.records() > 0 {
                        self.collections.push((
                            tag,
                            key.clone(),
                            records(table.frozen(self.hasher)),
                        ));
                    }
                }
            }
        }
        (!out.is_empty()).then_some(out)
    }
}

fn put_record(record: &Record, out: &mut Vec<u8>) {
    let (tag, bytes, number) = match record.value() {
        Value::Deleted => (DELETED, None, None),
        Value::String { bytes, deadline: NEVER } => (STRING, Some(bytes), None),
        Value::String { bytes, deadline } => (EXPIRING, Some(bytes), Some(deadline)),
        Value::Parts(parts) => match parts.counter {
            Some(count) => (COUNTER, None, Some(count as u64)),
            None => (PARTS, None, None),
        },
    };
    out.push(tag);
    record.stamp.put(out);
    out.put_bytes(record.name());
    bytes.into_iter().for_each(|bytes| out.put_bytes(bytes));
    number.into_iter().for_each(|number| out.put_u64(number));
}

#[derive(Clone, Copy)]
enum Entry<'a> {
    Tick(Tick),
    Clocks { time_ms: u64, flushed: Stamp, collected: Stamp },
    Whole { key: &'a [u8], stamp: Stamp, value: Option<&'a [u8]>, deadline: u64 },
    Parts { key: &'a [u8], stamp: Stamp, counter: Option<i64> },
    Member { key: &'a [u8], kind: Kind, name: &'a [u8], stamp: Stamp, value: Option<&'a [u8]> },
}

fn read_record<'a>(tag: u8, reader: &mut Reader<'a>) -> Result<Entry<'a>, Malformed> {
    let (stamp, key) = (Stamp::read(reader)?, reader.bytes()?);
    Ok(match tag {
        DELETED => Entry::Whole { key, stamp, value: None, deadline: NEVER },
        STRING => Entry::Whole { key, stamp, value: Some(reader.bytes()?), deadline: NEVER },
        EXPIRING => {
            Entry::Whole { key, stamp, value: Some(reader.bytes()?), deadline: reader.u64()? }
        }
        PARTS => Entry::Parts { key, stamp, counter: None },
        COUNTER => Entry::Parts { key, stamp, counter: Some(reader.u64()? as i64) },
        _ => return Err(Malformed),
    })
}

fn read_chunk<'a>(chunk: &'a [u8], mut visit: impl FnMut(Entry<'a>)) -> Result<(), Malformed> {
    let reader = &mut Reader(chunk);
    while !reader.is_empty() {
        match reader.u8()? {
            CLOCKS => {
                let time_ms = reader.u64()?.min(NEVER - 1);
                let (flushed, collected) = (Stamp::read(reader)?, Stamp::read(reader)?);
                visit(match collected.to_bytes() {
                    TICK_MARK => Entry::Tick(Tick { stamp: flushed, time_ms }),
                    _ => Entry::Clocks { time_ms, flushed, collected },
                });
            }
            run @ (FIELDS | MEMBERS) => {
                let (key, kind) =
                    (reader.bytes()?, if run == FIELDS { Kind::Hash } else { Kind::Set });
                while let Some(tag) = Some(reader.u8()?).filter(|&tag| tag != END_OF_RUN) {
                    let Entry::Whole { key: name, stamp, value, deadline: NEVER } =
                        read_record(tag, reader)?
                    else {
                        return Err(Malformed);
                    };
                    visit(Entry::Member { key, kind, name, stamp, value });
                }
            }
            tag => visit(read_record(tag, reader)?),
        }
    }
    Ok(())
}

impl Store {
    fn enter(&mut self, entry: Entry<'_>) {
        let hasher = self.hasher;
        let (Entry::Tick(Tick { stamp, .. })
        | Entry::Clocks { flushed: stamp, .. }
        | Entry::Whole { stamp, .. }
        | Entry::Parts { stamp, .. }
        | Entry::Member { stamp, .. }) = entry;
        self.restored_time = self.restored_time.max(stamp.time);
        match entry {
            Entry::Tick(Tick { stamp, time_ms }) => _ = self.ticks.add(stamp, time_ms),
            Entry::Clocks { time_ms, flushed, collected } => {
                (self.flushed, self.collected) = (flushed, collected);
                self.unstamped_ms = if self.ticks.all().is_empty() { time_ms } else { 0 };
            }
            Entry::Whole { key, stamp, value, deadline } => {
                if deadline <= self.unstamped_ms {
                    self.write(key, None, NEVER, stamp);
                } else {
                    self.write(key, value, deadline, stamp);
                }
            }
            Entry::Parts { key, stamp, counter } => self.keys.update(hasher, key, |record| {
                record.stamp = stamp;
                record.parts_mut(key).counter = counter;
            }),
            Entry::Member { key, kind, name, stamp, value } => {
                self.keys.update(hasher, key, |record| {
                    let members = record.parts_mut(key).members_mut(kind);
                    members.update(hasher, name, |member| member.write(name, value, NEVER, stamp));
                })
            }
        }
    }
}

pub fn restore(store: &mut Store, chunk: &[u8]) -> Result<(), Malformed> {
    read_chunk(chunk, |entry| store.enter(entry))
}

/// Carries a shard's ticks from one chunk of a backup to the next.
#[derive(Default)]
struct ExportedTime {
    ticks: Ticks,
    coming: Ticks,
}

impl ExportedTime {
    fn start_shard(&mut self, time_ms: u64) {
        self.ticks = std::mem::take(&mut self.coming);
        if self.ticks.all().is_empty() {
            self.ticks.add(Stamp::from_bytes(TICK_MARK), time_ms);
        }
    }
}

/// Reads a whole backup into the shards of a new cluster, skipping those that are `None`, and
/// returns the seed that names it.
pub fn read_backup(input: impl Read, shards: &mut [Option<Store>]) -> Result<u64, ReadError> {
    let mut time = ExportedTime::default();
    backup::read(input, |chunk| redistribute(chunk, &mut time, shards))
}

/// Deals a chunk of another cluster's snapshot out to the shards of a new one.
/// Stamps and tombstones mean nothing there, and are left behind.
fn redistribute(
    chunk: &[u8],
    time: &mut ExportedTime,
    shards: &mut [Option<Store>],
) -> Result<(), Malformed> {
    read_chunk(chunk, |mut entry| {
        let (key, stamp) = match &mut entry {
            Entry::Tick(tick) => {
                time.coming.add(tick.stamp, tick.time_ms);
                return;
            }
            Entry::Clocks { time_ms, .. } => return time.start_shard(*time_ms),
            Entry::Whole { key, stamp, value: Some(_), deadline }
                if !time.ticks.have_expired(*stamp, *deadline) =>
            {
                (key, stamp)
            }
            Entry::Parts { key, stamp, counter: Some(_) }
            | Entry::Member { key, stamp, value: Some(_), .. } => (key, stamp),
            _ => return,
        };
        *stamp = Stamp::ZERO;
        if let Some(store) = &mut shards[ShardId::of_key(key, shards.len() as u16).get()] {
            store.enter(entry);
        }
    })
}
