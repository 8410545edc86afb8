//! An ordered job as it is sent and logged: its terms, and then the writes.

use super::database::Db;
use super::operation::{Framing, Operation};
use super::terms::Terms;
use crate::base::bytes::is_same;
use crate::base::codec::{Put, Reader};
use crate::redis::resp::{Args, Protocol, Span};

// Beside the number of the database.
const QUEUED: u8 = 0x80;
const RETRY: u8 = 0x40;
const FULL: u8 = 0x20;
/// The size of a reply can decide how many steps a script takes, so all must build the same one.
const RESP3: u8 = 0x10;

/// Finds the operation that has this name, if it takes so many arguments.
pub type Lookup = fn(&[u8], usize) -> Option<&'static Operation>;

#[inline]
pub fn put_order(op: &Operation, framing: Framing, args: Args<'_>, out: &mut Vec<u8>) {
    let Framing { db, is_queued, is_retry, is_full, protocol, .. } = framing;
    let flag = |is_set, bit| if is_set { bit } else { 0 };
    let flags = flag(is_queued, QUEUED) | flag(is_retry, RETRY) | flag(is_full, FULL);
    out.push(db.number() | flags | flag(protocol == Protocol::Resp3, RESP3));
    out.put_bytes(op.name.as_bytes());
    out.put_u32(args.len() as u32);
    args.iter().for_each(|arg| out.put_bytes(arg));
}

/// Its terms, and the rest.
#[inline]
pub fn split(job: &[u8]) -> (Terms, &[u8]) {
    let mut reader = Reader(job);
    Terms::read(&mut reader).map_or((Terms::default(), &[]), |terms| (terms, reader.0))
}

/// Visits the writes, up to the first that is malformed or unknown. `spans` is scratch.
#[inline]
pub fn each_order(
    job: &[u8],
    lookup: Lookup,
    spans: &mut Vec<Span>,
    mut visit: impl FnMut(&'static Operation, Framing, Args<'_>),
) {
    let mut reader = Reader(split(job).1);
    let mut last: Option<(&'static Operation, u32)> = None;
    let mut next = || {
        let (flags, name, count) = (reader.u8().ok()?, reader.bytes().ok()?, reader.u32().ok()?);
        spans.clear();
        for _ in 0..count {
            let length = reader.bytes().ok()?.len();
            spans.push(Span::new(job.len() - reader.0.len() - length, length));
        }
        let own = || {
            [Operation::GUARD, Operation::TIDY, Operation::MOMENT]
                .into_iter()
                .find(|it| it.name.as_bytes() == name)
        };
        let db = Db::new(flags & !(QUEUED | RETRY | FULL | RESP3))?;
        let protocol = if flags & RESP3 == 0 { Protocol::Resp2 } else { Protocol::Resp3 };
        let [is_queued, is_retry, is_full] = [QUEUED, RETRY, FULL].map(|bit| flags & bit != 0);
        // A pipeline mostly repeats one command.
        last = last.filter(|&(op, known)| known == count && is_same(op.name.as_bytes(), name));
        last = last.or_else(|| Some((lookup(name, spans.len()).or_else(own)?, count)));
        let (op, _) = last?;
        visit(
            op,
            Framing { db, protocol, is_queued, is_retry, is_full, ..Framing::default() },
            Args { bytes: job, spans },
        );
        Some(())
    };
    while next().is_some() {}
    spans.shrink_to(1024);
}
