//! The Redis commands behind each action, and what their replies mean.

use super::history::Action;
use super::mix::DataType;
use super::model::{SLOTS, Told, Ttl, Value, When, Write, next};
use crate::tools::client::Reply;

const NAMES: [&str; SLOTS] = ["a", "b", "c"];
/// Stands for contents that no client wrote, so that the checker rejects the read.
const GARBAGE: Value = [u64::MAX; SLOTS];
const LONG_TTL_SECONDS: &str = "86400";
const SHORT_TTL_MS: &str = "3";
/// How RENAME says that it found nothing.
pub const NO_SUCH_KEY: &str = "ERR no such key";

pub type Command = Vec<String>;

fn command(words: &[&str]) -> Command {
    words.iter().map(|&word| word.to_owned()).collect()
}

fn transaction(commands: impl IntoIterator<Item = Command>) -> Vec<Command> {
    [command(&["MULTI"])].into_iter().chain(commands).chain([command(&["EXEC"])]).collect()
}

impl DataType {
    /// The keys on the server that stand behind one history.
    pub fn keys(self, key: &str) -> Vec<String> {
        let count = if self == Self::Transaction { SLOTS } else { 1 };
        (0..count).map(|slot| self.key_of(key, slot)).collect()
    }

    pub fn key_of(self, key: &str, slot: usize) -> String {
        if self == Self::Transaction { format!("{key}{}", NAMES[slot]) } else { key.to_owned() }
    }

    /// One command, or a transaction. The last reply is the write's.
    pub fn write_commands(self, key: &str, write: Write) -> Vec<Command> {
        let at = |slot| self.key_of(key, slot);
        let text = |number: u64| number.to_string();
        let set = |slot, value, options: &[&str]| {
            command(&[&["SET", &at(slot), &text(value)], options].concat())
        };
        let increment = |slot, delta| match (self, delta) {
            (Self::Hash, _) => command(&["HINCRBY", key, NAMES[slot], &text(delta)]),
            (_, 1) => command(&["INCR", &at(slot)]),
            _ => command(&["INCRBY", &at(slot), &text(delta)]),
        };
        let is_set = self == Self::Set;
        vec![match write {
            Write::Set { slot, value, when, ttl } => {
                let when: &[_] = match when {
                    When::Always => &[],
                    When::Absent => &["NX"],
                    When::Present => &["XX"],
                };
                let ttl: &[_] = match ttl {
                    Ttl::None => &[],
                    Ttl::Long => &["EX", LONG_TTL_SECONDS],
                    Ttl::Short => &["PX", SHORT_TTL_MS],
                };
                set(slot, value, &[when, ttl].concat())
            }
            Write::Put { slot, value: 0 } if is_set => command(&["SREM", key, NAMES[slot]]),
            Write::Put { slot, .. } if is_set => command(&["SADD", key, NAMES[slot]]),
            Write::Put { slot, value: 0 } => command(&["HDEL", key, NAMES[slot]]),
            Write::Put { slot, value } => command(&["HSET", key, NAMES[slot], &text(value)]),
            Write::Fill(_) if is_set => command(&[&["SADD", key][..], &NAMES].concat()),
            Write::Fill(value) => {
                let pairs = NAMES.into_iter().flat_map(|name| [name.to_owned(), text(value)]);
                command(&["HSET", key]).into_iter().chain(pairs).collect()
            }
            Write::Add(delta) => command(&["COUNTER.ADD", key, &text(delta)]),
            Write::Delete | Write::DeleteEach => [command(&["DEL"]), self.keys(key)].concat(),
            Write::Increment { slot, delta } => increment(slot, delta),
            Write::Append(digit) => command(&["APPEND", key, &text(digit)]),
            Write::Swap(value) => set(0, value, &["GET"]),
            Write::Take => command(&["GETDEL", key]),
            Write::Pop { .. } => command(&["SPOP", key]),
            Write::Expire(Ttl::None) => command(&["PERSIST", key]),
            Write::Expire(Ttl::Long) => command(&["EXPIRE", key, LONG_TTL_SECONDS, "NX"]),
            Write::Expire(Ttl::Short) => command(&["PEXPIRE", key, SHORT_TTL_MS]),
            Write::SetEach(value) => {
                let pairs = (0..SLOTS).flat_map(|slot| [at(slot), text(value)]);
                command(&["MSET"]).into_iter().chain(pairs).collect()
            }
            Write::Rename { slot } => command(&["RENAME", &at(slot), &at(next(slot))]),
            Write::Transact { slot, number } => {
                let (swap, read) = (set(next(slot), number, &["GET"]), at(next(next(slot))));
                return transaction([increment(slot, number), swap, command(&["GET", &read])]);
            }
            Write::CompareAndSet { slot, value, .. } => {
                return transaction([slot, next(slot)].map(|slot| set(slot, value, &[])));
            }
        }]
    }

    pub fn read_command(self, key: &str) -> Command {
        let name = match self {
            Self::String | Self::Number | Self::Lease => "GET",
            Self::Counter => "COUNTER.GET",
            Self::Set => "SMEMBERS",
            Self::Hash => "HGETALL",
            Self::Transaction => "MGET",
        };
        [command(&[name]), self.keys(key)].concat()
    }

    /// A command that does nothing to a missing key, and that a server without this type refuses.
    pub fn probe(self, key: &str) -> Command {
        match self {
            Self::Number | Self::Lease => command(&["GETDEL", key]),
            Self::Transaction => command(&["UNWATCH"]),
            _ => self.read_command(key),
        }
    }

