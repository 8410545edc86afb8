//! Cuts a violating history down to the few operations that show the violation.
//!
//! Every cut keeps a linearizable history linearizable, so what is left is evidence by itself.
//! Dropping operations freely would not be: without its write, any read looks wrong.

use std::time::{Duration, Instant};

use super::check::{Answer, check_within};
use super::history::{Action, Operation};
use super::model::{Ttl, When, Write};

const STEPS_PER_ATTEMPT: i64 = 1_000_000;

/// Stops at `deadline` with the smallest history found by then.
pub fn shrink(operations: &[Operation], deadline: Instant) -> Vec<Operation> {
    let violates = |operations: &[Operation]| {
        Instant::now() < deadline
            && check_within(operations, STEPS_PER_ATTEMPT) == Answer::Violation
    };
    let mut kept = operations.to_vec();
    kept.sort_by_key(|operation| operation.called);

    let mut ends: Vec<_> = kept.iter().filter_map(|operation| operation.returned).collect();
    ends.sort();
    let earliest = ends.partition_point(|&end| !violates(&as_seen_at(end, &kept)));
    if let Some(prefix) = ends.get(earliest).map(|&end| as_seen_at(end, &kept))
        && violates(&prefix)
    {
        // The writes that were still under way keep the time at which they returned.
        let end = ends[earliest];
        kept.retain(|operation| is_known_at(end, operation));
        kept.iter_mut().filter(|it| it.returned > Some(end)).for_each(|it| *it = unanswered(it));
    }

    // Reads and replies go first, since each one pins the writes that it may have seen.
    loop {
        let before = kept.clone();
        for writes in [false, true] {
            let mut index = 0;
            while index < kept.len() && Instant::now() < deadline {
                let mut rest = kept.clone();
                let operation = rest.remove(index);
                let in_turn = operation.write().is_some() == writes;
                if in_turn && can_go(&operation, &rest) && violates(&rest) {
                    kept = rest;
                    continue;
                }
                if !writes && unanswered(&operation) != operation {
                    rest.insert(index, unanswered(&operation));
                    if violates(&rest) {
                        kept = rest;
                    }
                }
                index += 1;
            }
        }
        if kept == before {
            return kept;
        }
    }
}

/// A write without its reply, and anything else as it is.
fn unanswered(operation: &Operation) -> Operation {
    Operation { action: operation.write().map_or(operation.action, Action::Write), ..*operation }
}

fn is_known_at(time: Duration, operation: &Operation) -> bool {
    match operation.write() {
        Some(_) => operation.called <= time,
        None => operation.returned.is_some_and(|returned| returned <= time),
    }
}

/// The history if the run had stopped at `time`.
fn as_seen_at(time: Duration, operations: &[Operation]) -> Vec<Operation> {
    let known = operations.iter().filter(|operation| is_known_at(time, operation));
    let seen = |operation: &Operation| match operation.returned {
        Some(returned) if returned <= time => *operation,
        _ => Operation { returned: None, ..unanswered(operation) },
    };
    known.map(seen).collect()
}

/// A write whose effect owes nothing to what the key held, or a counter's add.
#[derive(Clone, Copy, PartialEq)]
enum Blind {
    Put { slot: usize, value: u64 },
    Add(u64),
    Delete,
}

impl Blind {
    fn of(operation: &Operation) -> Option<Self> {
        match operation.write()? {
            Write::Set { slot, value, when: When::Always, ttl: Ttl::None }
            | Write::Put { slot, value } => Some(Self::Put { slot, value }),
            Write::Add(delta) => Some(Self::Add(delta)),
            Write::Delete | Write::DeleteEach => Some(Self::Delete),
            _ => None,
        }
    }
}

/// Whether no reply among `rest` needs `operation`, to be legal or to be understood.
fn can_go(operation: &Operation, rest: &[Operation]) -> bool {
    if operation.write().is_none() {
        return true;
    } else if rest.iter().all(|it| it.write().is_none()) && rest.iter().any(Operation::observes) {
        // A lone read would be a violation that explains nothing.
        return false;
    }
    // Other writes pass on what they find, so that any later reply could show it.
    let are_blind = rest.iter().all(|other| other.write().is_none() || Blind::of(other).is_some());
    let blind = Blind::of(operation).filter(|_| are_blind);
    let is_string = uses_one_slot(operation) && rest.iter().all(uses_one_slot);
    rest.iter().filter(|read| read.observes() && !read.precedes(operation)).all(|read| {
        let shown = blind.filter(|_| matches!(read.action, Action::Read(_)));
        if shown.is_some_and(|write| !could_show(read.action, write, rest)) {
            return true;
        }
        let hides = |earlier: &Operation, later: &Operation| {
            let covers = match (later.write(), Blind::of(later), shown) {
                (Some(Write::SetEach(_)), ..) | (_, Some(Blind::Delete), _) => true,
                (Some(Write::Set { when: When::Always, .. }), ..) if is_string => true,
                (_, Some(Blind::Put { slot, .. }), Some(Blind::Put { slot: hidden, .. })) => {
                    slot == hidden
                }
                _ => false,
            };
            covers && earlier.precedes(later) && later.precedes(read)
        };
        let mut hiders = rest.iter().filter(|later| hides(operation, later));
        // A hidden write still stays if it is the likely source of what a stale read returned.
        match Blind::of(operation) {
            Some(write @ Blind::Put { value: 1.., .. }) if could_show(read.action, write, rest) => {
                let repeats = |other: &Operation| {
                    other.write() == operation.write() && other.called >= operation.called
                };
                hiders.next().is_some() && rest.iter().any(repeats)
            }
            Some(Blind::Add(_)) => hiders.any(|first| rest.iter().any(|then| hides(first, then))),
            None if is_source_of(operation, read.action) => false,
            _ => hiders.next().is_some(),
        }
    })
}

