//! The commands that clients send, each as words and as what it means to the model.

use fastrand::Rng;
use larsm::internals::redis::commands::{Expiry, Listing};
use larsm::internals::redis::keyspace::Kind;

use crate::connection::Words;

pub const MEMBERS: u8 = 3;
/// Every deadline is at most this far off, or else beyond the end of any run.
pub const LONGEST_TTL_MS: u64 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Strings,
    Hashes,
    Sets,
    Counters,
    Any,
}

#[rustfmt::skip]
pub const COMMANDS: &[(&str, Family)] = {
    use Family::*;
    &[
        ("get", Strings), ("set", Strings), ("setex", Strings), ("psetex", Strings),
        ("mget", Strings), ("mset", Strings), ("strlen", Strings), ("getrange", Strings),
        ("ttl", Strings), ("pttl", Strings),
        ("del", Any), ("unlink", Any), ("exists", Any), ("type", Any), ("scan", Any), ("keys", Any),
        ("dbsize", Any), ("flushdb", Any), ("flushall", Any), ("larsm.export", Any),
        ("hset", Hashes), ("hmset", Hashes), ("hget", Hashes), ("hmget", Hashes), ("hdel", Hashes),
        ("hgetall", Hashes), ("hkeys", Hashes), ("hvals", Hashes), ("hlen", Hashes),
        ("hexists", Hashes), ("hscan", Hashes),
        ("sadd", Sets), ("srem", Sets), ("sismember", Sets), ("smismember", Sets),
        ("smembers", Sets), ("scard", Sets), ("sscan", Sets),
        ("counter.add", Counters), ("counter.get", Counters),
    ]
};

/// Keys come in pairs that share a hash tag. The three tags lie in different thirds of the slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(pub u8);

impl Key {
    pub fn name(self) -> &'static str {
        ["{a}0", "{a}1", "{b}0", "{b}1", "{c}0", "{c}1"][usize::from(self.0)]
    }

    pub fn pair(self) -> usize {
        usize::from(self.0 / 2)
    }

    pub fn side(self) -> usize {
        usize::from(self.0 % 2)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member(pub u8);

impl Member {
    pub fn name(self) -> &'static str {
        ["m0", "m1", "m2"][self.get()]
    }

    pub fn get(self) -> usize {
        usize::from(self.0)
    }
}

/// A value that is written only once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Text(pub u32);

impl Text {
    /// Some are too long to lie inside a record, and some span sectors.
    pub fn spelled(self) -> String {
        let padding = [0, 1, 2, 5, 40, 41, 600, 1200][self.0 as usize % 8];
        [itoa::Buffer::new().format(self.0), &"-".repeat(padding)].concat()
    }
}

#[derive(Clone, Debug)]
pub enum Query {
    Get,
    /// As in MGET, where another type is nil.
    GetIfString,
    Strlen,
    Prefix(usize),
    Type,
    Exists,
    Ttl {
        unit_ms: u64,
    },
    Field(Member),
    Fields(Vec<Member>),
    Has(Kind, Member),
    HasEach(Vec<Member>),
    Count(Kind),
    List(Kind, Listing),
    Counter,
}

/// A write that reads first.
#[derive(Clone, Debug)]
pub enum Change {
    Delete,
    /// Puts each member that has a text, and removes the others.
    Members {
        kind: Kind,
        members: Vec<(Member, Option<Text>)>,
    },
    Add(i64),
}

#[derive(Clone, Debug)]
pub enum Meaning {
    Read(Key, Query),
    Change(Key, Change),
    Set(Vec<(Key, Text)>, Expiry),
    GetMany(Vec<Key>),
    Exists(Vec<Key>),
    Delete(Vec<Key>),
    Keys,
    Size,
    Flush,
    /// On a key that the model does not follow.
    Ballast,
}

#[derive(Clone, Debug)]
pub struct Command {
    pub name: &'static str,
    pub words: Words,
    pub meaning: Meaning,
}

pub fn ballast_key(index: usize) -> String {
    format!("ballast{index}")
}

pub struct Author {
    pub random: Rng,
    pub keys: u8,
    pub texts: u32,
    pub is_wordy: bool,
}

impl Author {
    fn text(&mut self) -> Text {
        self.texts += 1;
        Text(self.texts * 8 + self.random.u32(..if self.is_wordy { 8 } else { 6 }))
    }

    /// `first`, and perhaps some others.
    fn several(&mut self, first: u8, count: u8) -> Vec<u8> {
        let others = (0..count).filter(|&it| it != first && self.random.u8(..count) == 0);
        [first].into_iter().chain(others).collect()
    }

    fn expiry(&mut self, name: &str, clock_ms: u64) -> (Expiry, Words) {
        let longest_ms = 1 << self.random.u8(..8);
        let ms = self.random.u64(1..=longest_ms);
        let seconds = if self.random.bool() { 1 } else { 1_000_000 };
        let second = clock_ms / 1000 + self.random.u64(..2);
        let (expiry, option, number) = match (name, self.random.u8(..12)) {
            ("psetex", _) | ("set", 0) => (Expiry::AfterMs(ms), "PX", ms),
            ("setex", _) | ("set", 1) => (Expiry::AfterMs(seconds * 1000), "EX", seconds),
            (_, 2) => (Expiry::AtMs(clock_ms + ms), "PXAT", clock_ms + ms),
            (_, 3) => (Expiry::AtMs(second * 1000), "EXAT", second),
            _ => return (Expiry::Never, Vec::new()),
        };
        (expiry, vec![option.to_owned(), number.to_string()])
    }

