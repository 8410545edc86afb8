//! The store's effects, and their encoding in payloads and logs.

use super::record::Kind;
use super::ticks::NEVER;
use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::Stamp;

const SET: u8 = 1;
const SET_EXPIRING: u8 = 2;
const DELETE: u8 = 3;
const ADD: u8 = 4;
const HASH_PUT: u8 = 5;
const HASH_REMOVE: u8 = 6;
const SET_PUT: u8 = 7;
const SET_REMOVE: u8 = 8;
const TICK: u8 = 9;
const FLUSH: u8 = 10;

/// `base` is rule R3: an update to part of a key counts unless a whole-key write is above it.
#[derive(Clone, Copy)]
pub enum Effect<'a> {
    Write {
        key: &'a [u8],
        value: Option<&'a [u8]>,
        deadline: u64,
    },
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
    /// Expires the values with a lower stamp whose deadline this time has reached.
    Tick(u64),
    /// A whole-key write to every key.
    Flush,
}

impl<'a> Effect<'a> {
    /// The last field takes the rest of the effect, so more members can be appended.
    #[inline]
    pub fn put(self, out: &mut Vec<u8>) {
        match self {
            Self::Write { key, value, deadline } => {
                if deadline == NEVER {
                    out.push(if value.is_some() { SET } else { DELETE });
                } else {
                    out.push(SET_EXPIRING);
                    out.put_u64(deadline);
                }
                out.put_bytes(key);
                out.extend_from_slice(value.unwrap_or_default());
            }
            Self::Add { key, base, delta } => {
                out.push(ADD);
                out.put_bytes(key);
                base.put(out);
                out.put_u64(delta as u64);
            }
            Self::Members { key, base, kind, put, members } => {
                out.push(match (kind, put) {
                    (Kind::Hash, true) => HASH_PUT,
                    (Kind::Hash, false) => HASH_REMOVE,
                    (_, true) => SET_PUT,
                    (_, false) => SET_REMOVE,
                });
                out.put_bytes(key);
                base.put(out);
                out.extend_from_slice(members);
            }
            Self::Tick(time_ms) => {
                out.push(TICK);
                out.put_u64(time_ms);
            }
            Self::Flush => out.push(FLUSH),
        }
    }

    #[inline]
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let tag = reader.u8()?;
        Ok(match tag {
            SET | SET_EXPIRING | DELETE => {
                let deadline = if tag == SET_EXPIRING { reader.u64()? } else { NEVER };
                Self::Write {
                    key: reader.bytes()?,
                    value: (tag != DELETE).then_some(reader.0),
                    deadline,
                }
            }
            ADD => Self::Add {
                key: reader.bytes()?,
                base: Stamp::read(&mut reader)?,
                delta: reader.u64()? as i64,
            },
            HASH_PUT | HASH_REMOVE | SET_PUT | SET_REMOVE => Self::Members {
                key: reader.bytes()?,
                base: Stamp::read(&mut reader)?,
                kind: if matches!(tag, HASH_PUT | HASH_REMOVE) { Kind::Hash } else { Kind::Set },
                put: matches!(tag, HASH_PUT | SET_PUT),
                members: reader.0,
            },
            TICK => Self::Tick(reader.u64()?),
            FLUSH => Self::Flush,
            _ => return Err(Malformed),
        })
    }
}
