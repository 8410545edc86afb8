//! Interned strings.

use std::hash::BuildHasher;
use std::mem;
use std::rc::Rc;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::arena::Arena;
use super::meter::{Meter, Outcome};
use super::value::TextId;

/// What a string takes beyond its bytes: its slot, its counts and its place in the index.
const OVERHEAD: usize = 64;
const STEPS_TO_MAKE: usize = 6;
const SPARE_CAPACITY: usize = 512;

pub struct Text {
    bytes: Rc<[u8]>,
    hash: u64,
}

/// The hasher is seeded at random, so no script can aim at it. It decides only where an id lies
/// in the indexes, and nothing is ever listed from those.
#[derive(Default)]
pub struct Texts {
    pub(super) arena: Arena<Text>,
    hasher: DefaultHashBuilder,
    permanent: HashTable<TextId>,
    recent: HashTable<TextId>,
}

impl Texts {
    #[inline]
    pub fn get(&self, id: TextId) -> &Rc<[u8]> {
        &self.arena.get(id.0).bytes
    }

    #[inline]
    pub fn intern(
        &mut self,
        meter: &mut Meter,
        bytes: &[u8],
        share: impl FnOnce() -> Rc<[u8]>,
    ) -> Outcome<TextId> {
        meter.charge_bytes(bytes.len())?;
        let hash = self.hasher.hash_one(bytes);
        let is_same = |id: &TextId| {
            let text = self.arena.get(id.0);
            text.hash == hash && *text.bytes == *bytes
        };
        let known = self.recent.find(hash, is_same).or_else(|| self.permanent.find(hash, is_same));
        if let Some(&id) = known {
            return Ok(id);
        }
        meter.charge(STEPS_TO_MAKE)?;
        meter.allocate(OVERHEAD + bytes.len())?;
        let id = TextId(self.arena.insert(Text { bytes: share(), hash }));
        self.recent.insert_unique(hash, id, |id| self.arena.get(id.0).hash);
        Ok(id)
    }

    pub fn make_permanent(&mut self) {
        self.arena.make_permanent();
        self.permanent = mem::take(&mut self.recent);
    }

    pub fn reset(&mut self) {
        self.arena.reset();
        if self.recent.num_buckets() > SPARE_CAPACITY {
            self.recent = HashTable::new();
        }
        self.recent.clear();
    }

    pub fn sweep(&mut self) -> usize {
        self.arena.sweep(|id, text| {
            if let Ok(entry) = self.recent.find_entry(text.hash, |known| known.0 == id) {
                entry.remove();
            }
            OVERHEAD + text.bytes.len()
        })
    }
}
