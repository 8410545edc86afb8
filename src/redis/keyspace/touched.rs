//! The keys that one job has changed, for the clients that are blocked on them.

use super::database::Db;
use crate::base::codec::{Put, Reader};

/// Past this, looking at every key that has a waiter is no more work.
const MAX_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Touched {
    /// Otherwise nobody waits, and nothing is noted.
    pub is_wanted: bool,
    pub has_everything: bool,
    keys: Vec<u8>,
}

impl Touched {
    #[inline]
    pub fn add(&mut self, db: Db, key: &[u8]) {
        if self.is_wanted && !self.has_everything {
            self.keys.push(db.number());
            self.keys.put_bytes(key);
            self.has_everything = self.keys.len() > MAX_BYTES;
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = (Db, &[u8])> {
        let mut reader = Reader(&self.keys);
        std::iter::from_fn(move || Some((Db::new(reader.u8().ok()?)?, reader.bytes().ok()?)))
    }

    pub fn start_afresh(&mut self, is_wanted: bool) {
        self.keys.clear();
        (self.is_wanted, self.has_everything) = (is_wanted, false);
    }
}
