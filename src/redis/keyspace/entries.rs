//! The entries of the store's snapshots, which state transfers, the disk and backups all use.
//!
//! A chunk is a run of entries. Each chunk can be read on its own, given those before it.

use super::database::Db;
use super::record::{Counter, Record, Value};
use super::scripts::{ScriptId, Stored};
use super::ticks::{NEVER, Tick};
use super::values::{Kind, Pairs};
use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::Stamp;

const CLOCKS: u8 = 1;
const DELETED: u8 = 2;
const STRING: u8 = 3;
const EXPIRING: u8 = 4;
const LEGACY: u8 = 5;
const LEGACY_COUNTER: u8 = 6;
const LEGACY_FIELDS: u8 = 7;
const LEGACY_MEMBERS: u8 = 8;
pub const END_OF_RUN: u8 = 9;
/// The rest of the chunk is of this database, and not of the first.
const DATABASE: u8 = 10;
const HASH: u8 = 11;
const SET: u8 = 12;
const PAIRS: u8 = 13;
const COUNTER: u8 = 14;
const LIST: u8 = 15;
const SORTED_SET: u8 = 16;
const STREAM: u8 = 17;
const PART: u8 = 18;
const SCRIPT: u8 = 19;
/// In the place of `collected`, it makes a clocks entry stand for one tick. A reader that does not
/// know this loses nothing, because the true entry follows.
pub const TICK_MARK: [u8; 16] = [0xff; 16];

#[derive(Clone)]
pub enum Entry<'a> {
    Tick(Tick),
    Clocks {
        time_ms: u64,
        flushed: Stamp,
        collected: Stamp,
    },
    Key {
        db: Db,
        key: &'a [u8],
        stamp: Stamp,
        deadline: u64,
        held: Held<'a>,
    },
    /// More of a hash or a set.
    Pairs {
        db: Db,
        key: &'a [u8],
        pairs: Pairs<'a>,
    },
    /// More of a list, a sorted set or a stream.
    Part {
        db: Db,
        key: &'a [u8],
        part: &'a [u8],
    },
    Script(Stored<&'a [u8]>),
    LegacyMember {
        key: &'a [u8],
        kind: Kind,
        name: &'a [u8],
        stamp: Stamp,
        value: Option<&'a [u8]>,
    },
}

#[derive(Clone, Copy)]
pub enum Held<'a> {
    /// Absent in a tombstone.
    String(Option<&'a [u8]>),
    /// Its pairs follow. Only a large one has a seed.
    Members {
        kind: Kind,
        seed: Option<u64>,
    },
    /// Its parts follow.
    Collection(Kind),
    Counter(Counter),
    Legacy {
        counter: Option<i64>,
    },
}

pub fn put_clocks((time_ms, flushed, collected): (u64, Stamp, Stamp), out: &mut Vec<u8>) {
    out.push(CLOCKS);
    out.put_u64(time_ms);
    flushed.put(out);
    collected.put(out);
}

pub fn put_database(db: Db, out: &mut Vec<u8>) {
    out.extend([DATABASE, db.number()]);
}

fn put_head(tag: u8, stamp: Stamp, name: &[u8], out: &mut Vec<u8>) {
    out.push(tag);
    stamp.put(out);
    out.put_bytes(name);
}

pub fn put_string(name: &[u8], stamp: Stamp, value: Option<&[u8]>, out: &mut Vec<u8>) {
    put_head(if value.is_some() { STRING } else { DELETED }, stamp, name, out);
    value.into_iter().for_each(|bytes| out.put_bytes(bytes));
}

/// All of a key but its members.
pub fn put_key(record: &Record, out: &mut Vec<u8>) {
    let (name, stamp, deadline) = (record.name(), record.stamp, record.deadline());
    match record.value() {
        Value::Missing => put_string(name, stamp, None, out),
        Value::String(bytes) if deadline == NEVER => put_string(name, stamp, Some(bytes), out),
        Value::String(bytes) => {
            put_head(EXPIRING, stamp, name, out);
            out.put_bytes(bytes);
            out.put_u64(deadline);
        }
        Value::Members(kind, members) => {
            put_head(if kind == Kind::Hash { HASH } else { SET }, stamp, name, out);
            out.put_u64(deadline);
            out.push(members.seed().is_some().into());
            members.seed().into_iter().for_each(|seed| out.put_u64(seed));
        }
        Value::Collection(collection) => {
            let tag = match collection.kind() {
                Kind::SortedSet => SORTED_SET,
                Kind::Stream => STREAM,
                _ => LIST,
            };
            put_head(tag, stamp, name, out);
            out.put_u64(deadline);
        }
        Value::Counter(Counter { sum, adds }) => {
            put_head(COUNTER, stamp, name, out);
            [sum as u64, adds].into_iter().for_each(|it| out.put_u64(it));
        }
        Value::Legacy(parts) => {
            put_head(
                if parts.counter.is_some() { LEGACY_COUNTER } else { LEGACY },
                stamp,
                name,
                out,
            );
            parts.counter.into_iter().for_each(|it| out.put_u64(it as u64));
        }
    }
}

