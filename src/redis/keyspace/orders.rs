//! An ordered job as it is sent and logged: the origin's `max_value_size`, and then the writes.

use super::database::Db;
use super::operation::{Framing, Operation};
use crate::base::codec::{Put, Reader};
use crate::redis::resp::{Args, Span};

const QUEUED: u8 = 0x80;

/// Finds the operation that has this name, if it takes so many arguments.
pub type Lookup = fn(&[u8], usize) -> Option<&'static Operation>;

pub fn put_head(max_value_size: usize, out: &mut Vec<u8>) {
    out.put_u32(max_value_size as u32);
}

#[inline]
pub fn put_order(op: &Operation, framing: Framing, args: Args<'_>, out: &mut Vec<u8>) {
    out.push(framing.db.number() | if framing.is_queued { QUEUED } else { 0 });
    out.put_bytes(op.name.as_bytes());
    out.put_u32(args.len() as u32);
    args.iter().for_each(|arg| out.put_bytes(arg));
}

pub fn max_value_size(job: &[u8]) -> usize {
    Reader(job).u32().unwrap_or(0) as usize
}

/// Visits the writes, up to the first that is malformed or unknown. `spans` is scratch.
#[inline]
pub fn each_order(
    job: &[u8],
    lookup: Lookup,
    spans: &mut Vec<Span>,
    mut visit: impl FnMut(&'static Operation, Framing, Args<'_>),
) {
    let mut reader = Reader(job.get(4..).unwrap_or_default());
    let mut last: Option<(&'static Operation, u32)> = None;
    let mut next = || {
        let (flags, name, count) = (reader.u8().ok()?, reader.bytes().ok()?, reader.u32().ok()?);
        spans.clear();
        for _ in 0..count {
            let length = reader.bytes().ok()?.len();
            spans.push(Span::new(job.len() - reader.0.len() - length, length));
        }
        let own = || {
            [Operation::GUARD, Operation::TIDY].into_iter().find(|it| it.name.as_bytes() == name)
        };
        let (db, is_queued) = (Db::new(flags & !QUEUED)?, flags & QUEUED != 0);
        // A pipeline mostly repeats one command.
        last = last.filter(|&(op, known)| known == count && op.name.as_bytes() == name);
        last = last.or_else(|| Some((lookup(name, spans.len()).or_else(own)?, count)));
        let (op, _) = last?;
        visit(op, Framing { db, is_queued, ..Framing::default() }, Args { bytes: job, spans });
        Some(())
    };
    while next().is_some() {}
    spans.shrink_to(1024);
}
