//! Rebuilding the data from a snapshot of this cluster, or from a backup of another.

use std::rc::Rc;

use super::data::Data;
use super::database::Db;
use super::entries::{Entry, Held, TICK_MARK, read_chunk};
use super::record::{Record, Value};
use super::ticks::{Tick, Ticks};
use super::values::{Collection, Members};
use crate::base::codec::Malformed;
use crate::lattice::{Origin, Stamp};

pub fn restore(data: &mut Data, chunk: &[u8]) -> Result<(), Malformed> {
    read_chunk(chunk, |entry| enter(data, entry))
}

fn enter(data: &mut Data, entry: Entry<'_>) -> Result<(), Malformed> {
    let stamps = match entry {
        Entry::Clocks { flushed, collected, .. } => [flushed, collected],
        Entry::Tick(Tick { stamp, .. })
        | Entry::Key { stamp, .. }
        | Entry::LegacyMember { stamp, .. } => [stamp; 2],
        Entry::Pairs { .. } | Entry::Part { .. } | Entry::Script(_) => [Stamp::ZERO; 2],
    };
    data.restored_time = stamps.iter().map(|it| it.time).fold(data.restored_time, u64::max);
    match entry {
        Entry::Tick(Tick { stamp, time_ms }) => _ = data.ticks.add(stamp, time_ms),
        Entry::Clocks { time_ms, flushed, collected } => {
            (data.flushed, data.collected) = (flushed, collected);
            data.unstamped_ms = if data.ticks.all().is_empty() { time_ms } else { 0 };
        }
        Entry::Key { db, key, stamp, deadline, held } => {
            let has_expired =
                deadline <= data.unstamped_ms || data.ticks.have_expired(stamp, deadline);
            if has_expired && stamp == Stamp::last_at(stamp.time) {
                return Ok(());
            }
            data.has_legacy |= matches!(held, Held::Legacy { .. });
            data.update(db, key, |record| {
                record.stamp = stamp;
                match held {
                    _ if has_expired => record.set(key, Value::Missing, deadline),
                    Held::String(value) => {
                        record.set(key, value.map_or(Value::Missing, Value::String), deadline)
                    }
                    Held::Members { kind, seed } => {
                        record.set(
                            key,
                            Value::Members(kind, &Rc::new(Members::with_layout(seed))),
                            deadline,
                        );
                    }
                    Held::Collection(kind) => {
                        record.set(
                            key,
                            Value::Collection(&Collection::empty(kind).into()),
                            deadline,
                        );
                    }
                    Held::Counter(counter) => record.set(key, Value::Counter(counter), deadline),
                    Held::Legacy { counter } => record.edit_legacy(key, |it| it.counter = counter),
                }
            });
        }
        // The key is not there if it had expired.
        Entry::Pairs { db, key, pairs }
            if matches!(data.find(db, key).value, Value::Members(..)) =>
        {
            data.update(db, key, |record| {
                if let Some(members) = record.members_mut() {
                    pairs.for_each(|pair| members.restore(pair));
                }
            });
        }
        Entry::Pairs { .. } => {}
        Entry::Part { db, key, part } => {
            let import =
                |it: &mut Record| it.collection_mut().map(|it| Rc::make_mut(it).import(part));
            data.update_unexpired(db, key, import).flatten().transpose()?;
        }
        Entry::Script(script) => data.scripts.keep(script),
        Entry::LegacyMember { key, kind, name, stamp, value } => {
            data.has_legacy = true;
            data.update(Db::FIRST, key, |record| {
                record.edit_legacy(key, |it| it.registers_mut(kind).write(name, value, stamp));
            });
        }
    }
    Ok(())
}

/// Deals the chunks of another cluster's snapshots out to the shards of a new one. Stamps and
/// tombstones mean nothing there, and are left behind.
#[derive(Default)]
pub struct Dealer {
    /// Those of the shard that is being read, and of the next.
    ticks: Ticks,
    coming: Ticks,
}

impl Dealer {
    pub fn deal(
        &mut self,
        chunk: &[u8],
        shards: &mut [Option<&mut Data>],
    ) -> Result<(), Malformed> {
        read_chunk(chunk, |mut entry| {
            let (db, key) = match &mut entry {
                Entry::Tick(tick) => {
                    self.coming.add(tick.stamp, tick.time_ms);
                    return Ok(());
                }
                Entry::Clocks { time_ms, .. } => {
                    self.start_shard(*time_ms);
                    return Ok(());
                }
                Entry::Script(script) => {
                    shards.iter_mut().flatten().for_each(|data| data.scripts.keep(*script));
                    return Ok(());
                }
                Entry::Key {
                    held: Held::String(None) | Held::Legacy { counter: None }, ..
                }
                | Entry::LegacyMember { value: None, .. } => return Ok(()),
                Entry::Key { stamp, deadline, .. }
                    if self.ticks.have_expired(*stamp, *deadline) =>
                {
                    return Ok(());
                }
                Entry::Key { db, key, stamp, .. } => {
                    // WATCH must tell a key from its namesake that SWAPDB brings.
                    *stamp = Stamp { time: 0, origin: Origin(db.number().into()) };
                    (*db, *key)
                }
                Entry::Pairs { db, key, .. } | Entry::Part { db, key, .. } => (*db, *key),
                Entry::LegacyMember { key, stamp, .. } => {
                    *stamp = Stamp::ZERO;
                    (Db::FIRST, *key)
                }
            };
            let data = shards[db.shard_of(key, shards.len() as u16).get()].as_mut();
            data.map_or(Ok(()), |data| enter(data, entry))
        })
    }

    fn start_shard(&mut self, time_ms: u64) {
        self.ticks = std::mem::take(&mut self.coming);
        if self.ticks.all().is_empty() {
            self.ticks.add(Stamp::from_bytes(TICK_MARK), time_ms);
        }
    }
}
