//! Three replicas, what may happen to them, and what must hold.

use std::sync::Mutex;

use larsm::internals::base::rules::Rule;
use stateright::{Model, Property};

use super::node::{BallotId, Input, NodeId, Nodes, Writes};

pub const MAX_SEQUENCES: u8 = 4;
pub const MAX_LATE: u8 = 2;

/// Any two sets that were ever learned, by anyone, are ordered by inclusion.
pub const COMPARABILITY: &str = "comparability";
/// Only commands that were written are learned.
pub const VALIDITY: &str = "validity";
/// A set includes all that were learned in earlier sequences, and shrinks only in a crash.
pub const STABILITY: &str = "stability";
/// A read sees whatever anyone had learned when it began, so every write that had finished.
pub const FRESH_READS: &str = "fresh reads";

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// Each at a replica of its own.
    pub writes: u8,
    /// Nobody proposes after this many.
    pub sequences: u8,
    /// Set aside at any one time.
    pub late_ballots: u8,
    /// Under way at any one time: none or one, at any replica.
    pub reads: u8,
    pub crashes: u8,
    pub has_disk: bool,
    /// How many replicas can do other things between the start and the end of a sync.
    pub slow_disks: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Read {
    NotBegun,
    Waiting { at: u8, must_see: Writes },
    Over { was_stale: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct State {
    nodes: [NodeId; 3],
    /// Each with its sender.
    late: [Option<(u8, BallotId)>; MAX_LATE as usize],
    written: Writes,
    crashes: u8,
    read: Read,
    /// For each sequence number, the sets held as learned in it: bit `n` stands for `Writes` of `n`.
    learned: [u16; MAX_SEQUENCES as usize + 1],
    has_shrunk: bool,
}

impl State {
    /// Every set that was ever learned, with the sequence number in which it was held.
    fn history(&self) -> impl Iterator<Item = (usize, Writes)> + Clone {
        self.learned.into_iter().enumerate().flat_map(|(seq, sets)| {
            let rest = std::iter::successors(Some(sets), |sets| Some(sets & sets.wrapping_sub(1)));
            rest.take_while(|&sets| sets != 0).map(move |sets| (seq, sets.trailing_zeros() as u8))
        })
    }

    fn ever_learned(&self) -> Writes {
        self.history().fold(0, |all, (_, set)| all | set)
    }

    fn all_pairs(&self, holds: impl Fn((usize, Writes), (usize, Writes)) -> bool) -> bool {
        self.history().all(|a| self.history().all(|b| holds(a, b)))
    }
}

fn is_within(inner: Writes, outer: Writes) -> bool {
    inner & !outer == 0
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    At(u8, Input),
    Tell { from: u8, to: u8 },
    TellWithoutAsking { from: u8, to: u8 },
    SetAside { from: u8, slot: u8 },
    TellLate { slot: u8, to: u8 },
    ForgetRead,
}

pub struct System {
    bounds: Bounds,
    nodes: Mutex<Nodes>,
}

impl System {
    pub fn new(bounds: Bounds, without: Option<Rule>) -> Self {
        Self { bounds, nodes: Mutex::new(Nodes::new(bounds.has_disk, without)) }
    }
}

impl Model for System {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let mut nodes = self.nodes.lock().unwrap();
        vec![State {
            nodes: [0, 1, 2].map(|me| nodes.start(me)),
            late: Default::default(),
            written: 0,
            crashes: 0,
            read: Read::NotBegun,
            learned: [1, 0, 0, 0, 0],
            has_shrunk: false,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let (nodes, bounds) = (self.nodes.lock().unwrap(), self.bounds);
        if matches!(state.read, Read::Over { .. }) {
            return actions.push(Action::ForgetRead);
        }
        let ever_learned = state.ever_learned();
        for (at, id) in (0..).zip(state.nodes) {
            let node = nodes.outside(id);
            let may_propose = node.seq < bounds.sequences && !node.is_proposing;
            // Only a replica that lags could give a stale answer.
            let may_read = state.read == Read::NotBegun && node.learned != ever_learned;
            let inputs = [
                (Input::Write, may_propose && at < bounds.writes && state.written & 1 << at == 0),
                (Input::Agree, may_propose && node.wants_agreement),
                (Input::BeginSync, node.needs_sync && !node.is_syncing),
                (Input::EndSync, node.is_syncing),
                (Input::Restart, state.crashes < bounds.crashes),
                (Input::StartBarrier, may_read && bounds.reads > 0),
            ];
            actions.extend(inputs.iter().filter(|it| it.1).map(|it| Action::At(at, it.0)));
            for peer in (0..3).filter(|&peer| peer != at) {
                actions.push(Action::Tell { from: peer, to: at });
                actions.push(Action::TellWithoutAsking { from: peer, to: at });
                // An answer that came later would only find more learned.
                if node.is_asking {
                    actions.push(Action::At(at, Input::Answer(state.nodes[usize::from(peer)])));
                }
            }
            for (slot, late) in (0..bounds.late_ballots).zip(state.late) {
                actions.push(Action::SetAside { from: at, slot });
                if let Some((_, ballot)) = late.filter(|&(from, _)| from != at) {
                    actions.push(Action::TellLate { slot, to: at });
                    actions.extend(
                        node.is_asking.then_some(Action::At(at, Input::AnswerEarlier(ballot))),
                    );
                }
            }
        }
    }

    fn next_state(&self, before: &State, action: Action) -> Option<State> {
        let (mut nodes, mut state) = (self.nodes.lock().unwrap(), *before);
        let ballot_of = |from: u8| nodes.outside(before.nodes[usize::from(from)]).ballot;
        let (at, input) = match action {
            Action::At(at, input) => (at, input),
            Action::Tell { from, to } => (to, Input::Hear(ballot_of(from))),
            Action::TellWithoutAsking { from, to } => {
                (to, Input::Hear(nodes.outside(before.nodes[usize::from(from)]).telling))
            }
            Action::TellLate { slot, to } => (to, Input::Hear(state.late[usize::from(slot)]?.1)),
            Action::ForgetRead => return Some(State { read: Read::NotBegun, ..state }),
            Action::SetAside { from, slot } => {
                state.late[usize::from(slot)] = Some((from, ballot_of(from)));
                state.late[..self.bounds.late_ballots.into()].sort_unstable();
                return Some(state);
            }
        };
        let old = before.nodes[usize::from(at)];
        let mut new = nodes.step(old, input);
        if input == Input::BeginSync && at >= self.bounds.slow_disks {
            new = nodes.step(new, Input::EndSync);
        }
        if new == old {
            return None;
        }
        let node = nodes.outside(new);
        match input {
            Input::Write => state.written |= 1 << at,
            Input::StartBarrier => {
                state.read = Read::Waiting { at, must_see: state.ever_learned() }
            }
            Input::Restart => state.crashes += 1,
            _ => {}
        }
        let crashed = state.crashes > before.crashes;
        state.has_shrunk |= !crashed && !is_within(nodes.outside(old).learned, node.learned);
        state.learned[usize::from(node.seq)] |= 1 << node.learned;
        if let Read::Waiting { at: reader, must_see } = state.read
            && reader == at
            && (crashed || node.has_passed)
        {
            state.read = Read::Over { was_stale: !crashed && !is_within(must_see, node.learned) };
            new = nodes.step(new, Input::DropBarrier);
        }
        state.nodes[usize::from(at)] = new;
        if self.bounds.has_disk && state.crashes == self.bounds.crashes {
            state.nodes = state.nodes.map(|id| nodes.step(id, Input::DropDisk));
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(COMPARABILITY, |_, state: &State| {
                state.all_pairs(|(_, a), (_, b)| is_within(a, b) || is_within(b, a))
            }),
            Property::always(VALIDITY, |_, state: &State| {
                is_within(state.ever_learned(), state.written)
            }),
            Property::always(STABILITY, |_, state: &State| {
                !state.has_shrunk && state.all_pairs(|a, b| a.0 >= b.0 || is_within(a.1, b.1))
            }),
            Property::always(FRESH_READS, |_, state: &State| {
                state.read != Read::Over { was_stale: true }
            }),
            // Without this, a model in which nothing can happen would pass.
            Property::sometimes("everything finishes", |system: &Self, state: &State| {
                state.ever_learned().count_ones() == u32::from(system.bounds.writes)
                    && state.crashes == system.bounds.crashes
                    && matches!(state.read, Read::Over { .. }) == (system.bounds.reads > 0)
            }),
        ]
    }
}
