//! Dealing the data out to another number of shards. Stamps, ticks and tombstones mean nothing
//! there, and are left behind.

use super::data::Data;
use super::database::Db;
use super::entries;
use super::record::Record;
use super::snapshot::{CHUNK_BYTES, KeyWriter, frozen_keys};
use crate::lattice::{Origin, ShardId, Stamp};
use crate::replica::{Parts, Shards};

pub fn split(data: &Data, shards: Shards) -> Parts {
    // Every shard has been sent them all, and one source gives them one order.
    let scripts = if data.shard == ShardId(0) { data.scripts.oldest_first() } else { Vec::new() };
    let scripts = scripts.into_iter().flat_map(move |script| {
        let mut chunk = Vec::new();
        entries::put_script(script, &mut chunk);
        (0..shards.count()).map(move |shard| (shard, chunk.clone()))
    });
    let ticks = data.ticks.clone();
    let keys = frozen_keys(data).filter_map(move |(db, mut record)| {
        let exists = record.is_live() && !ticks.have_expired(record.stamp, record.deadline());
        // WATCH must tell it from what it was in any other era, and from a namesake that SWAPDB brings.
        let origin = Origin(u64::from(shards.era.0) << 8 | u64::from(db.number()));
        record.stamp = Stamp { time: 0, origin };
        exists.then_some((db, record))
    });
    let hands = (0..shards.count).map(|_| Hand::default()).collect();
    Box::new(scripts.chain(Dealing { keys, hands, last: 0 }))
}

/// The chunk that is being filled for one shard.
#[derive(Default)]
struct Hand {
    writer: KeyWriter,
    chunk: Vec<u8>,
}

struct Dealing<K> {
    keys: K,
    hands: Vec<Hand>,
    /// The hand that got the last key.
    last: usize,
}

impl<K: Iterator<Item = (Db, Record)>> Iterator for Dealing<K> {
    type Item = (usize, Vec<u8>);

    fn next(&mut self) -> Option<Self::Item> {
        let shards = self.hands.len();
        loop {
            let Hand { writer, chunk } = &mut self.hands[self.last];
            if chunk.len() >= CHUNK_BYTES / shards.min(16) {
                let full = std::mem::take(chunk);
                writer.start_chunk(chunk);
                return Some((self.last, full));
            } else if writer.put_more(chunk) {
                continue;
            }
            let Some((db, record)) = self.keys.next() else { break };
            self.last = db.shard_of(record.name(), shards as u16).get();
            let Hand { writer, chunk } = &mut self.hands[self.last];
            writer.put_key(db, record, chunk);
        }
        let shard = self.hands.iter().position(|it| !it.chunk.is_empty())?;
        Some((shard, std::mem::take(&mut self.hands[shard].chunk)))
    }
}
