//! Registers and counters whose updates all commute, and whose tombstones go at the horizon.

use std::collections::BTreeMap;

use larsm::{Effects, Snapshot, Stamp, StateMachine, Upkeep};

use crate::targets::cluster::Worded;

/// A counter is a register that holds a number. A tombstone has no value.
#[derive(Clone, Default)]
pub struct Registers {
    entries: BTreeMap<String, (Stamp, Option<String>)>,
    horizon: Stamp,
}

pub struct Call {
    /// The name, the key and any value, with spaces between.
    words: String,
    reply: String,
}

impl Worded for Registers {
    fn empty() -> Self {
        Self::default()
    }

    fn update(name: &str, args: &str) -> Call {
        Call { words: format!("{name} {args}"), reply: String::new() }
    }

    fn reply(call: Call) -> String {
        call.reply
    }
}

fn stamped(stamp: Stamp, words: &str) -> Vec<u8> {
    [&stamp.to_bytes(), words.as_bytes()].concat()
}

fn unstamped(bytes: &[u8]) -> (Stamp, Vec<&str>) {
    let (stamp, words) = bytes.split_first_chunk().unwrap();
    (Stamp::from_bytes(*stamp), str::from_utf8(words).unwrap().split_whitespace().collect())
}

impl StateMachine for Registers {
    type Update = Call;
    type Query = ();
    type Answer = ();

    fn prepare(&self, call: &mut Call, effects: &mut Effects<'_>) {
        let words = Vec::from_iter(call.words.split(' '));
        let (stamp, value) = self.entries.get(words[1]).cloned().unwrap_or_default();
        if !words[0].ends_with("get") {
            // It names the latest write that it has seen, for the sake of an add.
            effects.push(&stamped(stamp.max(self.horizon), &call.words));
        }
        call.reply = match words[0] {
            "get" => value.unwrap_or("nil".to_owned()),
            "counter.get" => value.unwrap_or("0".to_owned()),
            "del" => u8::from(value.is_some()).to_string(),
            _ => "OK".to_owned(),
        };
    }

    fn apply(&mut self, effect: &[u8], stamp: Stamp) {
        let (seen, words) = unstamped(effect);
        let (written, value) = self.entries.entry(words[1].to_owned()).or_default();
        if words[0] == "counter.add" && seen >= *written {
            let numbers = value.as_deref().into_iter().chain([words[2]]);
            *value = Some(numbers.map(|it| it.parse::<i64>().unwrap()).sum::<i64>().to_string());
        } else if words[0] != "counter.add" && stamp > *written {
            (*written, *value) = (stamp, words.get(2).map(|&it| it.to_owned()));
        }
    }

    fn query(&self, (): &()) {}

    fn snapshot(&self) -> Snapshot {
        Box::new(self.entries.clone().into_iter().map(|(key, (stamp, value))| {
            stamped(stamp, &format!("{key} {}", value.unwrap_or_default()))
        }))
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let (stamp, words) = unstamped(chunk);
        self.entries.insert(words[0].to_owned(), (stamp, words.get(1).map(|&it| it.to_owned())));
        Ok(())
    }

    fn upkeep(&mut self, upkeep: &mut Upkeep<Call>) {
        self.horizon = self.horizon.max(upkeep.horizon());
        self.entries.retain(|_, (stamp, value)| value.is_some() || *stamp > self.horizon);
        if self.entries.values().any(|(_, value)| value.is_none()) {
            upkeep.advance_horizon();
        }
    }
}
