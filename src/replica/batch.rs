//! What a command id stands for, as it is sent and logged: a commuting batch, an ordered batch, a
//! mark or a decree. `docs/storage.md` has the layouts.

use super::docket::Docket;
use crate::agreement::cuts::{Cut, Element, Mark, Round};
use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::{CommandId, CommandSet, Origin, Stamp};

// Any other first word is the first logical time of a commuting batch of the first epoch.
const COMMUTING: u64 = u64::MAX;
const ORDERED: u64 = u64::MAX - 1;
const CLAIM: u64 = u64::MAX - 2;
const CUT: u64 = u64::MAX - 3;
const DECREE: u64 = u64::MAX - 4;

/// How many fences there have been.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub u64);

/// A version of what ordered commands mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(pub u32);

impl Level {
    pub const FIRST: Self = Self(1);
}

/// What the origin of an ordered batch gives all its commands.
#[derive(Clone, Copy)]
pub struct Terms {
    pub level: Level,
    pub clock_ms: u64,
    /// Keeps clients from foreseeing what is left to chance.
    pub salt: u64,
}

#[derive(Clone, Copy)]
pub enum Content<'a> {
    Commuting { epoch: Epoch, first_time: u64, effects: Entries<'a> },
    Ordered { terms: Terms, commands: Entries<'a> },
    Claim { round: Round },
    Cut { round: Round, time_ms: u64, rest: Reader<'a> },
    Decree(Reader<'a>),
}

impl<'a> Content<'a> {
    #[inline]
    pub fn of(batch: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(batch);
        let mut number = || reader.u64().and_then(check_time);
        let (word, rest) = batch.split_first_chunk().ok_or(Malformed)?;
        let word = u64::from_le_bytes(*word);
        if let Ok(first_time) = number() {
            return Ok(Self::Commuting {
                epoch: Epoch(0),
                first_time,
                effects: Entries(Reader(rest)),
            });
        }
        Ok(match word {
            COMMUTING => {
                let (epoch, first_time) = (Epoch(number()?), number()?);
                Self::Commuting { epoch, first_time, effects: Entries(reader) }
            }
            ORDERED => {
                let (level, clock_ms, salt) = (Level(reader.u32()?), reader.u64()?, reader.u64()?);
                Self::Ordered { terms: Terms { level, clock_ms, salt }, commands: Entries(reader) }
            }
            CLAIM => Self::Claim { round: Round(number()?) },
            CUT => Self::Cut { round: Round(number()?), time_ms: reader.u64()?, rest: reader },
            DECREE => Self::Decree(reader),
            _ => return Err(Malformed),
        })
    }

    pub fn element(self) -> Element {
        match self {
            Self::Commuting { .. } => Element::Commuting,
            Self::Ordered { .. } | Self::Decree(_) => Element::Ordered,
            Self::Claim { round } => Element::Mark { round, is_cut: false },
            Self::Cut { round, .. } => Element::Mark { round, is_cut: true },
        }
    }

    pub fn cut(self) -> Result<Cut, Malformed> {
        let Self::Cut { mut rest, .. } = self else { return Err(Malformed) };
        Ok(Cut { parent: CommandId::read_optional(&mut rest)?, seen: CommandSet::read(&mut rest)? })
    }
}

/// Effects or commands, each after its length. They end at the first that is cut short.
#[derive(Clone, Copy)]
pub struct Entries<'a>(Reader<'a>);

impl<'a> Iterator for Entries<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let mut rest = self.0;
        let entry = rest.entry().ok()?;
        self.0 = rest;
        Some(entry)
    }
}

/// The effects in a batch, with their stamps. Only a commuting one has any.
#[inline]
pub fn effects_in(batch: &[u8], origin: Origin) -> impl Iterator<Item = (&[u8], Stamp)> {
    let (first_time, effects) = match Content::of(batch) {
        Ok(Content::Commuting { first_time, effects, .. }) => (first_time, effects),
        _ => (0, Entries(Reader(&[]))),
    };
    effects.zip((first_time..).map(move |time| Stamp { time, origin }))
}

/// Checks what comes from a peer or off the disk.
pub fn check_batch(batch: &[u8]) -> Result<(), Malformed> {
    match Content::of(batch)? {
        Content::Commuting { effects: mut entries, .. }
        | Content::Ordered { commands: mut entries, .. } => {
            entries.by_ref().for_each(drop);
            if entries.0.is_empty() { Ok(()) } else { Err(Malformed) }
        }
        Content::Claim { .. } => Ok(()),
        Content::Decree(mut text) => Docket::read(&mut text).map(drop),
        cut @ Content::Cut { .. } => cut.cut().map(drop),
    }
}

/// No cluster counts this far, and refusing such a logical time or sequence number keeps our own
/// from overflowing.
pub fn check_time(time: u64) -> Result<u64, Malformed> {
    if time < 1 << 63 { Ok(time) } else { Err(Malformed) }
}

pub fn start_commuting(epoch: Epoch, first_time: u64, out: &mut Vec<u8>) {
    if epoch != Epoch(0) {
        out.put_u64(COMMUTING);
        out.put_u64(epoch.0);
    }
    out.put_u64(first_time);
}

pub fn start_ordered(terms: Terms, out: &mut Vec<u8>) {
    out.put_u64(ORDERED);
    out.put_u32(terms.level.0);
    out.put_u64(terms.clock_ms);
    out.put_u64(terms.salt);
}

/// `time_ms` is a cut's tick.
pub fn put_mark(mark: &Mark, time_ms: u64, out: &mut Vec<u8>) {
    out.put_u64(if mark.cut.is_some() { CUT } else { CLAIM });
    out.put_u64(mark.round.0);
    if let Some(Cut { seen, parent }) = &mark.cut {
        out.put_u64(time_ms);
        CommandId::put_optional(*parent, out);
        seen.put(out);
    }
}

pub fn put_decree(docket: &Docket, out: &mut Vec<u8>) {
    out.put_u64(DECREE);
    docket.put(out);
}
