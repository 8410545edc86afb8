//! A job: one connection's consecutive commands for one shard, and their replies so far.

use std::ops::Range;

use super::draft::Draft;
use super::{Call, Served, Stop, Store};
use crate::lattice::ShardId;
use crate::redis::resp::{Args, Protocol, Replies, Span};
use crate::replica::Effects;

/// A job's buffers are kept for the next one up to this size.
const KEPT_BYTES: usize = 64 << 10;
/// A job stops early once its replies are this large, so that a pipeline cannot multiply them.
const PAUSE_BYTES: usize = 256 << 10;

/// What a shard needs to know of a command.
#[derive(Clone, Copy)]
pub struct Operation {
    pub serve: fn(&mut Call<'_, '_>) -> Served,
    pub access: Access,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Reads,
    /// Allowed when memory or the disk is full.
    Deletes,
    /// Allowed even when the disk has no room to log a delete.
    Clears,
    Adds,
}

impl Operation {
    pub fn writes(self) -> bool {
        self.access != Access::Reads
    }
}

struct Command {
    op: Operation,
    protocol: Protocol,
    args: Range<u32>,
}

#[derive(Default)]
pub struct Job {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    commands: Vec<Command>,
    replies: Vec<u8>,
    /// Where each reply ends. Its length is the number of commands that have run.
    reply_ends: Vec<usize>,
    /// Commands from here on ran in the batch under way, and stand or fall with it.
    confirmed: usize,
    /// Replies that the caller has taken, and where they end.
    taken: usize,
    taken_bytes: usize,
    max_reply_size: usize,
    /// The majority's clock at the job's barrier. If it moved on, so could the need for a tick.
    majority_ms: Option<u64>,
    draft: Draft,
    has_writes: bool,
    shard: ShardId,
    next_shard: Option<ShardId>,
}

impl Job {
    /// For a store that has one shard.
    pub fn new(max_reply_size: usize) -> Box<Self> {
        Self::for_shard(ShardId(0), 1, max_reply_size)
    }

    pub fn for_shard(shard: ShardId, shards: u16, max_reply_size: usize) -> Box<Self> {
        let next_shard = Some(ShardId(shard.0 + 1)).filter(|next| next.0 < shards);
        Box::new(Self { max_reply_size, shard, next_shard, ..Self::default() })
    }

    #[inline]
    pub fn push<'a>(
        &mut self,
        op: Operation,
        protocol: Protocol,
        args: impl IntoIterator<Item = &'a [u8]>,
    ) {
        let first = self.spans.len() as u32;
        self.has_writes |= op.writes();
        self.commands.push(Command { op, protocol, args: first..first });
        self.extend_last(args);
    }

    /// As `push`, for the first command, whose arguments stay where they lie. Before
    /// the job is used, `adopt` must give it the buffer that begins with `args.bytes`.
    pub fn push_in_place(&mut self, op: Operation, protocol: Protocol, args: Args<'_>) {
        self.spans.extend_from_slice(args.spans);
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

    /// Runs the commands against the state at the job's barrier, until one has to wait.
    pub(super) fn run(&mut self, store: &Store, effects: &mut Effects<'_>) {
        self.draft.clear();
        self.confirmed = self.reply_ends.len();
        let majority_ms = *self.majority_ms.get_or_insert(effects.cluster.reached_ms);
        for command in &self.commands[self.confirmed..] {
            let start = self.replies.len();
            if start >= PAUSE_BYTES {
                return;
            }
            let spans = &self.spans[command.args.start as usize..command.args.end as usize];
            let mut call = Call {
                store,
                args: Args { bytes: &self.bytes, spans },
                reply: Replies { out: &mut self.replies, protocol: command.protocol },
                shard: self.shard,
                next_shard: self.next_shard,
                reply_limit: start.saturating_add(self.max_reply_size),
                majority_ms,
                draft: &mut self.draft,
                effects,
                ends_batch: false,
            };
            if let Err(stop) = (command.op.serve)(&mut call) {
                call.reply.out.truncate(start);
                match stop {
                    Stop::Wait => return effects.resume_when_applied(),
                    Stop::Error(message) => call.reply.error(message),
                    Stop::ReplyTooLarge => call.reply.error(format_args!(
                        "ERR the reply exceeds max_reply_size ({})",
                        self.max_reply_size
                    )),
                }
            }
            self.reply_ends.push(call.reply.out.len());
            if call.ends_batch {
                return effects.resume_when_applied();
            }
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
            let Self { max_reply_size, shard, next_shard, .. } = *self;
            *self = Self { max_reply_size, shard, next_shard, ..Self::default() };
        }
        self.bytes.clear();
        self.spans.clear();
        self.commands.clear();
        self.reply_ends.clear();
        (self.taken, self.has_writes) = (0, false);
        self.rewind();
    }
}
