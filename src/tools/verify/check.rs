//! Whether one key's history is linearizable, by porcupine's search.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::history::{Action, Operation, Value};

/// The search remembers every state that it reaches, so steps bound its memory as well as its
/// time. A clock would bound only the time, and would make the answer depend on the load.
const STEP_LIMIT: i64 = 10_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Linearizable,
    Violation,
    /// The search ran out of steps.
    Unknown,
}

pub fn check(operations: &[Operation]) -> Answer {
    check_within(operations, STEP_LIMIT)
}

pub fn check_within(operations: &[Operation], steps: i64) -> Answer {
    let steps_left = Arc::new(AtomicI64::new(steps));
    let nanos = |time: Duration| time.as_nanos() as i64;
    let translate = |operation: &Operation| porcupine_rs::Operation::<KeyModel> {
        client_id: None,
        call_time: nanos(operation.called),
        // A write that is placed after everything else is one that never happened.
        return_time: operation.returned.map_or(i64::MAX, nanos),
        op: (operation.action, steps_left.clone()),
        metadata: None,
    };
    if porcupine_rs::check_operations(&operations.iter().map(translate).collect::<Vec<_>>()) {
        Answer::Linearizable
    } else if steps_left.load(Relaxed) < 0 {
        Answer::Unknown
    } else {
        Answer::Violation
    }
}

#[derive(Clone)]
struct KeyModel;

impl porcupine_rs::Model for KeyModel {
    type State = Value;
    type Op = (Action, Arc<AtomicI64>);
    type Metadata = ();

    fn init() -> Value {
        Value::default()
    }

    fn step(value: &Value, (action, steps_left): &Self::Op) -> (bool, Value) {
        // Refusing every step unwinds the search at once.
        let next = action.apply(*value).filter(|_| steps_left.load(Relaxed) > 0);
        steps_left.fetch_sub(1, Relaxed);
        (next.is_some(), next.unwrap_or(*value))
    }
}

#[cfg(test)]
mod tests {
    use super::super::history::examples::*;
    use super::super::history::{DataType, Write};
    use super::*;

    #[test]
    fn good_histories_pass() {
        let deleted = Action::Count(Write::Delete);
        let cases: [&[_]; 6] = [
            &[(0, 9, set(1)), (1, 2, get(0)), (3, 4, get(1))],
            &[(0, 5, set(1)), (1, 4, set(2)), (6, 7, get(1))],
            &[(0, NEVER, set(1)), (1, 2, get(0))],
            &[(0, NEVER, set(1)), (1, 2, set(2)), (3, 4, get(2)), (5, 6, get(1))],
            &[(0, 1, add(5)), (2, 5, add(7)), (3, 4, DELETE), (6, 7, get(0))],
            &[(0, 1, set(1)), (2, 5, DELETE), (2, 5, deleted), (3, 6, DELETE), (3, 6, deleted)],
        ];
        for case in cases {
            assert_eq!(check(&history(case)), Answer::Linearizable, "{case:?}");
        }
    }

    #[test]
    fn bad_histories_fail() {
        let member = |slot| Action::Write(Write::Put { slot, value: 1 });
        let cases: [(&str, &[_]); 9] = [
            ("a lost write", &[(0, 1, set(1)), (2, 3, get(0))]),
            ("a stale read", &[(0, 1, set(1)), (2, 3, set(2)), (4, 5, get(1))]),
            ("new, then old", &[(0, 9, set(1)), (1, 2, get(1)), (3, 4, get(0))]),
            ("a read of the future", &[(0, 1, get(1)), (2, NEVER, set(1))]),
            ("an add counted twice", &[(0, NEVER, add(5)), (1, 2, get(10))]),
            ("an add that outlives DEL", &[(0, 1, add(5)), (2, 3, DELETE), (4, 5, get(5))]),
            ("a count of nothing", &[(0, 1, DELETE), (0, 1, Action::Count(Write::Delete))]),
            (
                "an unknown write applied twice",
                &[(0, NEVER, set(1)), (1, 2, get(1)), (3, 4, set(2)), (5, 6, get(1))],
            ),
            (
                "incomparable sets",
                &[
                    (0, 9, member(0)),
                    (0, 9, member(1)),
                    (1, 8, Action::Read([1, 0, 0])),
                    (1, 8, Action::Read([0, 1, 0])),
                ],
            ),
        ];
        for (name, case) in cases {
            assert_eq!(check(&history(case)), Answer::Violation, "{name}");
        }
    }

    #[test]
    fn generated_histories_of_every_type_pass() {
        for (seed, data_type) in (0..100).zip(DataType::ALL.into_iter().cycle()) {
            assert_eq!(check(&linearizable(data_type, 150, seed)), Answer::Linearizable, "{seed}");
        }
    }

    #[test]
    fn a_search_that_runs_out_of_steps_is_unknown() {
        let mut entries: Vec<_> = (1..40).map(|n| (0, NEVER, add(2 * n))).collect();
        entries.push((1, 2, get(1)));
        assert_eq!(check_within(&history(&entries), 10_000), Answer::Unknown);
    }
}
