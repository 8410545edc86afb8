//! A job: one connection's consecutive commands for one shard, and their replies so far.

use std::ops::Range;

use super::draft::Draft;
use super::record::Kind;
use crate::redis::resp::{Protocol, Replies, Span};

/// A job's buffers are kept for the next one up to this size.
const KEPT_BYTES: usize = 64 << 10;

/// A command whose syntax has been checked. Its keys, members and values stay as arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Get,
    GetRange {
        start: i64,
        end: i64,
    },
    Strlen,
    /// Takes key and value pairs.
    Set(Expiry),
    Ttl {
        in_ms: bool,
    },
    Type,
    Delete,
    Exists,
    GetMany,
    /// With `counted`, replies how many are new, and otherwise `OK`.
    PutMembers {
        kind: Kind,
        counted: bool,
    },
    RemoveMembers(Kind),
    GetField,
    GetFields,
    HasMember(Kind),
    HasMembers,
    CountMembers(Kind),
    ListMembers(Kind, Listing),
    /// Takes the key and a pattern.
    ScanMembers(Kind, Scan),
    /// Takes the key, and the error in the scan's options, which counts only if the key exists.
    MalformedScan(Kind),
    CounterAdd(i64),
    CounterGet,
    /// Takes a pattern. `last` says whether this is the last shard.
    ScanKeys {
        scan: Scan,
        kinds: [bool; 4],
        shard: u8,
        last: bool,
    },
    Keys,
    CountKeys,
    Flush,
    /// One chunk of a snapshot that the caller names, for a backup.
    Export {
        id: u64,
        index: u64,
    },
    Tick,
}

impl Op {
    pub fn writes(self) -> bool {
        self.adds_data() || matches!(self, Self::Delete | Self::RemoveMembers(_) | Self::Flush)
    }

    pub fn adds_data(self) -> bool {
        matches!(self, Self::Set(_) | Self::PutMembers { .. } | Self::CounterAdd(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    AfterMs(u64),
    AtMs(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Names,
    Values,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scan {
    pub from: u64,
    pub count: u32,
}

pub(super) struct Command {
    pub op: Op,
    pub protocol: Protocol,
    pub args: Range<u32>,
}

#[derive(Default)]
pub struct Job {
    pub(super) bytes: Vec<u8>,
    pub(super) spans: Vec<Span>,
    pub(super) commands: Vec<Command>,
    pub(super) replies: Vec<u8>,
    /// Where each reply ends. Its length is the number of commands that have run.
    pub(super) reply_ends: Vec<usize>,
    /// Commands from here on ran in the batch under way, and stand or fall with it.
    pub(super) confirmed: usize,
    /// Replies that the caller has taken, and where they end.
    taken: usize,
    taken_bytes: usize,
    pub(super) max_reply_size: usize,
    /// The majority's clock at the job's barrier. If it moved on, so could the need for a tick.
    pub(super) majority_ms: Option<u64>,
    pub(super) draft: Draft,
    has_writes: bool,
}

impl Job {
    pub fn new(max_reply_size: usize) -> Box<Self> {
        Box::new(Self { max_reply_size, ..Self::default() })
    }

    pub(super) fn tick() -> Box<Self> {
        let mut job = Self::new(usize::MAX);
        job.push(Op::Tick, Protocol::Resp2, []);
        job
    }

    #[inline]
    pub fn push<'a>(
        &mut self,
        op: Op,
        protocol: Protocol,
        args: impl IntoIterator<Item = &'a [u8]>,
    ) {
        let first = self.spans.len() as u32;
        self.has_writes |= op.writes();
        self.commands.push(Command { op, protocol, args: first..first });
        self.extend_last(args);
    }

    /// As `push`, for the first command, whose arguments stay where they lie in `request`. Before
    /// the job is used, `adopt` must give it the buffer that begins with `request`.
    pub fn push_in_place<'a>(
        &mut self,
        op: Op,
        protocol: Protocol,
        request: &'a [u8],
        args: impl IntoIterator<Item = &'a [u8]>,
    ) {
        let span = |arg: &[u8]| Span::new(arg.as_ptr().addr() - request.as_ptr().addr(), arg.len());
        self.spans.extend(args.into_iter().map(span));
        self.has_writes = op.writes();
        self.commands.push(Command { op, protocol, args: 0..self.spans.len() as u32 });
    }

    /// Takes the first `length` bytes out of `buffer`, with its memory.
    pub fn adopt(&mut self, buffer: &mut Vec<u8>, length: usize) {
        self.bytes.extend_from_slice(&buffer[length..]);
        buffer.truncate(length);
        std::mem::swap(&mut self.bytes, buffer);
    }

    /// Gives the last command more arguments.
    #[inline]
    pub fn extend_last<'a>(&mut self, args: impl IntoIterator<Item = &'a [u8]>) {
        for arg in args {
            self.spans.push(Span::new(self.bytes.len(), arg.len()));
            self.bytes.extend_from_slice(arg);
        }
        if let Some(command) = self.commands.last_mut() {
            command.args.end = self.spans.len() as u32;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    pub fn has_writes(&self) -> bool {
        self.has_writes
    }

    /// Whether any of its writes has taken effect, or still may.
    pub fn has_run_a_write(&self) -> bool {
        self.commands[..self.reply_ends.len()].iter().any(|command| command.op.writes())
    }

    pub(super) fn bytes_to_write(&self) -> usize {
        if self.has_writes { self.bytes.len().max(1) } else { 0 }
    }

    /// Replies that are ready and not yet taken. A job that has written a lot of them stops early,
    /// and must be submitted again once they are taken.
    pub fn replies_ready(&self) -> usize {
        self.reply_ends.len() - self.taken
    }

    /// Takes the next `count` ready replies.
    pub fn take_replies(&mut self, count: usize) -> &[u8] {
        let start = self.taken_bytes;
        self.taken += count;
        self.taken_bytes = self.reply_ends[self.taken - 1];
        &self.replies[start..self.taken_bytes]
    }

    /// Prepares a job that stopped early to be submitted again.
    pub fn rewind(&mut self) {
        self.replies.clear();
        self.taken_bytes = 0;
        self.majority_ms = None;
        self.confirmed = self.reply_ends.len();
    }

    /// Answers every command that is not confirmed with an error: `unknown` for a write that was
    /// handed to an agreement, and `unchanged` for the rest.
    pub fn fail(&mut self, unknown: &str, unchanged: &str) {
        let ran = self.reply_ends.len();
        self.reply_ends.truncate(self.confirmed);
        self.replies.truncate(if self.confirmed > self.taken {
            self.reply_ends[self.confirmed - 1]
        } else {
            0
        });
        for (index, command) in self.commands.iter().enumerate().skip(self.confirmed) {
            let message = if index < ran && command.op.writes() { unknown } else { unchanged };
            Replies { out: &mut self.replies, protocol: command.protocol }.error(message);
            self.reply_ends.push(self.replies.len());
        }
    }

    pub fn clear(&mut self) {
        if self.bytes.capacity().max(self.replies.capacity()).max(8 * self.spans.capacity())
            > KEPT_BYTES
        {
            *self = Self { max_reply_size: self.max_reply_size, ..Self::default() };
        }
        self.bytes.clear();
        self.spans.clear();
        self.commands.clear();
        self.reply_ends.clear();
        (self.taken, self.has_writes) = (0, false);
        self.rewind();
    }
}
