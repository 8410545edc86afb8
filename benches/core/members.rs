//! The fields of one hash: few, as many as the small layout holds, and a million.

use std::cell::LazyCell;

use criterion::{BenchmarkId, Criterion};
use larsm::internals::redis::keyspace::{Kind, Members};

const VALUE: &[u8] = &[7; 20];
const SEED: u64 = 1;

/// Does something with the field of this number, which is there, and says whether that worked.
type Use = fn(&mut Members, u64) -> bool;

fn put(members: &mut Members, field: u64) -> bool {
    members.put(Kind::Hash, (&field.to_le_bytes(), VALUE), SEED)
}

const USES: [(&str, Use); 4] = [
    ("get", |members, field| members.has(&field.to_le_bytes())),
    ("overwrite", |members, field| !put(members, field)),
    ("remove and add", |members, field| {
        members.remove(&field.to_le_bytes()) && put(members, field)
    }),
    ("nth", |members, field| members.nth(field as usize).is_some()),
];

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("members");
    for size in [10, 128, 1_000_000] {
        let mut members = LazyCell::new(|| {
            let mut members = Members::default();
            (0..size).for_each(|field| assert!(put(&mut members, field)));
            members
        });
        for (name, once) in USES {
            let mut random = fastrand::Rng::with_seed(SEED);
            group.bench_function(BenchmarkId::new(name, size), |bencher| {
                let members = LazyCell::force_mut(&mut members);
                bencher.iter(|| assert!(once(members, random.u64(..size))));
            });
        }
    }
}
