//! The table against a plain map, through splits, scans, sweeps and frozen snapshots.

use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Hasher, Record, SEGMENT_RECORDS, Table, Ticks, position};
use crate::lattice::Stamp;
use crate::redis::keyspace::NEVER;
use crate::redis::keyspace::record::Value;

const NAMES: u32 = 3000;

/// For each name, the time of its last write, and its value and deadline unless it was deleted.
type Plain = BTreeMap<Vec<u8>, (u64, Option<(Vec<u8>, u64)>)>;

#[derive(Clone, Debug)]
enum Step {
    /// Writes a value of this length to a run of names, or deletes them.
    Write {
        first: u32,
        count: u32,
        length: Option<usize>,
        deadline: u64,
    },
    Sweep {
        tombstones_back: u64,
        time: u64,
        budget: usize,
    },
    Remove {
        first: u32,
        count: u32,
    },
    Freeze,
    /// Reads the latest snapshot to its end, and settles this many segments.
    Thaw(usize),
    /// One page of a scan, which goes on from the last.
    Scan(usize),
}

fn step() -> impl Strategy<Value = Step> {
    let length = prop_oneof![Just(None), Just(Some(4)), (0..60usize).prop_map(Some)];
    let deadline = prop_oneof![3 => Just(NEVER), 1 => 1..100u64];
    prop_oneof![
        4 => (0..NAMES, 1..1200u32, length, deadline)
            .prop_map(|(first, count, length, deadline)| Step::Write { first, count, length, deadline }),
        2 => (0..4u64, 0..100u64, 1..5usize)
            .prop_map(|(tombstones_back, time, budget)| Step::Sweep { tombstones_back, time, budget }),
        1 => (0..NAMES, 1..NAMES).prop_map(|(first, count)| Step::Remove { first, count }),
        2 => Just(Step::Freeze),
        2 => (0..30usize).prop_map(Step::Thaw),
        4 => (1..900usize).prop_map(Step::Scan),
    ]
}

fn plain_of(records: impl Iterator<Item = Record>) -> Plain {
    let mut plain = Plain::new();
    for record in records {
        let value = match record.value() {
            Value::String(bytes) => Some((bytes.to_vec(), record.deadline())),
            _ => None,
        };
        assert_eq!(plain.insert(record.name().to_vec(), (record.stamp.time, value)), None);
    }
    plain
}

fn live_names(plain: &Plain) -> BTreeSet<Vec<u8>> {
    plain.iter().filter(|(_, (_, value))| value.is_some()).map(|(name, _)| name.clone()).collect()
}

fn assert_same(table: &Table, hasher: Hasher, plain: &Plain) {
    let found = plain.keys().filter_map(|name| table.get(hasher, name));
    assert!(plain_of(found.cloned()) == *plain && table.iter(hasher).count() == plain.len());
    assert_eq!((table.records(), table.live()), (plain.len(), live_names(plain).len()));
    assert_eq!(table.bytes(), table.iter(hasher).map(Record::footprint).sum::<usize>());
    let deadlines =
        plain.values().filter_map(|(_, it)| Some(it.as_ref()?.1)).filter(|&it| it != NEVER);
    assert_eq!(table.deadlines(), (deadlines.clone().count(), deadlines.map(u128::from).sum()));
    let later = plain.values().filter(|(time, _)| *time > 5).count();
    assert_eq!(table.written_after(hasher, Stamp::last_at(5)).count(), later);
    assert!(table.iter(hasher).all(|record| table.due().min(record.due()) == table.due()));
}

proptest! {
    #![proptest_config(Config {
        cases: 40,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn behaves_as_a_plain_map(seed in any::<u64>(), steps in vec(step(), 10..40)) {
        let (hasher, mut table, mut plain) = (Hasher(seed), Table::default(), Plain::new());
        let mut snapshots = Vec::new();
        // A scan gives no name twice, and every name that is live from its start to its end.
        let (mut cursor, mut given, mut owed) = (0, BTreeSet::new(), BTreeSet::new());
        for (step, now) in steps.into_iter().zip(1u64..) {
            match step {
                Step::Write { first, count, length, deadline } => {
                    let value = length.map(|length| vec![now as u8; length]);
                    for name in (first..first + count).map(|it| (it % NAMES).to_string().into_bytes()) {
                        let stamp = Stamp { time: now, ..Stamp::ZERO };
                        table.update(hasher, &name, |it| {
                            it.set_string(&name, value.as_deref(), deadline);
                            it.stamp = stamp;
                        });
                        plain.insert(name, (now, value.clone().map(|value| (value, deadline))));
                    }
                }
                Step::Sweep { tombstones_back, time, budget } => {
                    let (reached, mut ticks) = (now.saturating_sub(tombstones_back), Ticks::default());
                    ticks.add(Stamp::last_at(now), time);
                    let expire = |&from: &usize| table.expire(hasher, &ticks, time, from, budget);
                    std::iter::successors(Some(0), expire).for_each(drop);
                    for _ in 0..table.segments.len() {
                        table.sweep(hasher, reached, &mut { budget });
                    }
                    prop_assert!(table.due().tombstone > reached && table.due().deadline > time);
                    plain.retain(|_, (written, value)| {
                        value.take_if(|(_, deadline)| *deadline <= time);
                        value.is_some() || *written > reached
                    });
                }
                Step::Remove { first, count } => {
                    for name in (first..first + count).map(|it| (it % NAMES).to_string().into_bytes()) {
                        prop_assert_eq!(table.remove(hasher, &name).is_some(), plain.remove(&name).is_some());
                    }
                }
                Step::Freeze => snapshots.push((table.frozen(hasher), plain.clone())),
                Step::Thaw(budget) => {
                    prop_assert!(snapshots.pop().is_none_or(|(frozen, then)| plain_of(frozen) == then));
                    table.settle(hasher, budget);
                }
                Step::Scan(count) => {
                    let next = table.scan(hasher, cursor, count, |record| {
                        assert!(record.is_live() && given.insert(record.name().to_vec()));
                    });
                    cursor = next.unwrap_or(0);
                    if next.is_none() {
                        prop_assert!(owed.is_subset(&given));
                        (given, owed) = (BTreeSet::new(), live_names(&plain));
                    }
                }
            }
            owed.retain(|name| plain.get(name).is_some_and(|(_, value)| value.is_some()));
            assert_same(&table, hasher, &plain);
        }
        for (frozen, then) in snapshots {
            prop_assert!(plain_of(frozen) == then);
        }
    }
}

fn filled(names: impl Iterator<Item = [u8; 4]>) -> Table {
    let mut table = Table::default();
    for name in names {
        table.update(Hasher(1), &name, |it| it.set_string(&name, Some(b""), NEVER));
    }
    table
}

#[test]
fn segments_stay_small_as_the_table_grows() {
    let table = filled((0..50_000u32).map(u32::to_le_bytes));
    assert!(table.segments.iter().all(|it| it.records.len() <= SEGMENT_RECORDS));
    assert!(table.segments.len() < 3 * table.records() / SEGMENT_RECORDS);
}

#[test]
fn names_that_collide_do_not_blow_up_the_directory() {
    let names = (0u32..).map(u32::to_le_bytes);
    let colliding = names.filter(|name| position(Hasher(1).hash(name)) >> 28 == 0).take(500);
    let table = filled(colliding.clone());
    assert!(colliding.into_iter().all(|name| table.get(Hasher(1), &name).is_some()));
    assert!(table.directory.len() <= table.records());
}
