//! `check_state_machine` passes sound machines, and names what is wrong with the others.

use larsm::StateMachine;
use larsm::internals::base::rules::Rule;
use larsm::internals::redis::commands::operation;
use larsm::internals::redis::keyspace::{Job, Store};
use larsm::internals::redis::resp::Protocol;
use larsm::testing::{Violation, check_state_machine, effects_of};

use crate::machines::{Flaw, Map, Put};

fn random_put(number: u64) -> Put {
    let [key, value, ..] = number.to_le_bytes();
    Put::new(key % 2, if value % 3 == 0 { Vec::new() } else { vec![value] })
}

fn check_map(new_map: impl Fn() -> Map) -> Result<(), Violation> {
    check_state_machine(new_map, random_put, |map| [map.query(&0), map.query(&1)])
}

fn first_line(outcome: Result<(), Violation>) -> String {
    outcome.unwrap_err().to_string().lines().next().unwrap().to_owned()
}

#[test]
fn a_sound_machine_passes() {
    check_map(Map::default).unwrap();
}

#[test]
fn each_flaw_is_found_and_named() {
    for (flaw, rule) in [
        (Flaw::LastAppliedWins, "concurrent effects do not commute"),
        (Flaw::DeletesLeaveNoTombstone, "concurrent effects do not commute"),
        (Flaw::CollectsTombstonesEarly, "upkeep changes the visible state"),
        (Flaw::SnapshotSkipsAKey, "a snapshot does not round-trip"),
        (Flaw::RestoreRefuses, "a snapshot does not round-trip"),
        (Flaw::SnapshotOmitsTombstones, "a snapshot leaves out state that later effects depend on"),
        (Flaw::SnapshotIsLazy, "a snapshot sees later effects"),
        (Flaw::SnapshotDisturbs, "taking a snapshot changes the state"),
    ] {
        assert_eq!(first_line(check_map(|| Map::with(flaw))), rule, "{flaw:?}");
    }
}

#[test]
fn an_observer_that_sees_nothing_does_not_pass() {
    let outcome = check_state_machine(Map::default, random_put, |map| map.query(&9));
    assert!(first_line(outcome).starts_with("nothing was checked"));
}

#[test]
fn effects_of_prepares_without_applying() {
    let map = Map::default();
    assert_eq!(effects_of(&map, &mut Put::new(1, [2, 3])), [[1, 2, 3]]);
    assert_eq!(map.query(&1), None);
}

const KEYS: [&[u8]; 2] = [b"a", b"b"];
const MEMBERS: [&[u8]; 2] = [b"x", b"y"];

fn random_job(number: u64) -> Box<Job> {
    let (mut random, mut job) = (fastrand::Rng::with_seed(number), Job::new(usize::MAX));
    for _ in 0..random.u8(1..=2) {
        let (key, member) = (random.choice(KEYS).unwrap(), random.choice(MEMBERS).unwrap());
        let value: &[u8] = &[random.u8(b'0'..=b'9')];
        let number;
        let (name, args) = match random.u8(..20) {
            0..2 => ("set", vec![key, value]),
            2 => {
                number = random.u64(1..2000).to_string();
                ("set", vec![key, value, b"px", number.as_bytes()])
            }
            3..7 => ("del", vec![key]),
            7..10 => {
                number = random.i64(..).to_string();
                ("counter.add", vec![key, number.as_bytes()])
            }
            10..13 => ("sadd", vec![key, member]),
            13..16 => ("hset", vec![key, member, value]),
            16 => ("srem", vec![key, member]),
            17 => ("hdel", vec![key, member]),
            18 => ("get", vec![key]),
            _ => ("flushall", vec![]),
        };
        job.push(operation(name), Protocol::Resp2, args);
    }
    job
}

/// DBSIZE is left out: as in Redis, it counts an expired key until that is swept.
fn read_everything(store: &Store) -> String {
    let mut job = Job::new(usize::MAX);
    for key in KEYS {
        for op in ["exists", "type", "get", "counter.get"].map(operation) {
            job.push(op, Protocol::Resp2, [key]);
        }
        for member in MEMBERS {
            job.push(operation("hget"), Protocol::Resp2, [key, member]);
            job.push(operation("sismember"), Protocol::Resp2, [key, member]);
        }
    }
    assert!(effects_of(store, &mut job).is_empty());
    String::from_utf8_lossy(job.take_replies(job.replies_ready())).into_owned()
}

#[test]
fn the_built_in_store_passes() {
    check_state_machine(|| Store::new(7), random_job, read_everything).unwrap();
}

#[test]
fn the_built_in_store_fails_without_r3() {
    Rule::remove(Some(Rule::R3));
    let outcome = check_state_machine(|| Store::new(7), random_job, read_everything);
    Rule::remove(None);
    assert_eq!(first_line(outcome), "concurrent effects do not commute");
}
