//! A pair of keys on one server, as a model for the linearizability checker.
//!
//! A *step* is a command or a transaction, and takes effect at one moment. The steps of one pipeline
//! on one key form a *lane*, and keep their order. Replies do not always show whether a key had
//! expired or what SPOP took, so a state holds every *case* that is still possible.

use std::cell::Cell;

use larsm::internals::lattice::CommandId;
use larsm::internals::tools::client::Reply;

use crate::clocks::{Moment, Window};
use crate::meaning::{Deed, Key, Op, Query, Text};
use crate::values::{Pair, Value, outcomes};

thread_local! {
    /// Steps that the checker may still try. A timeout would depend on the machine.
    pub static BUDGET: Cell<u64> = const { Cell::new(0) };
}

/// Each with its reply, if that is known.
pub type Ops = Vec<(Op, Option<Reply>)>;

#[derive(Clone, Debug)]
pub enum Action {
    Run(Ops),
    Watch(Key),
    /// A transaction that ran only if the key was as when the pipeline watched it.
    RunIfUnchanged {
        key: Key,
        ops: Ops,
        has_run: bool,
    },
    /// What is left of the lane never happened.
    Abandon,
}

#[derive(Clone, Copy, Debug)]
pub struct Position {
    pub key: Key,
    pub lane: u32,
    /// How many of the lane's steps come first, and how many it has.
    pub after: u8,
    pub length: u8,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub action: Action,
    pub window: Window,
    pub positions: Vec<Position>,
    /// Present if it got no answer, or was ordered. It only guides the guess at an order.
    pub fate: Option<Fate>,
}

