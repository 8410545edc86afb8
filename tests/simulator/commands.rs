//! The commands that clients send, each as words and as what it means to the model.

use fastrand::Rng;
use larsm::internals::redis::commands::{Expiry, Listing};
use larsm::internals::redis::keyspace::Kind;

use crate::connection::{Words, words};
use crate::meaning::{
    Algebra, Change, Deed, Key, MEMBERS, Meaning, Member, Op, Query, SetReply, Text,
};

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

/// "set" is the plain one. "set if" has a condition, and "exec" is a whole transaction.
#[rustfmt::skip]
pub const COMMANDS: &[(&str, Family)] = {
    use Family::*;
    &[
        ("get", Strings), ("set", Strings), ("set if", Strings), ("setex", Strings), ("psetex", Strings),
        ("setnx", Strings), ("getset", Strings), ("getdel", Strings), ("getex", Strings),
        ("mget", Strings), ("mset", Strings), ("msetnx", Strings), ("append", Strings),
        ("setrange", Strings), ("strlen", Strings), ("getrange", Strings), ("substr", Strings),
        ("lcs", Strings), ("incr", Strings), ("decr", Strings), ("incrby", Strings),
        ("decrby", Strings), ("incrbyfloat", Strings),
        ("del", Any), ("unlink", Any), ("exists", Any), ("touch", Any), ("type", Any),
        ("rename", Any), ("renamenx", Any), ("copy", Any), ("move", Any),
        ("expire", Any), ("pexpire", Any), ("expireat", Any), ("pexpireat", Any), ("persist", Any),
        ("ttl", Any), ("pttl", Any), ("expiretime", Any), ("pexpiretime", Any),
        ("scan", Any), ("keys", Any), ("randomkey", Any), ("dbsize", Any), ("flushdb", Any),
        ("flushall", Any), ("swapdb", Any), ("larsm.export", Any), ("watch", Any), ("exec", Any),
        ("hset", Hashes), ("hmset", Hashes), ("hsetnx", Hashes), ("hincrby", Hashes),
        ("hincrbyfloat", Hashes), ("hget", Hashes), ("hmget", Hashes), ("hstrlen", Hashes),
        ("hdel", Hashes), ("hgetall", Hashes), ("hkeys", Hashes), ("hvals", Hashes), ("hlen", Hashes),
        ("hexists", Hashes), ("hrandfield", Hashes), ("hscan", Hashes),
        ("sadd", Sets), ("srem", Sets), ("spop", Sets), ("smove", Sets), ("sismember", Sets),
        ("smismember", Sets), ("smembers", Sets), ("scard", Sets), ("srandmember", Sets),
        ("sscan", Sets), ("sinter", Sets), ("sunion", Sets), ("sdiff", Sets), ("sintercard", Sets),
        ("sinterstore", Sets), ("sunionstore", Sets), ("sdiffstore", Sets),
        ("counter.add", Counters), ("counter.get", Counters),
    ]
};

#[derive(Clone, Debug)]
pub struct Command {
    pub name: &'static str,
    pub words: Words,
    pub meaning: Meaning,
}

impl Command {
    pub fn new(name: &'static str, rest: &str, meaning: Meaning) -> Self {
        let verb = name.split(' ').next().unwrap_or(name);
        Self { name, words: words(format!("{verb} {rest}").trim_end()), meaning }
    }
}

pub fn ballast_key(index: usize) -> String {
    format!("ballast{index}")
}

