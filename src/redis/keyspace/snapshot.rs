//! Drawing a snapshot of the data, a chunk at a time.

use std::rc::Rc;

use super::data::Data;
use super::database::Db;
use super::entries::{self, END_OF_RUN, TICK_MARK};
use super::record::{Record, Value};
use super::scripts::Stored;
use super::values::{Bookmark, Kind, put_pair};
use crate::lattice::Stamp;

pub(super) const CHUNK_BYTES: usize = 256 << 10;

/// Where to go on in a collection, which may take many chunks.
enum Cursor {
    Members(u64),
    Collection(Bookmark),
    Legacy(Kind, Vec<u8>),
}

/// Writes keys into one run of chunks.
#[derive(Default)]
pub(super) struct KeyWriter {
    /// Of the last key written.
    db: Db,
    unfinished: Vec<(Record, Cursor)>,
}

impl KeyWriter {
    pub fn start_chunk(&self, out: &mut Vec<u8>) {
        if self.db != Db::FIRST {
            entries::put_database(self.db, out);
        }
    }

    /// `put_more` must follow until it has nothing.
    pub fn put_key(&mut self, db: Db, record: Record, out: &mut Vec<u8>) {
        if std::mem::replace(&mut self.db, db) != db {
            entries::put_database(db, out);
        }
        entries::put_key(&record, out);
        match record.value() {
            Value::Members(..) => self.unfinished.push((record, Cursor::Members(0))),
            Value::Collection(_) => {
                self.unfinished.push((record, Cursor::Collection(Bookmark::default())))
            }
            Value::Legacy(parts) => {
                let kinds = [Kind::Hash, Kind::Set]
                    .into_iter()
                    .filter(|&it| !parts.registers(it).is_empty());
                self.unfinished
                    .extend(kinds.map(|kind| (record.clone(), Cursor::Legacy(kind, Vec::new()))));
            }
            _ => {}
        }
    }

    /// Writes more of the last key, if there is more.
    #[inline]
    pub fn put_more(&mut self, out: &mut Vec<u8>) -> bool {
        let Some((record, cursor)) = self.unfinished.pop() else { return false };
        let next = put_members(&record, cursor, out);
        self.unfinished.extend(next.map(|cursor| (record, cursor)));
        true
    }
}

/// The records as they are now, whatever happens to the data afterwards.
pub(super) fn frozen_keys(data: &Data) -> impl Iterator<Item = (Db, Record)> + use<> {
    let tables: Vec<_> = Db::all().map(|db| (db, data.table(db).frozen(data.hasher))).collect();
    tables.into_iter().flat_map(|(db, records)| records.map(move |it| (db, it)))
}

pub struct Chunks {
    clocks: Vec<(u64, Stamp, Stamp)>,
    scripts: std::vec::IntoIter<Stored<Rc<[u8]>>>,
    keys: Box<dyn Iterator<Item = (Db, Record)>>,
    writer: KeyWriter,
}

impl Chunks {
    pub fn of(data: &Data) -> Self {
        let (ticks, mark) = (data.ticks.all(), Stamp::from_bytes(TICK_MARK));
        let mut clocks: Vec<_> = ticks.iter().map(|it| (it.time_ms, it.stamp, mark)).collect();
        clocks.push((ticks.last().map_or(0, |it| it.time_ms), data.flushed, data.collected));
        let scripts = data.scripts.oldest_first().into_iter();
        Self { clocks, scripts, keys: Box::new(frozen_keys(data)), writer: KeyWriter::default() }
    }
}

fn put_members(record: &Record, cursor: Cursor, out: &mut Vec<u8>) -> Option<Cursor> {
    match (record.value(), cursor) {
        (Value::Members(_, members), Cursor::Members(from)) => {
            entries::put_pairs(record.name(), out, |out| {
                let next = members.scan(from, |pair| {
                    put_pair(pair, out);
                    out.len() < CHUNK_BYTES
                });
                next.map(Cursor::Members)
            })
        }
        (Value::Collection(collection), Cursor::Collection(from)) => {
            entries::put_part(record.name(), out, |out| collection.export(from, out, CHUNK_BYTES))
                .map(Cursor::Collection)
        }
        (Value::Legacy(parts), Cursor::Legacy(kind, from)) => {
            entries::start_legacy_run(record.name(), kind, out);
            let mut rest = parts.registers(kind).from(&from);
            for (name, stamp, value) in rest.by_ref() {
                entries::put_string(name, stamp, value, out);
                if out.len() >= CHUNK_BYTES {
                    break;
                }
            }
            out.push(END_OF_RUN);
            rest.next().map(|(name, ..)| Cursor::Legacy(kind, name.to_vec()))
        }
        _ => None,
    }
}

impl Iterator for Chunks {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        self.writer.start_chunk(&mut out);
        let empty_bytes = out.len();
        self.clocks.drain(..).for_each(|clocks| entries::put_clocks(clocks, &mut out));
        while out.len() < CHUNK_BYTES {
            if self.writer.put_more(&mut out) {
                continue;
            } else if let Some(script) = self.scripts.next() {
                entries::put_script(script, &mut out);
            } else if let Some((db, record)) = self.keys.next() {
                self.writer.put_key(db, record, &mut out);
            } else {
                break;
            }
        }
        (out.len() > empty_bytes).then_some(out)
    }
}
