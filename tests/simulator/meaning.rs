//! What a command means to the model.

use larsm::internals::redis::commands::{Expiry, Listing};
use larsm::internals::redis::keyspace::Kind;
use larsm::internals::tools::client::Reply;

pub const MEMBERS: u8 = 3;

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

/// A string: a number, if it has one, and then some dashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Text {
    pub number: Option<i32>,
    pub dashes: u16,
}

impl Text {
    const FIRST_FRESH: i32 = 1_000_000;

    /// One that no other command writes. Some are too long to lie inside a record, and some span
    /// sectors.
    pub fn fresh(serial: u32) -> Self {
        let dashes = [0, 0, 0, 5, 40, 41, 600, 1200][serial as usize % 8];
        Self { number: Some(Self::FIRST_FRESH + serial as i32), dashes }
    }

    pub fn is_fresh(self) -> bool {
        let serial = self.number.map(|it| it - Self::FIRST_FRESH);
        serial.is_some_and(|it| {
            (0..Self::FIRST_FRESH).contains(&it) && self == Self::fresh(it as u32)
        })
    }

    pub fn parse(spelled: &str) -> Self {
        let digits = spelled.trim_end_matches('-');
        Self { number: digits.parse().ok(), dashes: (spelled.len() - digits.len()) as u16 }
    }

    pub fn spelled(self) -> String {
        self.number.map_or_else(String::new, |it| it.to_string()) + &"-".repeat(self.dashes.into())
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Algebra {
    Intersection,
    Union,
    Difference,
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
    BothExist,
    Ttl {
        unit_ms: u64,
        is_absolute: bool,
    },
    Field(Member),
    FieldLength(Member),
    Fields(Vec<Member>),
    Has(Kind, Member),
    HasEach(Vec<Member>),
    Count(Kind),
    List(Kind, Listing),
    AnyMember(Kind),
    Combined(Algebra),
    CountShared,
    Counter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetReply {
    OkOrNull,
    Flag,
    OldValue,
}

#[derive(Clone, Debug)]
pub enum Change {
    /// Without an expiry it keeps the key's.
    Set {
        text: Text,
        expiry: Option<Expiry>,
        must_exist: Option<bool>,
        reply: SetReply,
    },
    SetBothIfNew([Text; 2]),
    Delete,
    DeleteBoth,
    TakeString,
    GetAndExpire(Expiry),
    AppendDash,
    StartWithNine,
    /// Of the string, or of a field.
    Increment {
        field: Option<Member>,
        by: i32,
        is_float: bool,
    },
    Expire {
        expiry: Expiry,
        must_have_one: Option<bool>,
    },
    Rename {
        replaces: bool,
    },
    Copy {
        replaces: bool,
    },
    /// To a database that the model does not follow.
    MoveAway,
    /// Puts each member that has a text, and removes the others.
    Members {
        kind: Kind,
        members: Vec<(Member, Option<Text>)>,
        counts: bool,
    },
    PutIfNew(Member, Text),
    PopOne,
    PopAll,
    MoveMember(Member),
    Store(Algebra),
    Add(i64),
}

#[derive(Clone, Debug)]
pub enum Deed {
    Read(Query),
    Write(Change),
}

/// A command on one key, or on that and the other of its pair.
#[derive(Clone, Debug)]
pub struct Op {
    pub key: Key,
    /// The key itself if the command has no other.
    pub other: Key,
    pub deed: Deed,
}

impl Op {
    pub fn read(key: Key, query: Query) -> Self {
        Self { key, other: key, deed: Deed::Read(query) }
    }

    pub fn write(key: Key, change: Change) -> Self {
        Self { key, other: key, deed: Deed::Write(change) }
    }

    pub fn set(key: Key, text: Text, expiry: Expiry) -> Self {
        Self::write(
            key,
            Change::Set { text, expiry: Some(expiry), must_exist: None, reply: SetReply::OkOrNull },
        )
    }

    pub fn writes(&self) -> bool {
        matches!(self.deed, Deed::Write(_))
    }

    /// Whether it changes nothing, in any state in which it gives this reply.
    pub fn is_inert(&self, reply: &Reply) -> bool {
        let Deed::Write(change) = &self.deed else { return true };
        match (change, reply) {
            (_, Reply::Error(_)) => true,
            (
                Change::Set { reply: SetReply::OldValue, .. }
                | Change::Increment { .. }
                | Change::Store(_),
                _,
            ) => false,
            (Change::Members { kind: Kind::Hash, members, .. }, _) if members[0].1.is_some() => {
                false
            }
            _ => matches!(reply, Reply::Null | Reply::Integer(0)),
        }
    }

    /// Such writes of different keys need not keep their order in a pipeline.
    pub fn is_plain_set(&self) -> bool {
        matches!(
            self.deed,
            Deed::Write(Change::Set {
                expiry: Some(_),
                must_exist: None,
                reply: SetReply::OkOrNull,
                ..
            })
        )
    }
}

#[derive(Clone, Debug)]
pub enum Meaning {
    One(Op),
    SetMany(Vec<(Key, Text)>),
    GetMany(Vec<Key>),
    Exists(Vec<Key>),
    Delete(Vec<Key>),
    Keys,
    AnyKey,
    Size,
    Flush,
    Watch(Key),
    /// The commands since MULTI, all on one pair, and the key that was watched.
    Exec(Vec<Op>, Option<Key>),
    /// The model does not follow it.
    Nothing,
}