fn joined<T>(items: &[T], spell: impl Fn(&T) -> String) -> String {
    items.iter().map(spell).collect::<Vec<_>>().join(" ")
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
        Text::fresh(self.texts * 8 + self.random.u32(..if self.is_wordy { 8 } else { 6 }))
    }

    pub fn twin(&self, key: Key) -> Key {
        Key((key.0 ^ 1).min(self.keys - 1))
    }

    /// `first`, and perhaps some others.
    fn several(&mut self, first: u8, count: u8) -> Vec<u8> {
        let others = (0..count).filter(|&it| it != first && self.random.u8(..count) == 0);
        [first].into_iter().chain(others).collect()
    }

    /// One of EX, PX, EXAT and PXAT, by its place among those, with its number.
    fn expiry(&mut self, unit: u8, clock_ms: u64) -> (Expiry, u64) {
        let longest_ms = 1 << self.random.u8(..8);
        let ms = self.random.u64(1..=longest_ms);
        let seconds = if self.random.bool() { 1 } else { 1_000_000 };
        let second = clock_ms / 1000 + self.random.u64(..2);
        match unit {
            0 => (Expiry::AfterMs(seconds * 1000), seconds),
            1 => (Expiry::AfterMs(ms), ms),
            2 => (Expiry::AtMs(second * 1000), second),
            _ => (Expiry::AtMs(clock_ms + ms), clock_ms + ms),
        }
    }

    fn expiry_option(&mut self, one_in: u8, clock_ms: u64) -> (Expiry, String) {
        let unit = self.random.u8(..4 * one_in);
        let Some(name) = ["EX", "PX", "EXAT", "PXAT"].get(usize::from(unit)) else {
            return (Expiry::Never, String::new());
        };
        let (expiry, number) = self.expiry(unit, clock_ms);
        (expiry, format!("{name} {number}"))
    }

    fn condition(&mut self) -> (Option<bool>, &'static str) {
        [(None, ""), (Some(false), " NX"), (Some(true), " XX")][self.random.usize(..3)]
    }

    /// Any command but those that take several calls.
    pub fn write(&mut self, name: &'static str, key: Key, clock_ms: u64) -> Command {
        let (other, k) = (self.twin(key), key.name());
        let one = |rest: String, other, deed| {
            Command::new(name, &rest, Meaning::One(Op { key, other, deed }))
        };
        if let Some((rest, query)) = self.query(name) {
            one(format!("{k} {rest}"), key, Deed::Read(query))
        } else if let Some((rest, change)) = self.change(name, clock_ms) {
            one(format!("{k} {rest}"), key, Deed::Write(change))
        } else if let Some((rest, deed)) = self.on_pair(name, k, other.name()) {
            one(rest, other, deed)
        } else {
            self.on_many(name, key)
        }
    }

    fn members(&mut self) -> Vec<Member> {
        let first = self.random.u8(..MEMBERS);
        self.several(first, MEMBERS).into_iter().map(Member).collect()
    }

    /// The words after the key, if it reads one key.
    fn query(&mut self, name: &str) -> Option<(String, Query)> {
        let kind = if name.starts_with('h') { Kind::Hash } else { Kind::Set };
        let members = self.members();
        let (member, all) = (members[0], joined(&members, |it| it.name().to_owned()));
        let (rest, query) = match name {
            "get" => ("", Query::Get),
            "strlen" => ("", Query::Strlen),
            "getrange" | "substr" => ("0 7", Query::Prefix(8)),
            "type" => ("", Query::Type),
            "ttl" | "pttl" | "expiretime" | "pexpiretime" => {
                let unit_ms = if name.starts_with('p') { 1 } else { 1000 };
                ("", Query::Ttl { unit_ms, is_absolute: name.ends_with("time") })
            }
            "hget" => (member.name(), Query::Field(member)),
            "hstrlen" => (member.name(), Query::FieldLength(member)),
            "hmget" => (&*all, Query::Fields(members)),
            "hexists" | "sismember" => (member.name(), Query::Has(kind, member)),
            "smismember" => (&*all, Query::HasEach(members)),
            "hlen" | "scard" => ("", Query::Count(kind)),
            "hgetall" => ("", Query::List(kind, Listing::Both)),
            "hvals" => ("", Query::List(kind, Listing::Values)),
            "hkeys" | "smembers" => ("", Query::List(kind, Listing::Names)),
            "hrandfield" | "srandmember" => ("", Query::AnyMember(kind)),
            "counter.get" => ("", Query::Counter),
            _ => return None,
        };
        Some((rest.to_owned(), query))
    }

    /// The words after the key, if it writes one key.
    fn change(&mut self, name: &str, clock_ms: u64) -> Option<(String, Change)> {
        let (text, members, by) = (self.text(), self.members(), self.random.i32(1..100));
        let (value, member) = (text.spelled(), members[0]);
        let set = |expiry, must_exist, reply| Change::Set { text, expiry, must_exist, reply };
        let increment =
            |field, by| Change::Increment { field, by, is_float: name.ends_with("float") };
        Some(match name {
            "set" => {
                let (expiry, option) = self.expiry_option(3, clock_ms);
                (format!("{value} {option}"), set(Some(expiry), None, SetReply::OkOrNull))
            }
            "set if" => {
                let ((must_exist, condition), gets) = (self.condition(), self.random.bool());
                let (expiry, option) = match self.expiry_option(2, clock_ms) {
                    (Expiry::Never, _) if self.random.bool() => (None, "KEEPTTL".to_owned()),
                    (expiry, option) => (Some(expiry), option),
                };
                let (get, reply) =
                    if gets { (" GET", SetReply::OldValue) } else { ("", SetReply::OkOrNull) };
                (format!("{value}{condition}{get} {option}"), set(expiry, must_exist, reply))
            }
            "setex" | "psetex" => {
                let (expiry, number) = self.expiry((name == "psetex").into(), clock_ms);
                (format!("{number} {value}"), set(Some(expiry), None, SetReply::OkOrNull))
            }
            "setnx" => (value, set(Some(Expiry::Never), Some(false), SetReply::Flag)),
            "getset" => (value, set(Some(Expiry::Never), None, SetReply::OldValue)),
            "getdel" => (String::new(), Change::TakeString),
            "getex" => match self.expiry_option(2, clock_ms) {
                (Expiry::Never, _) => ("PERSIST".to_owned(), Change::GetAndExpire(Expiry::Never)),
                (expiry, option) => (option, Change::GetAndExpire(expiry)),
            },
            "append" => ("-".to_owned(), Change::AppendDash),
            "setrange" => ("0 9".to_owned(), Change::StartWithNine),
            "incr" | "decr" => {
                (String::new(), increment(None, if name == "incr" { 1 } else { -1 }))
            }
            "incrby" | "incrbyfloat" => (by.to_string(), increment(None, by)),
            "decrby" => (by.to_string(), increment(None, -by)),
            "hincrby" | "hincrbyfloat" => {
                (format!("{} {by}", member.name()), increment(Some(member), by))
            }
            "expire" | "pexpire" | "expireat" | "pexpireat" => {
                let unit = u8::from(name.starts_with('p')) + 2 * u8::from(name.ends_with("at"));
                let ((expiry, number), (must_have_one, condition)) =
                    (self.expiry(unit, clock_ms), self.condition());
                (format!("{number}{condition}"), Change::Expire { expiry, must_have_one })
            }
            "persist" => {
                (String::new(), Change::Expire { expiry: Expiry::Never, must_have_one: Some(true) })
            }
            "move" => ("6".to_owned(), Change::MoveAway),
            "hset" | "hmset" | "hdel" | "sadd" | "srem" => {
                let kind = if name.starts_with('h') { Kind::Hash } else { Kind::Set };
                let with_text = |it| (it, name.ends_with("set").then(|| self.text()));
                let mut members: Vec<_> = members.into_iter().map(with_text).collect();
                let rest = joined(&members, |(it, text)| match text {
                    Some(text) => format!("{} {}", it.name(), text.spelled()),
                    None => it.name().to_owned(),
                });
                members
                    .iter_mut()
                    .filter(|_| name == "sadd")
                    .for_each(|it| it.1 = Some(Text::default()));
                (rest, Change::Members { kind, members, counts: name != "hmset" })
            }
            "hsetnx" => (format!("{} {value}", member.name()), Change::PutIfNew(member, text)),
            "spop" if by % 4 == 0 => (MEMBERS.to_string(), Change::PopAll),
            "spop" => (String::new(), Change::PopOne),
            "counter.add" => {
                // No two sets of these have the same sum, and some sums overflow.
                let delta = self.random.i64(..);
                (delta.to_string(), Change::Add(delta))
            }
            _ => return None,
        })
    }

    /// The words after the name, if it is on both keys of a pair.
    fn on_pair(&mut self, name: &str, key: &str, other: &str) -> Option<(String, Deed)> {
        let (both, member, texts) =
            (format!("{key} {other}"), self.members()[0], [self.text(), self.text()]);
        let algebra = match name.get(..4) {
            Some("sint") => Algebra::Intersection,
            Some("suni") => Algebra::Union,
            _ => Algebra::Difference,
        };
        let (rest, change) = match name {
            "sinter" | "sunion" | "sdiff" => {
                return Some((both, Deed::Read(Query::Combined(algebra))));
            }
            "sintercard" => return Some((format!("2 {both}"), Deed::Read(Query::CountShared))),
            "sinterstore" | "sunionstore" | "sdiffstore" => {
                (format!("{key} {both}"), Change::Store(algebra))
            }
            "smove" => (format!("{both} {}", member.name()), Change::MoveMember(member)),
            "rename" | "renamenx" => (both, Change::Rename { replaces: name == "rename" }),
            "copy" if self.random.bool() => (both + " REPLACE", Change::Copy { replaces: true }),
            "copy" => (both, Change::Copy { replaces: false }),
            "msetnx" => {
                let [first, second] = texts.map(Text::spelled);
                (format!("{key} {first} {other} {second}"), Change::SetBothIfNew(texts))
            }
            _ => return None,
        };
        Some((rest, Deed::Write(change)))
    }

    fn on_many(&mut self, name: &'static str, key: Key) -> Command {
        let mut keys: Vec<_> = self.several(key.0, self.keys).into_iter().map(Key).collect();
        let twin = self.twin(key);
        if matches!(name, "mget" | "mset") && !keys.contains(&twin) {
            keys.push(twin);
        }
        let names = joined(&keys, |it| it.name().to_owned());
        let (rest, meaning) = match name {
            "mget" => (names, Meaning::GetMany(keys)),
            "exists" | "touch" => (names, Meaning::Exists(keys)),
            "del" | "unlink" if keys.len() == 1 => {
                (names, Meaning::One(Op::write(key, Change::Delete)))
            }
            "del" | "unlink" => (names, Meaning::Delete(keys)),
            "mset" => {
                let pairs: Vec<_> = keys.into_iter().map(|key| (key, self.text())).collect();
                (
                    joined(&pairs, |(key, text)| format!("{} {}", key.name(), text.spelled())),
                    Meaning::SetMany(pairs),
                )
            }
            "keys" => ("{*".to_owned(), Meaning::Keys),
            "randomkey" => (String::new(), Meaning::AnyKey),
            "dbsize" => (String::new(), Meaning::Size),
            "flushdb" | "flushall" => (String::new(), Meaning::Flush),
            "lcs" => (format!("{} {} LEN", key.name(), twin.name()), Meaning::Nothing),
            // Both are in the first shard, however many there are.
            "swapdb" => ("6 12".to_owned(), Meaning::Nothing),
            _ => panic!("the simulator cannot write {name}"),
        };
        Command::new(name, &rest, meaning)
    }

    /// A value large enough to back up a log, or to make a job stop early when it is read.
    pub fn flood(&mut self) -> Command {
        let mut words = vec!["get".to_owned(), ballast_key(0)];
        if self.random.bool() {
            words[0] = "set".to_owned();
            words.push("f".repeat(400 << 10));
        }
        Command { name: "flood", words, meaning: Meaning::Nothing }
    }

    /// Commands that together show all that can be seen of every key.
    pub fn read_everything(&mut self) -> Vec<Command> {
        let each = |key| ["get", "hgetall", "smembers", "counter.get"].map(|name| (name, Key(key)));
        (0..self.keys).flat_map(each).map(|(name, key)| self.write(name, key, 0)).collect()
    }
}
