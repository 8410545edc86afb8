//! The sparse encoding: runs of equal registers.
//!
//! `00llllll` and `01llllll llllllll` are `l + 1` zeros, and `1rrrrrll` is `l + 1` times the rank
//! `r + 1`.

use std::ops::Range;

use super::registers::{Observation, REGISTERS, Registers};

/// With the header, Redis's default `hll-sparse-max-bytes`.
const MAX_BYTES: usize = 3000 - 16;
const MAX_RANK: u8 = 32;
const MAX_RANKED_RUN: usize = 4;
const MAX_SHORT_RUN: usize = 64;

pub const EMPTY: [u8; 2] = [0x7f, 0xff];

/// The runs do not add up to the number of registers.
#[derive(Debug)]
pub struct Corrupt;

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    /// The first run, and the number of its bytes.
    fn read(bytes: &[u8]) -> Option<(Self, usize)> {
        let (rank, more, size) = match *bytes {
            [code @ 0x80..=0xff, ..] => ((code >> 2 & 31) + 1, usize::from(code & 3), 1),
            [code @ 0..0x40, ..] => (0, usize::from(code), 1),
            [high, low, ..] => (0, usize::from(high & 0x3f) << 8 | usize::from(low), 2),
            _ => return None,
        };
        Some((Self { rank, len: more + 1 }, size))
    }

    fn put(self, out: &mut Vec<u8>) {
        let Some(more) = self.len.checked_sub(1) else { return };
        match self.rank {
            0 if self.len <= MAX_SHORT_RUN => out.push(more as u8),
            0 => out.extend((0x4000 | more as u16).to_be_bytes()),
            rank => out.push(0x80 | (rank - 1) << 2 | more as u8),
        }
    }
}

/// Unless only the dense encoding will do.
pub fn encode(registers: &Registers) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    for equal in registers.chunk_by(PartialEq::eq) {
        let rank = Some(equal[0]).filter(|&it| it <= MAX_RANK)?;
        let runs = equal.chunks(if rank == 0 { REGISTERS } else { MAX_RANKED_RUN });
        runs.for_each(|it| Run { rank, len: it.len() }.put(&mut body));
    }
    (body.len() <= MAX_BYTES).then_some(body)
}

pub fn merge_into(registers: &mut Registers, mut body: &[u8]) -> Result<(), Corrupt> {
    let mut start = 0;
    while !body.is_empty() {
        let (Run { rank, len }, size) = Run::read(body).ok_or(Corrupt)?;
        let covered = registers.get_mut(start..start + len).ok_or(Corrupt)?;
        if rank > 0 {
            covered.iter_mut().for_each(|it| *it = rank.max(*it));
        }
        (start, body) = (start + len, &body[size..]);
    }
    if start == REGISTERS { Ok(()) } else { Err(Corrupt) }
}

pub enum Raised {
    No,
    Yes,
    /// Nothing has changed, because only the dense encoding will do.
    Outgrown,
}

/// Splits the run that holds the register, and looks no further than that.
pub fn raise(body: &mut Vec<u8>, seen: Observation) -> Result<Raised, Corrupt> {
    if seen.rank > MAX_RANK {
        return Ok(Raised::Outgrown);
    }
    let (mut previous, mut at, mut before) = (0, 0, seen.index);
    let (run, size) = loop {
        let (run, size) = Run::read(&body[at..]).ok_or(Corrupt)?;
        if before < run.len {
            break (run, size);
        }
        (previous, at, before) = (at, at + size, before - run.len);
    };
    if run.rank >= seen.rank {
        return Ok(Raised::No);
    }
    let mut parts = Vec::new();
    Run { len: before, ..run }.put(&mut parts);
    Run { rank: seen.rank, len: 1 }.put(&mut parts);
    Run { len: run.len - before - 1, ..run }.put(&mut parts);
    if parts.len() > size && body.len() + parts.len() - size > MAX_BYTES {
        return Ok(Raised::Outgrown);
    }
    let changed = previous..at + parts.len();
    body.splice(at..at + size, parts);
    join(body, changed);
    Ok(Raised::Yes)
}

/// Joins each run in these bytes with the next, where one byte can stand for both.
fn join(body: &mut Vec<u8>, Range { start: mut at, mut end }: Range<usize>) {
    while at < end
        && let Some((run, size)) = Run::read(&body[at..])
        && let Some((next, _)) = Run::read(&body[at + size..])
    {
        if run.rank > 0 && run.rank == next.rank && run.len + next.len <= MAX_RANKED_RUN {
            body[at] += next.len as u8;
            body.remove(at + 1);
            end -= 1;
        } else {
            at += size;
        }
    }
}
