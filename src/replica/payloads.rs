//! The batches that command ids stand for: those not yet applied, and `LV`, the applied ones that
//! a slower replica may still fetch.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::rc::Rc;

use hashbrown::HashMap;

use super::batch::Content;
use crate::agreement::cuts::{Cut, Element, Elements};
use crate::base::rope::Rope;
use crate::lattice::{CommandId, CommandSet, Lattice, Seq, SetView, Word};

/// Counted for each payload on top of its bytes, so that tiny ones are bounded too.
const OVERHEAD: usize = 128;

#[derive(Default)]
pub struct Payloads {
    batches: HashMap<CommandId, Payload>,
    /// Everything applied, and the unapplied batches that are close enough for a set's window.
    held: CommandSet,
    /// Applied batches, each with the sequence that this replica was in by then.
    history: VecDeque<(Seq, CommandId)>,
    unapplied_bytes: usize,
    history_bytes: usize,
    largest: usize,
    spare: Spare,
    /// If a test asks for it: what was applied together, in order.
    #[cfg(feature = "internals")]
    pub trail: Option<Vec<Vec<CommandId>>>,
}

/// A batch. Links and the log share its bytes instead of copying them.
pub struct Payload {
    pub bytes: Rc<Vec<u8>>,
    checksum: OnceCell<u32>,
}

impl Payload {
    /// Worked out once, however many peers it goes to.
    pub fn checksum(&self) -> u32 {
        *self.checksum.get_or_init(|| crc32fast::hash(&self.bytes))
    }
}

/// Empty buffers by capacity, in powers of two, so that a steady load allocates nothing.
#[derive(Default)]
struct Spare([Vec<Rc<Vec<u8>>>; 18]);

impl Spare {
    const BYTES_PER_SIZE: usize = 512 << 10;

    fn copy_of(&mut self, batch: &[u8]) -> Rc<Vec<u8>> {
        let capacity = batch.len().max(64).next_power_of_two();
        let Some(spare) = self.0.get_mut(capacity.ilog2() as usize) else {
            return Rc::new(batch.to_vec());
        };
        let mut buffer = spare.pop().unwrap_or_else(|| Rc::new(Vec::with_capacity(capacity)));
        Rc::make_mut(&mut buffer).extend_from_slice(batch);
        buffer
    }

    fn recycle(&mut self, mut buffer: Rc<Vec<u8>>) {
        if buffer.capacity().is_power_of_two()
            && let Some(spare) = self.0.get_mut(buffer.capacity().ilog2() as usize)
            && spare.len() * buffer.capacity() < Self::BYTES_PER_SIZE
            && let Some(bytes) = Rc::get_mut(&mut buffer)
        {
            bytes.clear();
            spare.push(buffer);
        }
    }
}

pub fn cost(batch: &[u8]) -> usize {
    batch.len() + OVERHEAD
}

impl Payloads {
    pub fn get(&self, id: CommandId) -> Option<&[u8]> {
        self.payload(id).map(|it| it.bytes.as_slice())
    }

    pub fn payload(&self, id: CommandId) -> Option<&Payload> {
        self.batches.get(&id)
    }

