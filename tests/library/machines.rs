//! A last-writer-wins map that can be given one flaw.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use larsm::{Effects, Parts, Shards, Snapshot, Stamp, StateMachine, Upkeep};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    LastAppliedWins,
    DeletesLeaveNoTombstone,
    CollectsTombstonesEarly,
    SnapshotSkipsAKey,
    SnapshotOmitsTombstones,
    SnapshotIsLazy,
    SnapshotDisturbs,
    RestoreRefuses,
    CannotSplit,
}

/// An empty value is a tombstone.
type Entries = BTreeMap<u8, (Stamp, Vec<u8>)>;

#[derive(Default)]
pub struct Map {
    entries: Rc<RefCell<Entries>>,
    snapshots: Cell<u32>,
    flaw: Option<Flaw>,
}

pub struct Put {
    pub key: u8,
    pub value: Vec<u8>,
    /// Filled in by `prepare`.
    pub previous: Option<Vec<u8>>,
}

impl Put {
    pub fn new(key: u8, value: impl Into<Vec<u8>>) -> Self {
        Self { key, value: value.into(), previous: None }
    }
}

impl Map {
    pub fn with(flaw: Flaw) -> Self {
        Self { flaw: Some(flaw), ..Self::default() }
    }

    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }
}

impl StateMachine for Map {
    type Update = Put;
    type Query = u8;
    type Answer = Option<Vec<u8>>;

    fn prepare(&self, put: &mut Put, effects: &mut Effects<'_>) {
        put.previous = self.query(&put.key);
        effects.push(&[&[put.key], &put.value[..]].concat());
    }

    fn apply(&mut self, effect: &[u8], stamp: Stamp) {
        let (key, value, mut entries) = (effect[0], &effect[1..], self.entries.borrow_mut());
        let wins = entries.get(&key).is_none_or(|(winner, _)| stamp > *winner);
        if wins && value.is_empty() && self.has(Flaw::DeletesLeaveNoTombstone) {
            entries.remove(&key);
        } else if wins || self.has(Flaw::LastAppliedWins) {
            entries.insert(key, (stamp, value.to_vec()));
        }
        if self.snapshots.get() > 0 && self.has(Flaw::SnapshotDisturbs) {
            entries.insert(0, (stamp, vec![u8::MAX]));
        }
    }

    fn query(&self, key: &u8) -> Option<Vec<u8>> {
        self.entries.borrow().get(key).map(|(_, value)| value.clone()).filter(|it| !it.is_empty())
    }

    fn snapshot(&self) -> Snapshot {
        self.snapshots.set(self.snapshots.get() + 1);
        let (flaw, mut entries) = (self.flaw, Rc::clone(&self.entries));
        if !self.has(Flaw::SnapshotIsLazy) {
            entries = Rc::new(RefCell::clone(&self.entries));
        }
        let chunks =
            (u8::from(self.has(Flaw::SnapshotSkipsAKey))..=u8::MAX).filter_map(move |key| {
                let (stamp, value) = entries.borrow().get(&key)?.clone();
                let is_kept = !value.is_empty() || flaw != Some(Flaw::SnapshotOmitsTombstones);
                is_kept.then(|| [&stamp.to_bytes()[..], &[key], &value].concat())
            });
        // An empty chunk must not be taken for the end.
        Box::new(std::iter::once(Vec::new()).chain(chunks))
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        match chunk.split_first_chunk() {
            Some(_) if self.has(Flaw::RestoreRefuses) => return Err("unknown version".into()),
            Some((&stamp, effect)) => self.apply(effect, Stamp::from_bytes(stamp)),
            None => {}
        }
        Ok(())
    }

    fn split(&self, shards: Shards) -> Option<Parts> {
        let placed = move |chunk: Vec<u8>| {
            let key = chunk.get(16..)?.get(..1)?;
            Some((shards.of_key(key), chunk))
        };
        (!self.has(Flaw::CannotSplit))
            .then(|| Box::new(self.snapshot().filter_map(placed)) as Parts)
    }

    fn upkeep(&mut self, upkeep: &mut Upkeep<Put>) {
        let is_early = self.has(Flaw::CollectsTombstonesEarly);
        self.entries.borrow_mut().retain(|_, (stamp, value)| {
            !value.is_empty() || *stamp > upkeep.horizon() && !is_early
        });
    }
}
