//! Snapshots that backups are reading, a chunk at a time.

use crate::replica::Snapshot;

/// The most recently read last.
#[derive(Default)]
pub struct Exports(Vec<Export>);

struct Export {
    id: u64,
    next_index: u64,
    chunks: Snapshot,
    used_ms: u64,
}

impl Exports {
    const MAX: usize = 4;
    const IDLE_MS: u64 = 30_000;

    pub fn chunk(
        &mut self,
        snapshot: impl FnOnce() -> Snapshot,
        id: u64,
        index: u64,
        now_ms: u64,
    ) -> Result<Option<Vec<u8>>, &'static str> {
        let mut export = match self.0.iter().position(|it| (it.id, it.next_index) == (id, index)) {
            Some(found) => self.0.remove(found),
            None if index > 0 => {
                return Err("ERR this backup is no longer open on this replica; start it again");
            }
            None => {
                // The one that has waited longest was most likely interrupted.
                if self.0.len() >= Self::MAX {
                    self.0.remove(0);
                }
                Export { id, next_index: 0, chunks: snapshot(), used_ms: 0 }
            }
        };
        let chunk = export.chunks.next();
        if chunk.is_some() {
            self.0.push(Export { next_index: index + 1, used_ms: now_ms, ..export });
        }
        Ok(chunk)
    }

    pub fn expire(&mut self, now_ms: u64) {
        self.0.retain(|export| now_ms.abs_diff(export.used_ms) < Self::IDLE_MS);
    }
}
