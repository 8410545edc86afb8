//! Applying one effect to the store, among few and among many keys.

use std::cell::LazyCell;

use criterion::{BenchmarkId, Criterion};
use larsm::internals::redis::commands::new_store;
use larsm::internals::redis::keyspace::{Db, Effect, NEVER, Store};
use larsm::{Stamp, StateMachine};

struct Workload {
    store: Store,
    deadline: u64,
    size: u64,
    applied: u64,
    effect: Vec<u8>,
}

impl Workload {
    fn filled(deadline: u64, size: u64) -> Self {
        let mut workload = Self { store: new_store(1), deadline, size, applied: 0, effect: vec![] };
        (0..size).for_each(|_| workload.apply_next());
        workload
    }

    /// Goes through all the names in turn, so a large table is seldom in the cache.
    fn apply_next(&mut self) {
        let (key, deadline) = (&(self.applied % self.size).to_le_bytes(), self.deadline);
        self.applied += 1;
        self.effect.clear();
        Effect::Write { db: Db::FIRST, key, value: Some(&[7; 20]), deadline }.put(&mut self.effect);
        self.store.apply(&self.effect, Stamp::from_bytes(u128::from(self.applied).to_le_bytes()));
    }
}

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("apply");
    for (name, deadline) in [("set", NEVER), ("expiring set", 1 << 42)] {
        for size in [10, 1_000_000] {
            let mut workload = LazyCell::new(|| Workload::filled(deadline, size));
            group.bench_function(BenchmarkId::new(name, size), |bencher| {
                let workload = LazyCell::force_mut(&mut workload);
                bencher.iter(|| workload.apply_next());
            });
        }
    }
}
