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

/// Those arguments of a write that are most often its key and a member. Any may be empty.
#[derive(Clone, Copy, Default)]
pub struct Outline<'a> {
    pub first: &'a [u8],
    pub second: &'a [u8],
    pub last: &'a [u8],
}

/// Of a job's writes, up to the first that is not to the first database.
#[inline]
pub fn outlines(job: &[u8]) -> impl Iterator<Item = Outline<'_>> {
    let mut reader = Reader(split(job).1);
    std::iter::from_fn(move || {
        let (_, _, count) =
            read_head(&mut reader).filter(|it| database_in(it.0) == Some(Db::FIRST))?;
        let mut outline = Outline::default();
        for index in 0..count {
            outline.last = reader.bytes().ok()?;
            match index {
                0 => outline.first = outline.last,
                1 => outline.second = outline.last,
                _ => {}
            }
        }
        Some(outline)
    })
}

/// A write's flags, its name and the number of its arguments.
#[inline(always)]
fn read_head<'a>(reader: &mut Reader<'a>) -> Option<(u8, &'a [u8], u32)> {
    Some((reader.u8().ok()?, reader.bytes().ok()?, reader.u32().ok()?))
}

#[inline(always)]
fn database_in(flags: u8) -> Option<Db> {
    Db::new(flags & !(QUEUED | RETRY | FULL | RESP3))
}

pub struct OrderReader {
    pub lookup: Lookup,
    spans: Vec<Span>,
    /// With its number of arguments. Clients mostly repeat one command.
    last: Option<(&'static Operation, u32)>,
}

impl OrderReader {
    pub fn new(lookup: Lookup) -> Self {
        Self { lookup, spans: Vec::new(), last: None }
    }

    #[inline(always)]
    fn operation(&mut self, name: &[u8], count: u32) -> Option<&'static Operation> {
        if let Some((op, known)) = self.last
            && known == count
            && is_same(op.name.as_bytes(), name)
        {
            return Some(op);
        }
        let own = [Operation::GUARD, Operation::TIDY, Operation::MOMENT];
        let own = || own.into_iter().find(|it| it.name.as_bytes() == name);
        let op = (self.lookup)(name, count as usize).or_else(own)?;
        self.last = Some((op, count));
        Some(op)
    }

    /// Visits a job's writes, up to the first that is malformed or unknown.
    #[inline]
    pub fn each(
        &mut self,
        job: &[u8],
        mut visit: impl FnMut(&'static Operation, Framing, Args<'_>),
    ) {
        let mut reader = Reader(split(job).1);
        let mut next = || {
            let (flags, name, count) = read_head(&mut reader)?;
            self.spans.clear();
            for _ in 0..count {
                let length = reader.bytes().ok()?.len();
                self.spans.push(Span::new(job.len() - reader.0.len() - length, length));
            }
            let (db, op) = (database_in(flags)?, self.operation(name, count)?);
            let protocol = if flags & RESP3 == 0 { Protocol::Resp2 } else { Protocol::Resp3 };
            let [is_queued, is_retry, is_full] = [QUEUED, RETRY, FULL].map(|bit| flags & bit != 0);
            visit(
                op,
                Framing { db, protocol, is_queued, is_retry, is_full, ..Framing::default() },
                Args { bytes: job, spans: &self.spans },
            );
            Some(())
        };
        while next().is_some() {}
        self.spans.shrink_to(1024);
    }
}
