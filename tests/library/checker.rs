//! `check_state_machine` passes sound machines, and names what is wrong with the others.

use larsm::StateMachine;
use larsm::internals::base::rules::Rule;
use larsm::internals::redis::commands::{new_store, operation};
use larsm::internals::redis::keyspace::{Framing, Job, Store};
use larsm::testing::{Violation, check_state_machine, effects_of};

use crate::machines::{Flaw, Map, Put};
use crate::tickets::{self, Order, Tickets};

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

/// A program may keep its machines behind a pointer, so no new method may be generic.
#[test]
fn a_machine_can_be_a_trait_object() {
    let boxed: Box<dyn StateMachine<Update = Put, Query = u8, Answer = Option<Vec<u8>>>> =
        Box::new(Map::default());
    assert!(!boxed.is_ordered(&Put::new(0, "value")));
    assert_eq!((boxed.level(), boxed.query(&0)), (1, None));
}

fn random_order(number: u64) -> Order {
    let ticket = (number >> 8) as u16 % 4;
    match number % 8 {
        0 => Order::NewSeason,
        1..4 => Order::Sell { preferred: ticket, sale: None },
        _ => Order::add(ticket),
    }
}

fn check_tickets(new_machine: impl Fn() -> Tickets) -> Result<(), Violation> {
    check_state_machine(new_machine, random_order, |tickets| tickets.query(&()))
}

#[test]
fn a_sound_machine_with_commands_and_fences_passes() {
    check_tickets(Tickets::default).unwrap();
}

#[test]
fn each_flaw_of_a_command_is_found_and_named() {
    use tickets::Flaw::*;
    for (flaw, rule) in [
        (SellsInTableOrder, "a command is not deterministic"),
        (RecordsTheClock, "a command is not deterministic"),
        (RecordsAGlobalCount, "a command is not deterministic"),
        (RecordsItsUpkeep, "a command depends on what upkeep has done"),
        (SellsTheLastApplied, "a command depends on the order in which concurrent effects"),
        (SellsWhatTheUpdatePrefers, "a command depends on `update`, which only its origin has"),
        (SnapshotOmitsTheSerial, "a snapshot leaves out state that later commands depend on"),
        (RewindForgetsTheTicket, "`rewind` does not undo `prepare`"),
    ] {
        let violation = check_tickets(|| Tickets::with(flaw)).unwrap_err().to_string();
        assert!(violation.starts_with(rule), "{flaw:?}: {violation}");
        assert!(violation.contains("was ordered as \"se"), "{flaw:?}: {violation}");
    }
}

const KEYS: [&[u8]; 2] = [b"a", b"b"];
const MEMBERS: [&[u8]; 2] = [b"x", b"y"];
/// The writes that commute come often, so that they meet each other between two commands.
const COMMUTING: [&str; 5] =
    ["set K V", "set K V px N", "counter.add K N", "counter.add K V", "get K"];
const ORDERED: [&str; 16] = [
    "del K",
    "sadd K M",
    "sadd K x y",
    "hset K M V",
    "srem K M",
    "hdel K M",
    "spop K",
    "incr K",
    "setnx K V",
    "append K V",
    "pexpire K N",
    "persist K",
    "rename K K",
    "copy K K replace",
    "sunionstore K K K",
    "flushall",
];

fn random_job(number: u64) -> Box<Job> {
    let (mut random, mut job) = (fastrand::Rng::with_seed(number), Job::new(usize::MAX));
    for _ in 0..1 + random.u8(..4) / 3 {
        let forms = if random.u8(..3) == 0 { &ORDERED[..] } else { &COMMUTING };
        let mut words = random.choice(forms).unwrap().split(' ');
        let op = operation(words.next().unwrap());
        let args = Vec::from_iter(words.map(|word| match word {
            "K" => random.choice(KEYS).unwrap().to_vec(),
            "M" => random.choice(MEMBERS).unwrap().to_vec(),
            "V" => vec![random.u8(b'0'..=b'9')],
            "N" => random.u64(1..2000).to_string().into_bytes(),
            _ => word.into(),
        }));
        job.push(op, Framing::default(), args.iter().map(Vec::as_slice));
    }
    job
}

/// DBSIZE is left out: as in Redis, it counts an expired key until that is swept.
fn read_everything(store: &Store) -> String {
    let mut job = Job::new(usize::MAX);
    for key in KEYS {
        for op in ["exists", "type", "get", "counter.get", "pexpiretime"].map(operation) {
            job.push(op, Framing::default(), [key]);
        }
        for member in MEMBERS {
            job.push(operation("hget"), Framing::default(), [key, member]);
            job.push(operation("sismember"), Framing::default(), [key, member]);
        }
    }
    assert!(effects_of(store, &mut job).is_empty());
    String::from_utf8_lossy(job.take_replies(job.replies_ready())).into_owned()
}

#[test]
fn the_built_in_store_passes() {
    check_state_machine(|| new_store(7), random_job, read_everything).unwrap();
}

#[test]
fn the_built_in_store_fails_without_r3() {
    Rule::remove(Some(Rule::R3));
    let outcome = check_state_machine(|| new_store(7), random_job, read_everything);
    Rule::remove(None);
    assert_eq!(first_line(outcome), "concurrent effects do not commute");
}