/// For a write that is not blind.
fn is_source_of(operation: &Operation, read: Action) -> bool {
    match (operation.write(), read) {
        (
            Some(Write::SetEach(value) | Write::Fill(value) | Write::Swap(value)),
            Action::Read(seen),
        ) => value != 0 && seen.contains(&value),
        _ => false,
    }
}

/// Whether it leaves all but the first slot empty, so that a SET replaces all that it did.
fn uses_one_slot(operation: &Operation) -> bool {
    !matches!(
        operation.write(),
        Some(
            Write::Set { slot: 1.., .. }
                | Write::Put { slot: 1.., .. }
                | Write::Increment { slot: 1.., .. }
                | Write::Fill(_)
                | Write::SetEach(_)
                | Write::Rename { .. }
                | Write::Transact { .. }
                | Write::CompareAndSet { .. }
        )
    )
}

/// Whether a plain read could owe anything to `write`, leaving time aside.
fn could_show(read: Action, write: Blind, rest: &[Operation]) -> bool {
    let Action::Read(seen) = read else { return false };
    match write {
        Blind::Put { slot, value } => seen[slot] == value,
        Blind::Add(delta) => seen[0] >= delta,
        Blind::Delete => rest.iter().any(|other| match Blind::of(other) {
            Some(Blind::Put { slot, .. }) => seen[slot] == 0,
            // A sum depends on where it last started from nothing.
            Some(Blind::Add(_)) => true,
            Some(Blind::Delete) | None => false,
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::super::check::check;
    use super::super::history::examples::*;
    use super::super::mix::DataType;
    use super::*;

    fn shrunk(operations: &[Operation]) -> Vec<Action> {
        let kept = shrink(operations, Instant::now() + Duration::from_secs(600));
        assert_eq!(check(&kept), Answer::Violation);
        kept.iter().map(|operation| operation.action).collect()
    }

    #[test]
    fn a_stale_read_in_a_long_history_shrinks_to_three_operations() {
        let mut operations = linearizable(DataType::String, 100, 1);
        operations.extend(history(&[(5000, 5001, set(1)), (5002, 5003, set(2))]));
        operations.extend(history(&[(5004, 5005, get(1)), (5006, 5007, get(1))]));
        assert_eq!(shrunk(&operations), [set(1), set(2), get(1)]);
    }

    #[test]
    fn a_lost_increment_in_a_long_history_shrinks_to_three_operations() {
        let mut histories = (0..).map(|seed| linearizable(DataType::Number, 100, seed));
        let is_certain = |all: &Vec<Operation>| all.iter().all(|it| it.returned.is_some());
        let mut operations = histories.find(is_certain).unwrap();
        operations.extend(history(&[(5000, 5001, set(7)), (5002, 5003, told(INCR, 8))]));
        operations.extend(history(&[(5004, 5005, told(INCR, 8)), (5006, 5007, get(8))]));
        assert_eq!(shrunk(&operations), [set(7), Action::Write(INCR), told(INCR, 8)]);
    }

    #[test]
    fn the_source_of_a_stale_value_is_kept() {
        let counter =
            [(0, 1, add(3)), (2, 3, DELETE), (4, 5, add(5)), (6, 7, DELETE), (8, 9, get(5))];
        assert_eq!(shrunk(&history(&counter))[0], add(5));
        let member = [(0, 1, set(1)), (2, 3, set(1)), (4, 5, set(0)), (6, 7, get(1))];
        assert_eq!(shrunk(&history(&member)), [set(1), set(0), get(1)]);
        let [each, none] = [Write::SetEach(4), Write::DeleteEach].map(Action::Write);
        assert_eq!(shrunk(&history(&[(0, 1, each), (2, 3, none), (4, 5, get(4))]))[0], each);
    }

    #[test]
    fn no_cut_turns_a_good_history_bad() {
        let mut writes_cut = 0;
        for (seed, data_type) in (0..2100).zip(DataType::ALL.into_iter().cycle()) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut operations = linearizable(data_type, 25, seed);
            let end = Duration::from_millis(rng.u64(100..400));
            assert_eq!(check(&as_seen_at(end, &operations)), Answer::Linearizable, "seed {seed}");
            while !operations.is_empty() {
                let mut rest = operations.clone();
                let index = rng.usize(..rest.len());
                if rng.u8(..4) == 0 {
                    operations[index] = unanswered(&operations[index]);
                    assert_eq!(check(&operations), Answer::Linearizable, "seed {seed}");
                    continue;
                }
                let operation = rest.remove(index);
                if can_go(&operation, &rest) {
                    assert_eq!(check(&rest), Answer::Linearizable, "seed {seed}: {operation:?}");
                    writes_cut += usize::from(operation.write().is_some());
                    operations = rest;
                }
            }
        }
        assert!(writes_cut > 1000);
    }
}
