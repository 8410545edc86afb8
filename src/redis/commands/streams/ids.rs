//! Reading the ids of entries from arguments.

use std::ops::RangeInclusive;

use crate::redis::commands::syntax::{Outcome, unsigned};
use crate::redis::keyspace::values::stream::EntryId;
use crate::redis::resp::Args;

pub const EVERY_ID: RangeInclusive<EntryId> = EntryId::ZERO..=EntryId::MAX;

const INVALID: &str = "ERR Invalid stream ID specified as stream command argument";
const LONGEST: usize = 127;

/// What XADD is told of the id to give.
#[derive(Clone, Copy)]
pub enum NewId {
    Automatic,
    Within { ms: u64 },
    Exactly(EntryId),
}

fn number(text: &[u8]) -> Outcome<u64> {
    unsigned(text.trim_ascii_start()).ok_or(INVALID.into())
}

fn halves(text: &[u8]) -> Outcome<(u64, Option<&[u8]>)> {
    let mut halves = text.splitn(2, |&it| it == b'-');
    let ms = halves.next().filter(|_| text.len() <= LONGEST).ok_or(INVALID)?;
    Ok((number(ms)?, halves.next()))
}

fn completed(text: &[u8], default_sequence: u64) -> Outcome<EntryId> {
    let (ms, sequence) = halves(text)?;
    Ok(EntryId { ms, sequence: sequence.map_or(Ok(default_sequence), number)? })
}

pub fn id(text: &[u8]) -> Outcome<EntryId> {
    completed(text, 0)
}

pub fn all_ids(args: Args<'_>) -> Outcome<Vec<EntryId>> {
    args.iter().map(id).collect()
}

/// It may be `-` or `+` too.
pub fn id_or_extreme(text: &[u8], default_sequence: u64) -> Outcome<EntryId> {
    match text {
        b"-" => Ok(EntryId::ZERO),
        b"+" => Ok(EntryId::MAX),
        _ => completed(text, default_sequence),
    }
}

pub fn new_id(text: &[u8]) -> Outcome<NewId> {
    if text == b"*" {
        return Ok(NewId::Automatic);
    }
    match halves(text)? {
        (ms, Some(b"*")) => Ok(NewId::Within { ms }),
        _ => id(text).map(NewId::Exactly),
    }
}

/// The first id of a range, which `(` makes exclusive.
pub fn range_start(text: &[u8]) -> Outcome<EntryId> {
    let Some(text) = text.strip_prefix(b"(") else { return id_or_extreme(text, 0) };
    id(text)?.next().ok_or("ERR invalid start ID for the interval".into())
}

fn range_end(text: &[u8]) -> Outcome<EntryId> {
    let Some(text) = text.strip_prefix(b"(") else { return id_or_extreme(text, u64::MAX) };
    completed(text, u64::MAX)?.previous().ok_or("ERR invalid end ID for the interval".into())
}

pub fn id_range(start: &[u8], end: &[u8]) -> Outcome<RangeInclusive<EntryId>> {
    Ok(range_start(start)?..=range_end(end)?)
}
