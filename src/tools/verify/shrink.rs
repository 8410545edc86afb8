//! Cuts a violating history down to the few operations that show the violation.
//!
//! Every cut keeps a linearizable history linearizable, so what is left is evidence by itself.
//! Dropping operations freely would not be: without its write, any read looks wrong.

use std::time::{Duration, Instant};

use super::check::{Answer, check_within};
use super::history::{Action, Operation, Write};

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
        // Only the choice of operations is taken: the writes among them keep their true replies.
        let end = ends[earliest];
        kept.retain(|operation| is_known_at(end, operation));
    }

    // Reads go first, since each one pins the writes that it may have seen.
    loop {
        let before = kept.len();
        for writes in [false, true] {
            let mut index = 0;
            while index < kept.len() && Instant::now() < deadline {
                let mut rest = kept.clone();
                let operation = rest.remove(index);
                let in_turn = operation.write().is_some() == writes;
                if in_turn && can_go(&operation, &rest) && violates(&rest) {
                    kept = rest;
                } else {
                    index += 1;
                }
            }
        }
        if kept.len() == before {
            return kept;
        }
    }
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
    known.map(|op| Operation { returned: op.returned.filter(|&at| at <= time), ..*op }).collect()
}

/// Whether no read among `rest` needs `operation`, to be legal or to be understood.
fn can_go(operation: &Operation, rest: &[Operation]) -> bool {
    let Some(write) = operation.write() else { return true };
    rest.iter().filter(|read| read.write().is_none() && !read.precedes(operation)).all(|read| {
        if !could_show(read.action, write, rest) {
            return true;
        }
        let hides = |earlier: &Operation, later: &Operation| {
            let covers = match (later.write(), write) {
                (Some(Write::Put { slot, .. }), Write::Put { slot: hidden, .. }) => slot == hidden,
                // A string is its one slot, so a SET hides a DEL from a read of that slot alone.
                (Some(Write::Put { slot: 0, .. }), Write::Delete) => uses_one_slot(rest),
                (later, _) => later == Some(Write::Delete),
            };
            covers && earlier.precedes(later) && later.precedes(read)
        };
        let mut hiders = rest.iter().filter(|later| hides(operation, later));
        // A hidden write still stays if it is the likely source of what a stale read returned.
        match write {
            Write::Put { value: 0, .. } | Write::Delete => hiders.next().is_some(),
            Write::Put { .. } => {
                let repeats = |other: &Operation| {
                    other.action == operation.action && other.called >= operation.called
                };
                hiders.next().is_some() && rest.iter().any(repeats)
            }
            Write::Add(_) => hiders.any(|first| rest.iter().any(|second| hides(first, second))),
        }
    })
}

fn uses_one_slot(operations: &[Operation]) -> bool {
    operations.iter().all(|other| !matches!(other.write(), Some(Write::Put { slot: 1.., .. })))
}

/// Whether the reply to `read` could owe anything to `write`, leaving time aside.
fn could_show(read: Action, write: Write, rest: &[Operation]) -> bool {
    match (read, write) {
        (Action::Read(seen), Write::Put { slot, value }) => seen[slot] == value,
        (Action::Read(seen), Write::Add(delta)) => seen[0] >= delta,
        (Action::Read(seen), Write::Delete) => rest.iter().any(|other| match other.write() {
            Some(Write::Put { slot, .. }) => seen[slot] == 0,
            // A sum depends on where it last started from nothing.
            Some(Write::Add(_)) => true,
            Some(Write::Delete) | None => false,
        }),
        (Action::Count(Write::Put { slot: counted, .. }), Write::Put { slot, .. }) => {
            slot == counted
        }
        (Action::Count(_), _) => true,
        (Action::Write(_), _) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::super::check::check;
    use super::super::history::DataType;
    use super::super::history::examples::*;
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
    fn the_source_of_a_stale_value_is_kept() {
        let counter =
            [(0, 1, add(3)), (2, 3, DELETE), (4, 5, add(5)), (6, 7, DELETE), (8, 9, get(5))];
        assert_eq!(shrunk(&history(&counter))[0], add(5));
        let member = [(0, 1, set(1)), (2, 3, set(1)), (4, 5, set(0)), (6, 7, get(1))];
        assert_eq!(shrunk(&history(&member)), [set(1), set(0), get(1)]);
    }

    #[test]
    fn no_cut_turns_a_good_history_bad() {
        let mut writes_cut = 0;
        for (seed, data_type) in (0..400).zip(DataType::ALL.into_iter().cycle()) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut operations = linearizable(data_type, 25, seed);
            let end = Duration::from_millis(rng.u64(100..400));
            assert_eq!(check(&as_seen_at(end, &operations)), Answer::Linearizable, "seed {seed}");
            while !operations.is_empty() {
                let mut rest = operations.clone();
                let operation = rest.remove(rng.usize(..rest.len()));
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
