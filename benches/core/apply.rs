//! Applying one effect to the store, among few and among many keys or members.

use std::cell::LazyCell;

use criterion::{BenchmarkId, Criterion};
use larsm::internals::base::codec::Put;
use larsm::internals::redis::keyspace::{Effect, Kind, Store};
use larsm::{Stamp, StateMachine};

/// Writes the effect that changes the key or member with this name. `put` is false to remove it.
type Encode = fn(name: &[u8], put: bool, out: &mut Vec<u8>);

fn set(key: &[u8], _: bool, out: &mut Vec<u8>) {
    Effect::Write { key, value: Some(&[7; 20]), deadline: u64::MAX }.put(out);
}

fn add(key: &[u8], _: bool, out: &mut Vec<u8>) {
    Effect::Add { key, base: Stamp::ZERO, delta: 1 }.put(out);
}

fn member(name: &[u8], put: bool, out: &mut Vec<u8>) {
    Effect::Members { key: b"set", base: Stamp::ZERO, kind: Kind::Set, put, members: &[] }.put(out);
    out.put_bytes(name);
}

struct Workload {
    store: Store,
    encode: Encode,
    size: u64,
    applied: u64,
    effect: Vec<u8>,
}

impl Workload {
    fn filled(encode: Encode, size: u64) -> Self {
        let mut workload = Self { store: Store::new(1), encode, size, applied: 0, effect: vec![] };
        (0..size).for_each(|_| workload.apply_next());
        workload
    }

    /// Goes through all the names in turn, so a large table is seldom in the cache.
    fn apply_next(&mut self) {
        let (pass, name) = (self.applied / self.size, self.applied % self.size);
        self.applied += 1;
        self.effect.clear();
        (self.encode)(&name.to_le_bytes(), pass % 2 == 0, &mut self.effect);
        self.store.apply(&self.effect, Stamp::from_bytes(u128::from(self.applied).to_le_bytes()));
    }
}

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("apply");
    for (name, encode) in [("set", set as Encode), ("counter", add), ("member", member)] {
        for size in [10, 1_000_000] {
            let mut workload = LazyCell::new(|| Workload::filled(encode, size));
            group.bench_function(BenchmarkId::new(name, size), |bencher| {
                let workload = LazyCell::force_mut(&mut workload);
                bencher.iter(|| workload.apply_next());
            });
        }
    }
}
