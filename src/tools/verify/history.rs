//! What clients did to one key, in terms that fit every data type.

use std::time::Duration;

/// How many members a set, or fields a hash, is given.
pub const SLOTS: usize = 3;

/// A key's contents, with 0 for absent. A string or a counter uses the first slot only.
pub type Value = [u64; SLOTS];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DataType {
    String,
    Counter,
    Set,
    Hash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// Sets a string, member or field, or with the value 0 removes the member or field.
    Put {
        slot: usize,
        value: u64,
    },
    /// Always positive, so that a counter exists exactly when it is not 0.
    Add(u64),
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Write(Write),
    Read(Value),
    /// The separate read from which this write replied 1: what it adds was absent, or what it
    /// removes was present.
    Count(Write),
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
    /// The value afterwards, or `None` if a key that holds `value` could not give this reply.
    pub fn apply(self, mut value: Value) -> Option<Value> {
        match self {
            Self::Write(Write::Put { slot, value: new }) => value[slot] = new,
            Self::Write(Write::Add(delta)) => value[0] += delta,
            Self::Write(Write::Delete) => value = Value::default(),
            Self::Read(seen) => return (seen == value).then_some(value),
            Self::Count(write) => {
                let changes_presence = match write {
                    Write::Put { slot, value: new } => (value[slot] == 0) != (new == 0),
                    Write::Add(_) => value[0] == 0,
                    Write::Delete => value != Value::default(),
                };
                return changes_presence.then_some(value);
            }
        }
        Some(value)
    }
}

impl Operation {
    pub fn write(&self) -> Option<Write> {
        match self.action {
            Action::Write(write) => Some(write),
            Action::Read(_) | Action::Count(_) => None,
        }
    }

    pub fn precedes(&self, other: &Self) -> bool {
        self.returned.is_some_and(|returned| returned < other.called)
    }
}

#[cfg(test)]
pub mod examples {
    use super::*;

    pub fn set(value: u64) -> Action {
        Action::Write(Write::Put { slot: 0, value })
    }

    pub fn add(delta: u64) -> Action {
        Action::Write(Write::Add(delta))
    }

    pub fn get(value: u64) -> Action {
        Action::Read([value, 0, 0])
    }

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
        let mut value = Value::default();
        let mut entries = Vec::new();
        for instant in (100..).step_by(10).take(length as usize) {
            let (called, returned) = (instant - rng.u64(..25), instant + rng.u64(..25));
            if rng.bool() {
                entries.push((called, returned, Action::Read(value)));
                continue;
            }
            let write = data_type.random_write(instant, &mut rng);
            let unknown = rng.u8(..25) == 0;
            entries.push((called, if unknown { NEVER } else { returned }, Action::Write(write)));
            if !unknown && Action::Count(write).apply(value).is_some() && data_type.counts(write) {
                entries.push((called, returned, Action::Count(write)));
            }
            if !unknown || rng.bool() {
                value = Action::Write(write).apply(value).unwrap();
            }
        }
        history(&entries)
    }
}