pub fn put_pairs<R>(key: &[u8], out: &mut Vec<u8>, append: impl FnOnce(&mut Vec<u8>) -> R) -> R {
    out.push(PAIRS);
    out.put_bytes(key);
    out.put_entry(append)
}

pub fn put_part<R>(key: &[u8], out: &mut Vec<u8>, append: impl FnOnce(&mut Vec<u8>) -> R) -> R {
    out.push(PART);
    out.put_bytes(key);
    out.put_entry(append)
}

pub fn put_script(script: Stored<impl AsRef<[u8]>>, out: &mut Vec<u8>) {
    out.extend([SCRIPT, script.was_loaded.into()]);
    out.extend(script.id.0);
    out.put_bytes(script.source.as_ref());
}

/// Strings follow, and then `END_OF_RUN`.
pub fn start_legacy_run(key: &[u8], kind: Kind, out: &mut Vec<u8>) {
    out.push(if kind == Kind::Hash { LEGACY_FIELDS } else { LEGACY_MEMBERS });
    out.put_bytes(key);
}

fn read_key<'a>(tag: u8, db: Db, reader: &mut Reader<'a>) -> Result<Entry<'a>, Malformed> {
    let (stamp, key) = (Stamp::read(reader)?, reader.bytes()?);
    let (held, deadline) = match tag {
        DELETED => (Held::String(None), NEVER),
        STRING => (Held::String(Some(reader.bytes()?)), NEVER),
        EXPIRING => (Held::String(Some(reader.bytes()?)), reader.u64()?),
        HASH | SET => {
            let (kind, deadline) =
                (if tag == HASH { Kind::Hash } else { Kind::Set }, reader.u64()?);
            let seed = if reader.u8()? == 0 { None } else { Some(reader.u64()?) };
            (Held::Members { kind, seed }, deadline)
        }
        LIST => (Held::Collection(Kind::List), reader.u64()?),
        SORTED_SET => (Held::Collection(Kind::SortedSet), reader.u64()?),
        STREAM => (Held::Collection(Kind::Stream), reader.u64()?),
        COUNTER => {
            (Held::Counter(Counter { sum: reader.u64()? as i64, adds: reader.u64()? }), NEVER)
        }
        LEGACY if db == Db::FIRST => (Held::Legacy { counter: None }, NEVER),
        LEGACY_COUNTER if db == Db::FIRST => {
            (Held::Legacy { counter: Some(reader.u64()? as i64) }, NEVER)
        }
        _ => return Err(Malformed),
    };
    Ok(Entry::Key { db, key, stamp, deadline, held })
}

pub fn read_chunk<'a>(
    chunk: &'a [u8],
    mut visit: impl FnMut(Entry<'a>) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    let (reader, mut db) = (&mut Reader(chunk), Db::FIRST);
    while !reader.is_empty() {
        match reader.u8()? {
            CLOCKS => {
                let time_ms = reader.u64()?.min(NEVER - 1);
                let (flushed, collected) = (Stamp::read(reader)?, Stamp::read(reader)?);
                visit(match collected.to_bytes() {
                    TICK_MARK => Entry::Tick(Tick { stamp: flushed, time_ms }),
                    _ => Entry::Clocks { time_ms, flushed, collected },
                })?;
            }
            DATABASE => db = Db::new(reader.u8()?).ok_or(Malformed)?,
            PAIRS => {
                let (key, pairs) = (reader.bytes()?, Pairs(reader.entry()?));
                let mut rest = pairs.clone();
                rest.by_ref().for_each(drop);
                visit(
                    rest.0
                        .is_empty()
                        .then_some(Entry::Pairs { db, key, pairs })
                        .ok_or(Malformed)?,
                )?;
            }
            PART => visit(Entry::Part { db, key: reader.bytes()?, part: reader.entry()? })?,
            SCRIPT => {
                let (was_loaded, id) = (reader.u8()? != 0, ScriptId(reader.array()?));
                visit(Entry::Script(Stored { id, was_loaded, source: reader.bytes()? }))?;
            }
            run @ (LEGACY_FIELDS | LEGACY_MEMBERS) => {
                let (key, kind) =
                    (reader.bytes()?, if run == LEGACY_FIELDS { Kind::Hash } else { Kind::Set });
                while let Some(tag) = Some(reader.u8()?).filter(|&tag| tag != END_OF_RUN) {
                    let Entry::Key {
                        key: name,
                        stamp,
                        held: Held::String(value),
                        deadline: NEVER,
                        ..
                    } = read_key(tag, db, reader)?
                    else {
                        return Err(Malformed);
                    };
                    visit(Entry::LegacyMember { key, kind, name, stamp, value })?;
                }
            }
            tag => visit(read_key(tag, db, reader)?)?,
        }
    }
    Ok(())
}