/// These sort about as their batches were applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fate {
    pub applied: Moment,
    pub stretch: usize,
    pub is_ordered: bool,
    pub id: CommandId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Lane {
    id: u32,
    done: u8,
    is_abandoned: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Case {
    pair: Pair,
    /// What each pipeline saw at its WATCH, by the moment of its call.
    watched: Vec<(i64, Value)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct State {
    cases: Vec<Case>,
    /// Those under way, in order of id.
    lanes: Vec<Lane>,
}

impl Default for State {
    fn default() -> Self {
        Self { cases: vec![Case::default()], lanes: Vec::new() }
    }
}

impl Step {
    pub fn ops(&self) -> &[(Op, Option<Reply>)] {
        match &self.action {
            Action::Run(ops) | Action::RunIfUnchanged { ops, .. } => ops,
            Action::Watch(_) | Action::Abandon => &[],
        }
    }

    /// The strings that it read whole, unless it may have written them itself.
    pub fn strings_read(&self) -> impl Iterator<Item = Text> {
        let reads = self.ops().iter().take_while(|(op, _)| !op.writes());
        let whole =
            reads.filter(|(op, _)| matches!(op.deed, Deed::Read(Query::Get | Query::GetIfString)));
        whole.filter_map(|(_, reply)| reply.as_ref()?.as_str().map(Text::parse))
    }

    fn cases_after(&self, case: &Case, is_abandoned: bool) -> Vec<Case> {
        let (window, mut watched) = (&self.window, case.watched.clone());
        let with = |pairs: Vec<Pair>, watched: &Vec<_>| -> Vec<_> {
            pairs.into_iter().map(|pair| Case { pair, watched: watched.clone() }).collect()
        };
        let fates = |key: Key| {
            case.pair[key.side()].fates(window).map(move |value| {
                let mut pair = case.pair;
                pair[key.side()] = value;
                (pair, value)
            })
        };
        match &self.action {
            Action::Run(ops) if !is_abandoned => with(run(case.pair, ops, window), &watched),
            Action::Run(_) | Action::Abandon => vec![case.clone()],
            Action::Watch(key) => {
                let at = watched.partition_point(|it| it.0 < window.call);
                let saw = |(pair, value)| {
                    let watched =
                        [&watched[..at], &[(window.call, value)], &watched[at..]].concat();
                    Case { pair, watched }
                };
                fates(*key).map(saw).collect()
            }
            Action::RunIfUnchanged { key, ops, has_run } => {
                let saw = watched.extract_if(.., |it| it.0 == window.call).next().map(|it| it.1);
                let unchanged =
                    fates(*key).filter(|&(_, value)| Some(value) == saw && !is_abandoned);
                let ran = unchanged.flat_map(|(pair, _)| run(pair, ops, window));
                with(ran.chain((!has_run).then_some(case.pair)).collect(), &watched)
            }
        }
    }
}

fn run(pair: Pair, ops: &Ops, window: &Window) -> Vec<Pair> {
    ops.iter().fold(vec![pair], |before, (op, reply)| {
        let (key, other, mut after) = (op.key.side(), op.other.side(), Vec::new());
        for old in before {
            let (others, count) = (old[other].fates(window), after.len());
            for (own, beside) in
                old[key].fates(window).flat_map(|own| others.clone().map(move |it| (own, it)))
            {
                let mut pair = old;
                (pair[key], pair[other]) = (own, beside);
                if key != other || own == beside {
                    outcomes(pair, op, reply.as_ref(), window, &mut after);
                }
                // A read that fits without an expiry leaves that to a later step.
                if !op.writes() && pair == old && after.len() > count {
                    break;
                }
            }
            // An error that it gets either way has shown nobody that a key had expired.
            if after.len() > count && reply.as_ref().is_some_and(|it| it.error_code().is_some()) {
                outcomes(old, op, reply.as_ref(), window, &mut after);
            }
        }
        after
    })
}

impl State {
    fn lane(&self, id: u32) -> Lane {
        self.lanes.iter().copied().find(|it| it.id == id).unwrap_or(Lane { id, ..Lane::default() })
    }

    /// The strings that the keys may hold.
    pub fn strings(&self) -> impl Iterator<Item = Text> {
        self.cases.iter().flat_map(|it| it.pair).filter_map(|it| it.string().unwrap_or(None))
    }

    fn is_abandoned(&self, step: &Step) -> bool {
        step.positions.iter().any(|it| self.lane(it.lane).is_abandoned)
    }

    /// As `after`, for a step that nothing could gain from putting off.
    pub fn after_harmless(&self, step: &Step) -> Option<Self> {
        let is_inert =
            |(op, reply): &(Op, Option<Reply>)| reply.as_ref().is_some_and(|it| op.is_inert(it));
        let may_be = match &step.action {
            Action::Run(ops) => self.is_abandoned(step) || ops.iter().all(is_inert),
            _ => false,
        };
        may_be.then(|| self.after(step))?.filter(|it| it.cases == self.cases)
    }

    pub fn after(&self, step @ Step { action, positions, .. }: &Step) -> Option<Self> {
        if positions.iter().any(|it| self.lane(it.lane).done < it.after) {
            return None;
        }
        let is_abandoned = self.is_abandoned(step);
        let mut cases: Vec<_> =
            self.cases.iter().flat_map(|it| step.cases_after(it, is_abandoned)).collect();
        cases.first()?;
        cases.sort_unstable();
        cases.dedup();
        let mut lanes = self.lanes.clone();
        for position in positions {
            let mut lane = self.lane(position.lane);
            if matches!(action, Action::Abandon) {
                lane.is_abandoned = true
            } else {
                lane.done += 1
            }
            lanes.retain(|it| it.id != lane.id);
            if lane.done + u8::from(lane.is_abandoned) < position.length {
                lanes.insert(lanes.partition_point(|it| it.id < lane.id), lane);
            }
        }
        Some(Self { cases, lanes })
    }
}

#[derive(Clone)]
pub struct KeyPair;

impl porcupine_rs::Model for KeyPair {
    type State = State;
    type Op = std::sync::Arc<Step>;
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, step: &Self::Op) -> (bool, State) {
        BUDGET.set(BUDGET.get().saturating_sub(1));
        match state.after(step) {
            Some(next) if BUDGET.get() > 0 => (true, next),
            _ => (false, State::default()),
        }
    }
}

#[test]
fn a_key_that_is_due_outlasts_a_clock_set_back_only_if_no_reply_has_shown_it_gone() {
    use larsm::internals::redis::commands::Expiry;
    let at = |ms| Window { fastest_ms: ms, slowest_ms: ms, majority_ms: ms, ..Window::open(0) };
    let set = |key, expiry| (Op::set(Key(key), Text::parse("1"), expiry), None);
    let start =
        run(Pair::default(), &vec![set(0, Expiry::AtMs(10)), set(1, Expiry::Never)], &at(0));
    let get = |reply| vec![(Op::read(Key(0), Query::Get), Some(reply))];
    let lives_after = |late: Ops| {
        let pairs = run(start[0], &late, &at(20));
        assert!(!pairs.is_empty());
        pairs.into_iter().any(|it| !run(it, &get(Reply::bulk("1")), &at(5)).is_empty())
    };
    let wrong_type = Some(Reply::Error("WRONGTYPE".into()));
    let on_the_other = Op { other: Key(0), ..Op::read(Key(1), Query::CountShared) };
    assert!(lives_after(vec![(on_the_other, wrong_type.clone())]));
    assert!(!lives_after(get(Reply::Null)));
    let on_itself = (Op::read(Key(0), Query::Counter), wrong_type);
    assert!(run(start[0], &vec![on_itself], &at(20)).is_empty());
}