    /// The contents that a reply to [`read_command`](Self::read_command) shows.
    pub fn decode(self, reply: &Reply) -> Value {
        self.try_decode(reply).unwrap_or(GARBAGE)
    }

    fn try_decode(self, reply: &Reply) -> Option<Value> {
        let mut value = Value::default();
        match self {
            Self::String | Self::Number | Self::Lease => value[0] = string(reply)?,
            Self::Transaction => {
                let [a, b, c] = reply.as_array()? else { return None };
                value = [string(a)?, string(b)?, string(c)?];
            }
            Self::Counter => value[0] = integer(reply)?,
            Self::Set | Self::Hash => {
                let mut items = reply.as_array()?.iter();
                while let Some(item) = items.next() {
                    let slot = slot_named(item)?;
                    let held = if self == Self::Hash { number(items.next()?)? } else { 1 };
                    if std::mem::replace(&mut value[slot], held) != 0 {
                        return None;
                    }
                }
            }
        }
        Some(value)
    }

    /// The action as commands without their key, and any reply that matters.
    pub fn describe(self, action: Action) -> String {
        let line = |mut words: Command| {
            words.retain(|word| !word.is_empty());
            words.join(" ")
        };
        let (write, told) = match action {
            Action::Read(value) => {
                return format!("{} → {}", line(self.read_command("")), self.show(value));
            }
            Action::Write(write) => (write, None),
            Action::Answered(write, told) => (write, Some(told)),
        };
        let lines: Vec<_> = self.write_commands("", write).into_iter().map(line).collect();
        let sent = match (write, lines.join("; ")) {
            (Write::CompareAndSet { slot, seen, .. }, sent) => {
                format!("WATCH {}, seen as {}; {sent}", NAMES[slot], or_nil(seen))
            }
            (Write::Pop { slot }, sent) if told.is_none() => format!("{sent}, of {}", NAMES[slot]),
            (_, sent) => sent,
        };
        told.map_or_else(|| sent.clone(), |told| format!("{sent} → {}", show_told(write, told)))
    }

    fn show(self, value: Value) -> String {
        let present = NAMES.iter().zip(value).filter(|&(_, held)| held != 0);
        let entries: Vec<_> = match self {
            _ if value == GARBAGE => return "something that nobody wrote".to_owned(),
            Self::String | Self::Number | Self::Lease => return or_nil(value[0]),
            Self::Counter => return value[0].to_string(),
            Self::Set => present.map(|(name, _)| name.to_string()).collect(),
            Self::Hash | Self::Transaction => {
                present.map(|(name, held)| format!("{name}: {held}")).collect()
            }
        };
        format!("{{{}}}", entries.join(", "))
    }
}

/// What a write with this reply did, or `None` if it never has such a reply.
pub fn interpret(mut write: Write, reply: &Reply) -> Option<Action> {
    let is_ok = *reply == Reply::ok();
    let first = match (write, reply) {
        _ if write.tells_nothing() => return is_ok.then_some(Action::Write(write)),
        (Write::Set { .. } | Write::Pop { .. }, Reply::Null) => 0,
        (Write::Rename { .. }, Reply::Error(message)) if message == NO_SUCH_KEY => 0,
        (Write::Set { .. } | Write::Rename { .. }, _) => is_ok.then_some(1)?,
        (Write::Swap(_) | Write::Take, _) => string(reply).unwrap_or(u64::MAX),
        (Write::Pop { .. }, _) => {
            let slot = slot_named(reply)?;
            write = Write::Pop { slot };
            slot as u64 + 1
        }
        (Write::Transact { .. }, _) => {
            let [sum, swapped, read] = reply.as_array()? else { return None };
            return Some(Action::Answered(write, [integer(sum)?, string(swapped)?, string(read)?]));
        }
        (Write::CompareAndSet { .. }, _) => {
            (reply.as_array()? == [Reply::ok(), Reply::ok()]).then_some(1)?
        }
        _ => integer(reply)?,
    };
    Some(Action::Answered(write, [first, 0, 0]))
}

fn show_told(write: Write, told: Told) -> String {
    match (write, told[0]) {
        (Write::Transact { .. }, _) => told.map(or_nil).join(", "),
        (Write::Rename { .. }, 0) => "no such key".to_owned(),
        (Write::Set { .. } | Write::Rename { .. } | Write::CompareAndSet { .. }, 1) => "OK".into(),
        (Write::Pop { slot }, 1..) => NAMES[slot].to_owned(),
        (Write::Set { .. } | Write::Pop { .. } | Write::Swap(_) | Write::Take, it) => or_nil(it),
        (_, number) => number.to_string(),
    }
}

fn or_nil(number: u64) -> String {
    if number == 0 { "nil".to_owned() } else { number.to_string() }
}

fn number(reply: &Reply) -> Option<u64> {
    reply.as_str()?.parse().ok().filter(|&number| number != 0)
}

fn string(reply: &Reply) -> Option<u64> {
    if *reply == Reply::Null { Some(0) } else { number(reply) }
}

fn integer(reply: &Reply) -> Option<u64> {
    reply.as_integer()?.try_into().ok()
}

fn slot_named(reply: &Reply) -> Option<usize> {
    NAMES.iter().position(|&name| Some(name) == reply.as_str())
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
            (DataType::Transaction, array(&["4", "5", "6"]), [4, 5, 6]),
            (DataType::Transaction, array(&["4", "5"]), GARBAGE),
        ] {
            assert_eq!(data_type.decode(&reply), value, "{reply:?}");
        }
    }
}
