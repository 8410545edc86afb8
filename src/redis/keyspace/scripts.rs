//! The scripts that a shard knows. They are data like any other: replicated, stored and backed up.

use std::collections::BTreeMap;
use std::rc::Rc;

use hashbrown::HashMap;

/// Past either, scripts are forgotten. Clients then get NOSCRIPT, and send them again.
const MAX_SCRIPTS: usize = 10_000;
const MAX_BYTES: usize = 64 << 20;

/// The SHA-1 of a script's source.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ScriptId(pub [u8; 20]);

#[derive(Clone, Copy)]
pub struct Stored<S> {
    pub id: ScriptId,
    /// By SCRIPT LOAD. Those that only came with EVAL are forgotten first.
    pub was_loaded: bool,
    pub source: S,
}

/// Whether it was loaded, and when it came.
type Rank = (bool, u64);

#[derive(Default)]
pub struct Scripts {
    by_id: HashMap<ScriptId, (Rank, Rc<[u8]>)>,
    by_rank: BTreeMap<Rank, ScriptId>,
    arrivals: u64,
    bytes: usize,
}

impl Scripts {
    pub fn get(&self, id: ScriptId) -> Option<&Rc<[u8]>> {
        self.by_id.get(&id).map(|(_, source)| source)
    }

    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn keep(&mut self, Stored { id, was_loaded, source }: Stored<&[u8]>) {
        if self.by_id.get(&id).is_some_and(|(rank, _)| rank.0 >= was_loaded) {
            return;
        }
        self.forget(id);
        while (self.count() >= MAX_SCRIPTS || self.bytes + source.len() > MAX_BYTES)
            && let Some((_, &oldest)) = self.by_rank.first_key_value()
        {
            self.forget(oldest);
        }
        (self.arrivals, self.bytes) = (self.arrivals + 1, self.bytes + source.len());
        self.by_rank.insert((was_loaded, self.arrivals), id);
        self.by_id.insert(id, ((was_loaded, self.arrivals), source.into()));
    }

    fn forget(&mut self, id: ScriptId) {
        if let Some((rank, source)) = self.by_id.remove(&id) {
            self.by_rank.remove(&rank);
            self.bytes -= source.len();
        }
    }

    /// Keeping them in this order gives a copy that will forget the same ones.
    pub(super) fn oldest_first(&self) -> Vec<Stored<Rc<[u8]>>> {
        let stored = |(&(was_loaded, _), &id): (&Rank, &ScriptId)| {
            Some(Stored { id, was_loaded, source: Rc::clone(self.get(id)?) })
        };
        self.by_rank.iter().filter_map(stored).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn script(number: usize) -> Stored<&'static [u8]> {
        let mut id = ScriptId([0; 20]);
        id.0[..8].copy_from_slice(&(number as u64).to_le_bytes());
        Stored { id, was_loaded: number < 10, source: b"return" }
    }

    #[test]
    fn a_copy_forgets_the_same_scripts_and_loaded_ones_stay() {
        let (mut original, mut copy) = (Scripts::default(), Scripts::default());
        (0..MAX_SCRIPTS).for_each(|it| original.keep(script(it)));
        for Stored { id, was_loaded, source } in original.oldest_first() {
            copy.keep(Stored { id, was_loaded, source: &source });
        }
        for scripts in [&mut original, &mut copy] {
            (MAX_SCRIPTS..MAX_SCRIPTS + 5).for_each(|it| scripts.keep(script(it)));
            let forgotten = (0..MAX_SCRIPTS + 5).filter(|&it| scripts.get(script(it).id).is_none());
            assert!(forgotten.eq(10..15));
        }
    }
}
