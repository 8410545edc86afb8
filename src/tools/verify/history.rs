//! What clients did to one key, or to the keys of one transaction, and what they were told.

use std::time::Duration;

use super::mix::DataType;
use super::model::{State, Told, Ttl, Value, When, Write};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A write whose reply tells nothing, or is not known.
    Write(Write),
    Answered(Write, Told),
    Read(Value),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    pub client: usize,
    pub action: Action,
    /// Since the start of the run.
    pub called: Duration,
    /// `None` for a write whose outcome is unknown: it takes effect at any later time, or never.
    pub returned: Option<Duration>,
}

pub struct History {
    pub key: String,
    pub data_type: DataType,
    pub operations: Vec<Operation>,
}

impl Action {
    /// The state afterwards, or `None` if a key in this state could not give this reply.
    pub fn apply(self, state: State) -> Option<State> {
        let expired = (state.ttl == Ttl::Short).then(State::default);
        match self {
            // That it found the key still there is the same as that it never happened.
            Self::Write(Write::Set { when: When::Absent, .. }) => {
                self.apply_exactly(expired.unwrap_or(state))
            }
            // A key expires only once a reply shows it, since it cannot come back.
            _ => self.apply_exactly(state).or_else(|| self.apply_exactly(expired?)),
        }
    }

    fn apply_exactly(self, state: State) -> Option<State> {
        match self {
            Self::Write(write) => Some(write.apply(state).0),
            Self::Answered(write, told) => {
                let (after, due) = write.apply(state);
                (told == due).then_some(after)
            }
            Self::Read(seen) => (seen == state.value).then_some(state),
        }
    }
}

impl Operation {
    /// The write, unless its reply shows that it changed nothing.
    pub fn write(&self) -> Option<Write> {
        match self.action {
            Action::Write(write) => Some(write),
            Action::Answered(write, told) => (!write.did_nothing(told)).then_some(write),
            Action::Read(_) => None,
        }
    }

    /// Whether its reply says something of the key.
    pub fn observes(&self) -> bool {
        !matches!(self.action, Action::Write(_))
    }

    pub fn precedes(&self, other: &Self) -> bool {
        self.returned.is_some_and(|returned| returned < other.called)
    }
}

#[cfg(test)]
pub mod examples {
    use super::super::model::SLOTS;
    use super::*;

    pub fn set(value: u64) -> Action {
        Action::Write(Write::plain_set(0, value))
    }

    pub fn add(delta: u64) -> Action {
        Action::Write(Write::Add(delta))
    }

    pub fn get(value: u64) -> Action {
        Action::Read([value, 0, 0])
    }

    pub fn told(write: Write, number: u64) -> Action {
        Action::Answered(write, [number, 0, 0])
    }

    pub const INCR: Write = Write::Increment { slot: 0, delta: 1 };
    pub const DELETE: Action = Action::Write(Write::Delete);
    pub const NEVER: u64 = u64::MAX;

    /// Each entry is a client of its own: the call time, the return time or `NEVER`, the action.
    pub fn history(entries: &[(u64, u64, Action)]) -> Vec<Operation> {
        let operation = |(client, &(called, returned, action))| Operation {
            client,
            action,
            called: Duration::from_millis(called),
            returned: (returned != NEVER).then(|| Duration::from_millis(returned)),
        };
        entries.iter().enumerate().map(operation).collect()
    }

    /// Overlapping operations, each of which took effect at one instant within its interval.
    pub fn linearizable(data_type: DataType, length: u64, seed: u64) -> Vec<Operation> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut state = State::default();
        let mut entries = Vec::new();
        for turn in 1..=length {
            let instant = 100 + 10 * turn;
            let (called, returned) = (instant - rng.u64(..25), instant + rng.u64(..25));
            if state.ttl == Ttl::Short && rng.u8(..4) == 0 {
                state = State::default();
            }
            if rng.bool() {
                entries.push((called, returned, Action::Read(state.value)));
                continue;
            }
            let write = match data_type.random_write(turn, &mut rng) {
                Write::Pop { .. } => {
                    let present = (0..SLOTS).find(|&slot| state.value[slot] != 0);
                    Write::Pop { slot: present.unwrap_or(0) }
                }
                Write::CompareAndSet { slot, value, .. } => {
                    Write::CompareAndSet { slot, seen: state.value[slot], value }
                }
                write => write,
            };
            let (after, told) = write.apply(state);
            let unknown = rng.u8(..25) == 0;
            entries.push(match write {
                _ if unknown => (called, NEVER, Action::Write(write)),
                _ if write.tells_nothing() => (called, returned, Action::Write(write)),
                _ => (called, returned, Action::Answered(write, told)),
            });
            if !unknown || rng.bool() {
                state = after;
            }
        }
        history(&entries)
    }
}