    #[inline]
    pub fn content(&self, id: CommandId) -> Option<Content<'_>> {
        Content::of(self.get(id)?).ok()
    }

    pub fn held(&self) -> &CommandSet {
        &self.held
    }

    pub fn unapplied_bytes(&self) -> usize {
        self.unapplied_bytes
    }

    pub fn history_bytes(&self) -> usize {
        self.history_bytes
    }

    /// The cost of the largest batch seen.
    pub fn largest(&self) -> usize {
        self.largest
    }

    pub fn is_new(&self, id: CommandId) -> bool {
        !self.held.has(id) && !self.batches.contains_key(&id)
    }

    /// Copies a batch for which `is_new` holds.
    pub fn insert(&mut self, id: CommandId, batch: &[u8]) {
        let bytes = self.spare.copy_of(batch);
        self.keep(id, Payload { bytes, checksum: OnceCell::new() });
    }

    /// As `insert`, but leaves `batch` empty, and takes its memory if that beats a copy.
    pub fn take(&mut self, id: CommandId, batch: &mut Vec<u8>) {
        if batch.len() < Rope::WORTH_SHARING || batch.capacity() > 2 * batch.len() {
            self.insert(id, batch);
            return batch.clear();
        }
        self.keep(id, Payload { bytes: Rc::new(std::mem::take(batch)), checksum: OnceCell::new() });
    }

    fn keep(&mut self, id: CommandId, batch: Payload) {
        // If it is too far ahead, `first_missing` enters it once the gap has closed.
        let _ = self.held.insert(id);
        self.unapplied_bytes += cost(&batch.bytes);
        self.largest = self.largest.max(cost(&batch.bytes));
        self.batches.insert(id, batch);
    }

    pub fn first_missing(&mut self, named: SetView<'_, impl Word>) -> Option<CommandId> {
        if self.held.view().contains(named) {
            return None;
        }
        loop {
            let id = named.difference(self.held.view()).next()?;
            if !(self.batches.contains_key(&id) && self.held.insert(id)) {
                return Some(id);
            }
        }
    }

    /// Moves batches into the history. `on_applied` must follow.
    pub fn mark_applied(&mut self, ids: impl Iterator<Item = CommandId>, seq: Seq) {
        #[cfg(feature = "internals")]
        let before = self.history.len();
        for id in ids {
            let cost = self.get(id).map_or(0, cost);
            self.unapplied_bytes -= cost;
            self.history_bytes += cost;
            self.history.push_back((seq, id));
        }
        #[cfg(feature = "internals")]
        if let Some(trail) = &mut self.trail {
            trail.push(self.history.range(before..).map(|it| it.1).collect());
        }
    }

    pub fn on_applied(&mut self, applied: &CommandSet) {
        // Only a retirement gives a set an origin's last possible id.
        let is_retired = |origin| applied.has(CommandId { origin, counter: u64::MAX });
        if self.held.view().origins().any(is_retired) {
            // It voids the batches of old incarnations that nobody proposed.
            self.shed(applied, |_| true);
        }
        self.held.join(applied);
    }

    /// Truncates `LV`, down to `cap` and below the slowest replica. Learned values of one sequence
    /// may differ, but each includes all of the sequence before.
    pub fn truncate(&mut self, slowest: Seq, cap: usize) {
        while let Some(&(seq, id)) = self.history.front()
            && (seq < slowest || self.history_bytes > cap)
        {
            self.history.pop_front();
            if let Some(batch) = self.batches.remove(&id) {
                self.history_bytes -= cost(&batch.bytes);
                self.spare.recycle(batch.bytes);
            }
        }
    }

    /// Starts afresh from `applied`, keeping only the unapplied batches that `keep` picks.
    pub fn reset(&mut self, applied: &CommandSet, keep: impl Fn(CommandId) -> bool) {
        self.history.clear();
        self.history_bytes = 0;
        self.shed(applied, keep);
    }

    /// Drops the unapplied batches that `keep` does not pick, and any that a retirement voided.
    pub fn shed(&mut self, applied: &CommandSet, keep: impl Fn(CommandId) -> bool) {
        let mut all = std::mem::take(&mut self.batches);
        self.batches = self.history.iter().filter_map(|(_, id)| all.remove_entry(id)).collect();
        self.held.clone_from(applied);
        self.unapplied_bytes = 0;
        let mut kept: Vec<_> =
            all.into_iter().filter(|&(id, _)| !applied.has(id) && keep(id)).collect();
        kept.sort_unstable_by_key(|&(id, _)| id);
        kept.into_iter().for_each(|(id, batch)| self.keep(id, batch));
    }

    pub fn unapplied(&self, applied: &CommandSet) -> Vec<(CommandId, &Payload)> {
        let all = self.batches.iter().map(|(&id, batch)| (id, batch));
        let mut unapplied: Vec<_> = all.filter(|&(id, _)| !applied.has(id)).collect();
        unapplied.sort_unstable_by_key(|&(id, _)| id);
        unapplied
    }
}

impl Elements for Payloads {
    fn element(&self, id: CommandId) -> Option<Element> {
        self.content(id).map(Content::element)
    }

    fn cut(&self, id: CommandId) -> Option<Cut> {
        self.content(id)?.cut().ok()
    }
}
