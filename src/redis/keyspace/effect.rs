//! The store's effects, and their encoding in payloads and logs.

use super::database::Db;
use super::ticks::NEVER;
use super::values::Kind;
use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::Stamp;

const SET: u8 = 1;
const SET_EXPIRING: u8 = 2;
const DELETE: u8 = 3;
const LEGACY_ADD: u8 = 4;
const HASH_PUT: u8 = 5;
const HASH_REMOVE: u8 = 6;
const SET_PUT: u8 = 7;
const SET_REMOVE: u8 = 8;
const TICK: u8 = 9;
const FLUSH: u8 = 10;
const ADD: u8 = 11;
/// Comes before an effect on any database but the first, with its number.
const IN_DATABASE: u8 = 12;

#[derive(Clone, Copy)]
pub enum Effect<'a> {
    Write {
        db: Db,
        key: &'a [u8],
        value: Option<&'a [u8]>,
        deadline: u64,
    },
    /// It counts only while the key is a counter, which is rule R3. An ordered command makes a
    /// counter, and one that ends it is a fence. So an add that finds none lost to a plain write.
    Add {
        db: Db,
        key: &'a [u8],
        delta: i64,
    },
    /// Expires the values with a lower stamp whose deadline this time has reached.
    Tick(u64),
    /// Only format 1 makes these.
    Legacy(LegacyEffect<'a>),
}

/// An update to part of a key counts unless a whole-key write is above its `base`.
#[derive(Clone, Copy)]
pub enum LegacyEffect<'a> {
    Add {
        key: &'a [u8],
        base: Stamp,
        delta: i64,
    },
    /// `members` are length-prefixed names, each followed by its value if it is put in a hash.
    Members {
        key: &'a [u8],
        base: Stamp,
        kind: Kind,
        put: bool,
        members: &'a [u8],
    },
    /// A whole-key write to every key.
    Flush,
}

impl<'a> Effect<'a> {
    #[inline]
    pub fn put(self, out: &mut Vec<u8>) {
        if let Self::Write { db, .. } | Self::Add { db, .. } = self
            && db != Db::FIRST
        {
            out.extend([IN_DATABASE, db.number()]);
        }
        match self {
            Self::Write { key, value, deadline, .. } => {
                if deadline == NEVER {
                    out.push(if value.is_some() { SET } else { DELETE });
                } else {
                    out.push(SET_EXPIRING);
                    out.put_u64(deadline);
                }
                out.put_bytes(key);
                out.extend_from_slice(value.unwrap_or_default());
            }
            Self::Add { key, delta, .. } => {
                out.push(ADD);
                out.put_bytes(key);
                out.put_u64(delta as u64);
            }
            Self::Tick(time_ms) => {
                out.push(TICK);
                out.put_u64(time_ms);
            }
            Self::Legacy(_) => {}
        }
    }

    #[inline]
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (db, mut reader) = match bytes {
            [IN_DATABASE, db, rest @ ..] => (Db::new(*db).ok_or(Malformed)?, Reader(rest)),
            _ => (Db::FIRST, Reader(bytes)),
        };
        let tag = reader.u8()?;
        Ok(match tag {
            SET | SET_EXPIRING | DELETE => {
                let deadline = if tag == SET_EXPIRING { reader.u64()? } else { NEVER };
                let key = reader.bytes()?;
                Self::Write { db, key, value: (tag != DELETE).then_some(reader.0), deadline }
            }
            ADD => Self::Add { db, key: reader.bytes()?, delta: reader.u64()? as i64 },
            TICK => Self::Tick(reader.u64()?),
            _ => Self::Legacy(LegacyEffect::read(tag, reader)?),
        })
    }
}

impl<'a> LegacyEffect<'a> {
    #[cold]
    fn read(tag: u8, mut reader: Reader<'a>) -> Result<Self, Malformed> {
        if tag == FLUSH {
            return Ok(Self::Flush);
        }
        let (key, base) = (reader.bytes()?, Stamp::read(&mut reader)?);
        let (kind, put) = match tag {
            LEGACY_ADD => return Ok(Self::Add { key, base, delta: reader.u64()? as i64 }),
            HASH_PUT | HASH_REMOVE => (Kind::Hash, tag == HASH_PUT),
            SET_PUT | SET_REMOVE => (Kind::Set, tag == SET_PUT),
            _ => return Err(Malformed),
        };
        Ok(Self::Members { key, base, kind, put, members: reader.0 })
    }
}
