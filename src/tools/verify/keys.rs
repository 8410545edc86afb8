//! Hands keys to clients, and retires them so that every history stays small enough to check.
//!
//! A key is *active* for a few hundred operations. It then *rests*, being only read, so that a
//! fault that loses or revives old data shows too. When the last client lets go of it, its
//! history goes to the checker.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::history::{History, Operation};
use super::mix::DataType;
use crate::base::lock;

const ACTIVE_OPERATIONS: u64 = 200;
const RESTING_READS: u64 = 50;
/// The search is exponential in the operations that are open at once: those in flight, and the
/// writes whose outcome is unknown.
const MAX_OPEN: u64 = 8;
const REST: Duration = Duration::from_secs(10);
const MAX_RESTING: usize = 512;
const CLIENTS_PER_KEY: usize = 4;

pub struct Key {
    pub name: String,
    pub data_type: DataType,
    issued: AtomicU64,
    open: AtomicU64,
    operations: Mutex<Vec<Operation>>,
    checker: SyncSender<History>,
}

/// Permission for one operation on a key.
pub struct Turn {
    pub key: Arc<Key>,
    /// Positive, and different in each turn on this key.
    pub number: u64,
    pub may_write: bool,
}

pub struct Keys {
    prefix: String,
    checker: SyncSender<History>,
    created: u64,
    active: Vec<Arc<Key>>,
    /// The active key that clients crowd on. Spread over all the types, they would seldom race.
    crowded: usize,
    resting: VecDeque<(Instant, Arc<Key>)>,
}

impl Keys {
    pub fn new(
        prefix: String,
        data_types: &[DataType],
        clients: usize,
        checker: SyncSender<History>,
    ) -> Self {
        let (active, resting) = Default::default();
        let mut keys = Self { prefix, checker, created: 0, active, crowded: 0, resting };
        let count = clients.div_ceil(CLIENTS_PER_KEY).max(data_types.len());
        keys.active =
            data_types.iter().cycle().take(count).map(|&kind| keys.create(kind)).collect();
        keys
    }

    pub fn next_turn(&mut self, rng: &mut fastrand::Rng) -> Turn {
        while self.resting.len() > MAX_RESTING
            || self.resting.front().is_some_and(|(since, _)| since.elapsed() > REST)
        {
            self.resting.pop_front();
        }
        if !self.resting.is_empty() && rng.u8(..10) == 0 {
            let (_, key) = &self.resting[rng.usize(..self.resting.len())];
            // A key that retired for its open operations has room for a few more, all reads.
            if key.has_room(ACTIVE_OPERATIONS + RESTING_READS, MAX_OPEN + 2) {
                return Turn::on(key, false);
            }
        }
        let joins_crowd =
            rng.bool() && self.active[self.crowded].open.load(Relaxed) < CLIENTS_PER_KEY as u64;
        let index = if joins_crowd { self.crowded } else { rng.usize(..self.active.len()) };
        if !self.active[index].has_room(ACTIVE_OPERATIONS, MAX_OPEN) {
            let fresh = self.create(self.active[index].data_type);
            let retired = std::mem::replace(&mut self.active[index], fresh);
            self.resting.push_back((Instant::now(), retired));
            self.crowded = (self.crowded + usize::from(index == self.crowded)) % self.active.len();
        }
        Turn::on(&self.active[index], true)
    }

    /// The keys that are still active or resting.
    pub fn into_remaining(self) -> Vec<Arc<Key>> {
        self.resting.into_iter().map(|(_, key)| key).chain(self.active).collect()
    }

    fn create(&mut self, data_type: DataType) -> Arc<Key> {
        self.created += 1;
        let number = match data_type {
            // A hash tag keeps its keys in one shard.
            DataType::Transaction => format!("{{{}}}", self.created),
            _ => self.created.to_string(),
        };
        Arc::new(Key {
            name: format!("{}{}:{number}", self.prefix, data_type.name()),
            data_type,
            issued: AtomicU64::new(0),
            open: AtomicU64::new(0),
            operations: Mutex::default(),
            checker: self.checker.clone(),
        })
    }
}

impl Key {
    fn has_room(&self, operations: u64, open: u64) -> bool {
        self.issued.load(Relaxed) < operations && self.open.load(Relaxed) < open
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        let operations = std::mem::take(&mut *lock(&self.operations));
        let key = std::mem::take(&mut self.name);
        // The queue is bounded: a checker that falls behind slows the clients down.
        let _ = self.checker.send(History { key, data_type: self.data_type, operations });
    }
}

impl Turn {
    pub fn on(key: &Arc<Key>, may_write: bool) -> Self {
        key.open.fetch_add(1, Relaxed);
        Self { key: key.clone(), number: key.issued.fetch_add(1, Relaxed) + 1, may_write }
    }

    pub fn record(&self, operation: Operation) {
        if operation.returned.is_none() {
            self.key.open.fetch_add(1, Relaxed);
        }
        lock(&self.key.operations).push(operation);
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.key.open.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::super::history::examples::*;
    use super::*;

    #[test]
    fn every_operation_reaches_the_checker_in_a_history_of_bounded_size() {
        const TURNS: usize = 50_000;
        let (sender, histories) = std::sync::mpsc::sync_channel(TURNS);
        let mut keys = Keys::new(String::new(), &DataType::ALL, 8, sender);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..TURNS {
            let turn = keys.next_turn(&mut rng);
            let unknown = turn.may_write && rng.u8(..10) == 0;
            turn.record(history(&[(0, if unknown { NEVER } else { 1 }, set(1))])[0]);
        }
        assert!(keys.into_remaining().len() <= MAX_RESTING + 1 + DataType::ALL.len());
        let mut total = 0;
        for History { operations, .. } in histories {
            let unknown = operations.iter().filter(|operation| operation.returned.is_none());
            assert!(unknown.count() as u64 <= MAX_OPEN);
            assert!(operations.len() as u64 <= ACTIVE_OPERATIONS + RESTING_READS);
            total += operations.len();
        }
        assert_eq!(total, TURNS);
    }
}