    /// Any command but those that take several calls.
    pub fn write(&mut self, name: &'static str, key: Key, clock_ms: u64) -> Command {
        let kind = if name.starts_with('h') { Kind::Hash } else { Kind::Set };
        let member = Member(self.random.u8(..MEMBERS));
        let members: Vec<_> = self.several(member.0, MEMBERS).into_iter().map(Member).collect();
        let mut keys: Vec<_> = self.several(key.0, self.keys).into_iter().map(Key).collect();
        let mut words = vec![name.to_owned(), key.name().to_owned()];
        let read = |query| Meaning::Read(key, query);
        match name {
            "hget" | "hexists" | "sismember" => words.push(member.name().to_owned()),
            "hmget" | "smismember" => words.extend(members.iter().map(|it| it.name().to_owned())),
            "mget" | "exists" | "del" | "unlink" => {
                let twin = Key(key.0 ^ 1);
                if name == "mget" && twin.0 < self.keys && !keys.contains(&twin) {
                    keys.push(twin);
                }
                words.extend(keys[1..].iter().map(|it| it.name().to_owned()))
            }
            "mset" | "keys" | "dbsize" | "flushdb" | "flushall" => words.truncate(1),
            _ => {}
        }
        let meaning = match name {
            "get" => read(Query::Get),
            "strlen" => read(Query::Strlen),
            "getrange" => {
                let length = self.random.usize(1..6);
                words.extend(["0".to_owned(), (length - 1).to_string()]);
                read(Query::Prefix(length))
            }
            "type" => read(Query::Type),
            "ttl" => read(Query::Ttl { unit_ms: 1000 }),
            "pttl" => read(Query::Ttl { unit_ms: 1 }),
            "hget" => read(Query::Field(member)),
            "hmget" => read(Query::Fields(members)),
            "hexists" | "sismember" => read(Query::Has(kind, member)),
            "smismember" => read(Query::HasEach(members)),
            "hlen" | "scard" => read(Query::Count(kind)),
            "hgetall" => read(Query::List(kind, Listing::Both)),
            "hvals" => read(Query::List(kind, Listing::Values)),
            "hkeys" | "smembers" => read(Query::List(kind, Listing::Names)),
            "counter.get" => read(Query::Counter),
            "mget" => Meaning::GetMany(keys),
            "exists" => Meaning::Exists(keys),
            "del" | "unlink" => Meaning::Delete(keys),
            "dbsize" => Meaning::Size,
            "flushdb" | "flushall" => Meaning::Flush,
            "keys" => {
                words.push("{*".to_owned());
                Meaning::Keys
            }
            "set" | "setex" | "psetex" => {
                let (text, (expiry, option)) = (self.text(), self.expiry(name, clock_ms));
                words.push(text.spelled());
                if name == "set" {
                    words.extend(option)
                } else {
                    words.insert(2, option[1].clone())
                }
                Meaning::Set(vec![(key, text)], expiry)
            }
            "mset" => {
                let pairs: Vec<_> = keys.into_iter().map(|key| (key, self.text())).collect();
                words.extend(
                    pairs.iter().flat_map(|(key, text)| [key.name().to_owned(), text.spelled()]),
                );
                Meaning::Set(pairs, Expiry::Never)
            }
            "hset" | "hmset" | "hdel" | "sadd" | "srem" => {
                let members = members.into_iter().map(|member| {
                    words.push(member.name().to_owned());
                    let text = name.ends_with("set").then(|| self.text());
                    words.extend(text.map(Text::spelled));
                    (member, text.or((name == "sadd").then_some(Text(0))))
                });
                Meaning::Change(key, Change::Members { kind, members: members.collect() })
            }
            "counter.add" => {
                // No two sets of these have the same sum, and some sums overflow.
                let delta = self.random.i64(..);
                words.push(delta.to_string());
                Meaning::Change(key, Change::Add(delta))
            }
            _ => panic!("the simulator cannot write {name}"),
        };
        Command { name, words, meaning }
    }

    /// A value large enough to back up a log, or to make a job stop early when it is read.
    pub fn flood(&mut self) -> Command {
        let mut words = vec!["get".to_owned(), ballast_key(0)];
        if self.random.bool() {
            words[0] = "set".to_owned();
            words.push("f".repeat(400 << 10));
        }
        Command { name: "flood", words, meaning: Meaning::Ballast }
    }

    /// Commands that together show all that can be seen of every key.
    pub fn read_everything(&mut self) -> Vec<Command> {
        let each = |key| ["get", "hgetall", "smembers", "counter.get"].map(|name| (name, Key(key)));
        (0..self.keys).flat_map(each).map(|(name, key)| self.write(name, key, 0)).collect()
    }
}
