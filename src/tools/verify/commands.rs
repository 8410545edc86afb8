//! The Redis commands behind each action, and what their replies mean.

use super::history::{Action, DataType, SLOTS, Value, Write};
use crate::tools::client::Reply;

const NAMES: [&str; SLOTS] = ["a", "b", "c"];
/// Stands for contents that no client wrote, so that the checker rejects the read.
const GARBAGE: Value = [u64::MAX; SLOTS];

impl DataType {
    pub const ALL: [Self; 4] = [Self::String, Self::Counter, Self::Set, Self::Hash];

    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Counter => "counter",
            Self::Set => "set",
            Self::Hash => "hash",
        }
    }

    /// `unique` is positive and new to the key, so that a read names the write that it saw.
    pub fn random_write(self, unique: u64, rng: &mut fastrand::Rng) -> Write {
        let slot = rng.usize(..SLOTS);
        match (self, rng.u8(..10)) {
            (_, 0..2) => Write::Delete,
            (Self::String, _) => Write::Put { slot: 0, value: unique },
            (Self::Counter, _) => Write::Add(rng.u64(1..1000)),
            (Self::Set | Self::Hash, 2..4) => Write::Put { slot, value: 0 },
            (Self::Set, _) => Write::Put { slot, value: 1 },
            (Self::Hash, _) => Write::Put { slot, value: unique },
        }
    }

    /// Whether the write replies with a count, rather than `OK`.
    pub fn counts(self, write: Write) -> bool {
        write == Write::Delete || matches!(self, Self::Set | Self::Hash)
    }

    pub fn write_command(self, key: &str, write: Write) -> Vec<String> {
        let (name, slot, number) = match (self, write) {
            (_, Write::Delete) => ("DEL", None, None),
            (_, Write::Add(delta)) => ("COUNTER.ADD", None, Some(delta)),
            (Self::Set, Write::Put { slot, value: 0 }) => ("SREM", Some(slot), None),
            (Self::Set, Write::Put { slot, .. }) => ("SADD", Some(slot), None),
            (Self::Hash, Write::Put { slot, value: 0 }) => ("HDEL", Some(slot), None),
            (Self::Hash, Write::Put { slot, value }) => ("HSET", Some(slot), Some(value)),
            (_, Write::Put { value, .. }) => ("SET", None, Some(value)),
        };
        let words = [name, key].into_iter().chain(slot.map(|slot| NAMES[slot]));
        words.map(str::to_owned).chain(number.map(|number| number.to_string())).collect()
    }

    pub fn read_command(self, key: &str) -> [&str; 2] {
        let name = match self {
            Self::String => "GET",
            Self::Counter => "COUNTER.GET",
            Self::Set => "SMEMBERS",
            Self::Hash => "HGETALL",
        };
        [name, key]
    }

    /// The contents that a reply to [`read_command`](Self::read_command) shows.
    pub fn decode(self, reply: &Reply) -> Value {
        self.try_decode(reply).unwrap_or(GARBAGE)
    }

    fn try_decode(self, reply: &Reply) -> Option<Value> {
        let number = |reply: &Reply| reply.as_str()?.parse().ok().filter(|&number| number != 0);
        let mut value = Value::default();
        match self {
            Self::String if *reply == Reply::Null => {}
            Self::String => value[0] = number(reply)?,
            Self::Counter => value[0] = reply.as_integer()?.try_into().ok()?,
            Self::Set | Self::Hash => {
                let mut items = reply.as_array()?.iter();
                while let Some(item) = items.next() {
                    let slot = NAMES.iter().position(|&name| Some(name) == item.as_str())?;
                    let held = if self == Self::Hash { number(items.next()?)? } else { 1 };
                    if std::mem::replace(&mut value[slot], held) != 0 {
                        return None;
                    }
                }
            }
        }
        Some(value)
    }

    /// The action as a command without its key, and any reply that matters.
    pub fn describe(self, action: Action) -> String {
        let command = |write| {
            let mut words = self.write_command("", write);
            words.remove(1);
            words.join(" ")
        };
        match action {
            Action::Write(write) => command(write),
            Action::Count(write) => format!("count of {} → 1", command(write)),
            Action::Read(value) => format!("{} → {}", self.read_command("")[0], self.show(value)),
        }
    }

    fn show(self, value: Value) -> String {
        let present = NAMES.iter().zip(value).filter(|&(_, held)| held != 0);
        let entries: Vec<_> = match self {
            _ if value == GARBAGE => return "something that nobody wrote".to_owned(),
            Self::String if value[0] == 0 => return "nil".to_owned(),
            Self::String | Self::Counter => return value[0].to_string(),
            Self::Set => present.map(|(name, _)| name.to_string()).collect(),
            Self::Hash => present.map(|(name, held)| format!("{name}: {held}")).collect(),
        };
        format!("{{{}}}", entries.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn array(items: &[&str]) -> Reply {
        Reply::Array(items.iter().map(Reply::bulk).collect())
    }

    #[test]
    fn replies_decode_to_values_and_foreign_contents_to_garbage() {
        for (data_type, reply, value) in [
            (DataType::String, Reply::Null, [0, 0, 0]),
            (DataType::String, Reply::bulk("7"), [7, 0, 0]),
            (DataType::String, Reply::bulk("0"), GARBAGE),
            (DataType::Counter, Reply::Integer(12), [12, 0, 0]),
            (DataType::Counter, Reply::Integer(-1), GARBAGE),
            (DataType::Set, array(&["c", "a"]), [1, 0, 1]),
            (DataType::Set, array(&["a", "a"]), GARBAGE),
            (DataType::Set, array(&["z"]), GARBAGE),
            (DataType::Hash, array(&["b", "9"]), [0, 9, 0]),
            (DataType::Hash, array(&["b"]), GARBAGE),
        ] {
            assert_eq!(data_type.decode(&reply), value, "{reply:?}");
        }
    }
}
