//! A key as a command sees it, and why a command may stop.

use std::borrow::Cow;

use super::record::{Counter, Record, Value};
use super::ticks::NEVER;
use super::values::{Kind, Members, Variant};
use crate::lattice::Stamp;

/// Why a command has no reply of its own. Nothing is taken back, so it must stop before it has
/// written anything.
pub enum Stop {
    /// It must run again once the effects so far have been applied.
    Wait,
    /// It can run only as an ordered command.
    Order,
    Error(Cow<'static, str>),
    ReplyTooLarge,
}

impl Stop {
    pub const WRONG_TYPE: Self = Self::Error(Cow::Borrowed(
        "WRONGTYPE Operation against a key holding the wrong kind of value",
    ));

    /// The error to reply with, where the command cannot run again.
    pub fn text(&self) -> &str {
        match self {
            Self::Error(message) => message,
            Self::ReplyTooLarge => "ERR the reply exceeds max_reply_size",
            Self::Wait | Self::Order => "ERR this read cannot be served at a cut",
        }
    }
}

impl From<Cow<'static, str>> for Stop {
    fn from(message: Cow<'static, str>) -> Self {
        Self::Error(message)
    }
}

impl From<&'static str> for Stop {
    fn from(message: &'static str) -> Self {
        Self::Error(message.into())
    }
}

pub type Served<T = ()> = Result<T, Stop>;

/// What WATCH compares. It is the same on every replica, and all missing keys have one.
pub type Version = [u8; 25];

#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub value: Value<'a>,
    pub deadline: u64,
    pub(super) stamp: Stamp,
}

impl<'a> Found<'a> {
    pub const MISSING: Self = Self { value: Value::Missing, deadline: NEVER, stamp: Stamp::ZERO };

    #[inline(always)]
    pub(super) fn of(record: &'a Record) -> Self {
        Self { value: record.value(), deadline: record.deadline(), stamp: record.stamp }
    }

    #[inline]
    pub fn exists(self) -> bool {
        self.value.kind().is_some()
    }

    #[inline]
    fn other<T>(self) -> Served<Option<T>> {
        if self.exists() { Err(Stop::WRONG_TYPE) } else { Ok(None) }
    }

    #[inline]
    pub fn string(self) -> Served<Option<&'a [u8]>> {
        if let Value::String(bytes) = self.value { Ok(Some(bytes)) } else { self.other() }
    }

    #[inline]
    pub fn members(self, kind: Kind) -> Served<Option<&'a Members>> {
        match self.value {
            Value::Members(found, members) if found == kind && !members.is_empty() => {
                Ok(Some(members))
            }
            _ => self.other(),
        }
    }

    /// A list, a sorted set or a stream.
    #[inline]
    pub fn holding<T: Variant>(self) -> Served<Option<&'a T>> {
        match self.value {
            Value::Collection(it) => T::within(it).map(Some).ok_or(Stop::WRONG_TYPE),
            _ => self.other(),
        }
    }

    pub fn counter(self) -> Served<Option<Counter>> {
        if let Value::Counter(counter) = self.value { Ok(Some(counter)) } else { self.other() }
    }

    pub fn version(self) -> Version {
        let mut version = Version::default();
        if self.exists() {
            let adds = if let Value::Counter(counter) = self.value { counter.adds } else { 0 };
            version[0] = 1;
            version[1..17].copy_from_slice(&self.stamp.to_bytes());
            version[17..].copy_from_slice(&adds.to_le_bytes());
        }
        version
    }
}
