//! Whether one key's history is linearizable, by porcupine's search.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::history::{Action, Operation};
use super::model::State;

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
    type State = State;
    type Op = (Action, Arc<AtomicI64>);
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, (action, steps_left): &Self::Op) -> (bool, State) {
        // Refusing every step unwinds the search at once.
        let next = action.apply(*state).filter(|_| steps_left.load(Relaxed) > 0);
        steps_left.fetch_sub(1, Relaxed);
        (next.is_some(), next.unwrap_or(*state))
    }
}

#[cfg(test)]
mod tests {
    use super::super::history::examples::*;
    use super::super::mix::DataType;
    use super::super::model::{Ttl, When, Write};
    use super::*;

    fn lock(value: u64, ttl: Ttl) -> Write {
        Write::Set { slot: 0, value, when: When::Absent, ttl }
    }

    /// The entries are linearizable with `right` in the last place, and not with `wrong`.
    #[track_caller]
    fn assert_only(entries: &[(u64, u64, Action)], at: (u64, u64), right: Action, wrong: Action) {
        let with = |last| check(&history(&[entries, &[(at.0, at.1, last)]].concat()));
        assert_eq!((with(right), with(wrong)), (Answer::Linearizable, Answer::Violation));
    }

    #[test]
    fn a_race_has_one_winner() {
        let member = Write::Put { slot: 0, value: 1 };
        for (before, write) in [
            (DELETE, lock(1, Ttl::None)),
            (DELETE, member),
            (set(1), Write::Delete),
            (set(1), Write::Take),
            (set(1), Write::Pop { slot: 0 }),
            (set(1), Write::Rename { slot: 0 }),
            (set(1), Write::Expire(Ttl::Long)),
            (set(1), Write::CompareAndSet { slot: 0, seen: 1, value: 2 }),
        ] {
            let first = [(0, 1, before), (2, 5, told(write, 1))];
            assert_only(&first, (3, 6), told(write, 0), told(write, 1));
            let first = [(0, 1, before), (2, 5, told(write, 0))];
            assert_only(&first, (3, 6), told(write, 1), told(write, 0));
        }
    }

    #[test]
    fn no_increment_is_lost_or_repeated() {
        assert_only(&[(0, 5, told(INCR, 1))], (1, 4), told(INCR, 2), told(INCR, 1));
        assert_only(&[(0, 5, set(7)), (1, 4, told(INCR, 8))], (6, 7), get(8), get(7));
        assert_only(&[(0, 5, set(7)), (1, 4, told(INCR, 1))], (6, 7), get(7), get(1));
        assert_only(&[(0, NEVER, Action::Write(INCR))], (1, 2), get(1), get(2));
        assert_only(&[(0, 1, set(7)), (2, 3, told(Write::Append(4), 2))], (4, 5), get(74), get(7));
    }

    #[test]
    fn no_transaction_is_torn() {
        let (read, transact) = (Action::Read, Write::Transact { slot: 0, number: 5 });
        let done = (0, 9, Action::Answered(transact, [5, 0, 0]));
        assert_only(&[done], (1, 2), read([5, 5, 0]), read([5, 0, 0]));
        let unknown = (0, NEVER, Action::Write(transact));
        assert_only(&[unknown], (1, 2), read([0, 0, 0]), read([0, 5, 0]));
        let each = (0, 9, Action::Write(Write::SetEach(1)));
        assert_only(&[each], (1, 2), read([1, 1, 1]), read([1, 1, 0]));
        let answered = |told| Action::Answered(transact, told);
        assert_only(&[each], (1, 2), answered([6, 1, 1]), answered([6, 1, 0]));
        assert_only(&[each], (1, 2), told(Write::DeleteEach, 3), told(Write::DeleteEach, 2));
        let renamed = [(0, 1, set(4)), (2, 9, told(Write::Rename { slot: 0 }, 1))];
        assert_only(&renamed, (3, 4), read([0, 4, 0]), read([4, 4, 0]));
    }

    #[test]
    fn only_a_short_ttl_ends_and_it_ends_for_all() {
        let leased = (0, 1, told(lock(1, Ttl::Short), 1));
        assert_only(&[leased, (2, 3, get(0))], (4, 5), get(0), get(1));
        assert_only(&[leased, (2, 3, set(2))], (4, 5), get(2), get(0));
        assert_only(&[leased, (2, 3, told(Write::Expire(Ttl::None), 1))], (4, 5), get(1), get(0));
        let kept = [(0, 1, told(lock(1, Ttl::Long), 1)), (2, 3, told(INCR, 2))];
        let persisted = |count| told(Write::Expire(Ttl::None), count);
        assert_only(&kept, (4, 5), persisted(1), persisted(0));
        assert_only(&kept, (4, 5), get(2), get(0));
    }

    #[test]
    fn good_histories_pass() {
        let deleted = |count| told(Write::Delete, count);
        let cases: [&[_]; 11] = [
            &[(0, 9, set(1)), (1, 2, get(0)), (3, 4, get(1))],
            &[(0, 5, set(1)), (1, 4, set(2)), (6, 7, get(1))],
            &[(0, NEVER, set(1)), (1, 2, get(0))],
            &[(0, NEVER, set(1)), (1, 2, set(2)), (3, 4, get(2)), (5, 6, get(1))],
            &[(0, 1, add(5)), (2, 5, add(7)), (3, 4, DELETE), (6, 7, get(0))],
            &[(0, 1, set(1)), (2, 5, deleted(0)), (3, 6, deleted(1))],
            &[(0, 5, told(INCR, 2)), (1, 4, told(INCR, 1)), (6, 7, get(2))],
            &[(0, NEVER, Action::Write(INCR)), (1, 2, told(INCR, 1)), (3, 4, told(INCR, 3))],
            &[(0, 9, set(7)), (1, 2, told(INCR, 1)), (10, 11, get(7))],
            &[(0, 1, told(lock(1, Ttl::Short), 1)), (2, 3, told(lock(2, Ttl::Short), 1))],
            &[
                (0, 1, told(lock(1, Ttl::Short), 1)),
                (2, NEVER, Action::Write(lock(2, Ttl::Short))),
                (3, 4, get(1)),
                (5, 6, get(2)),
            ],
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
            ("a count of nothing", &[(0, 1, told(Write::Delete, 1))]),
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
        for (seed, data_type) in (0..350).zip(DataType::ALL.into_iter().cycle()) {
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
