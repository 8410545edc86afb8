//! A job: one connection's consecutive commands for one shard, and their replies so far.
//!
//! It runs past a barrier if all its writes commute. Otherwise it is ordered, reads and all.

mod running;

use std::ops::Range;

use super::audience::{Enrolment, Message, Wait};
use super::call::Findings;
use super::draft::Draft;
use super::found::Version;
use super::operation::{Framing, Operation, Scope};
use super::terms::Terms;
use crate::config::Limits;
use crate::membership::Folder;
use crate::redis::resp::{Args, Replies, Span};

/// A job's buffers are kept for the next one up to this size.
const KEPT_BYTES: usize = 64 << 10;

struct Command {
    op: &'static Operation,
    framing: Framing,
    args: Range<u32>,
}

/// What its last command does on this replica alone.
pub enum Errand {
    Wait(Box<Wait>),
    Enrol(Box<Enrolment>),
    Leave(Vec<Enrolment>),
}

/// What the commands are, taken together. Each `until` is one past the last such command.
#[derive(Clone, Copy, Default)]
struct Shape {
    writes: usize,
    writes_until: usize,
    ordered_until: usize,
    /// Of those that an ordered batch holds.
    handed_until: usize,
    has_lone_write: bool,
    has_script: bool,
    has_other_databases: bool,
}

#[derive(Default)]
pub struct Job {
    terms: Terms,
    /// Names the shard count that it was routed by.
    pub folder: Folder,
    pub errand: Option<Errand>,
    /// What it has published to the channels of other shards, and the first command of that run.
    relays: (Vec<Message<Vec<u8>>>, usize),
    bytes: Vec<u8>,
    spans: Vec<Span>,
    commands: Vec<Command>,
    shape: Shape,
    replies: Vec<u8>,
    /// Where each reply ends. Its length is the number of commands that have run.
    reply_ends: Vec<usize>,
    /// Commands from here on ran in the batch under way, and stand or fall with it.
    confirmed: usize,
    /// Replies that the caller has taken, and where they end.
    taken: usize,
    taken_bytes: usize,
    /// The majority's clock at the job's barrier. If it moved on, so could the need for a tick.
    majority_ms: Option<u64>,
    draft: Draft,
    findings: Findings,
    /// Watched keys, each with the command that names it and the version that it must have then.
    lookouts: Vec<(usize, Vec<u8>, Version)>,
    has_seen_a_change: bool,
    /// Whether its last command was in a transaction that ran.
    has_committed: bool,
}

impl Job {
    /// With the default limits, but for that of a reply.
    pub fn new(max_reply_size: usize) -> Box<Self> {
        Self::under(Terms { max_reply_size, ..Terms::of(&Limits::default()) }, Folder::default())
    }

    pub fn under(terms: Terms, folder: Folder) -> Box<Self> {
        Box::new(Self { terms, folder, ..Self::default() })
    }

    #[inline]
    pub fn push<'a>(
        &mut self,
        op: &'static Operation,
        framing: Framing,
        args: impl IntoIterator<Item = &'a [u8]>,
    ) {
        self.begin_command(op, framing, 0);
        self.extend_last(args);
    }

    /// As `push`, in one copy, for arguments that are in the order of their buffer.
    #[inline(always)]
    pub fn push_parsed(&mut self, op: &'static Operation, framing: Framing, args: Args<'_>) {
        self.begin_command(op, framing, args.len());
        let (bytes, spans) = args.moved_to(self.bytes.len());
        spans.for_each(|span| self.spans.push(span));
        self.bytes.extend_from_slice(bytes);
    }

    /// Its arguments will be the next so many spans.
    #[inline(always)]
    fn begin_command(&mut self, op: &'static Operation, framing: Framing, args: usize) {
        let first = self.spans.len() as u32;
        self.commands.push(Command { op, framing, args: first..first + args as u32 });
        let (shape, count) = (&mut self.shape, self.commands.len());
        if op.writes() {
            (shape.writes, shape.writes_until) = (shape.writes + 1, count);
            shape.has_lone_write |= op.commutes_only_alone;
            shape.has_script |= op.scope == Scope::Script;
        }
        // A draft knows its keys only by name.
        shape.has_other_databases |= framing.db != self.commands[0].framing.db;
        if op.prepare.is_none()
            || framing.is_ordered
            || shape.has_lone_write && shape.writes > 1
            || shape.has_other_databases && shape.writes > 0
        {
            shape.ordered_until = count;
        }
    }

    /// As `push`, for the first command, whose arguments stay where they lie. Before
    /// the job is used, `adopt` must give it the buffer that begins with `args.bytes`.
    pub fn push_in_place(&mut self, op: &'static Operation, framing: Framing, args: Args<'_>) {
        self.begin_command(op, framing, args.len());
        self.spans.extend_from_slice(args.spans);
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

    /// A version can come back: all missing keys have one. EXEC cannot tell, which matters only if
    /// the connection saw the key meanwhile. So the last command, which names it, compares too.
    pub fn look_out_for(&mut self, key: &[u8], version: Version) {
        let last = self.commands.len().checked_sub(1);
        self.lookouts.extend(last.map(|index| (index, key.to_vec(), version)));
    }

    pub fn has_seen_a_change(&self) -> bool {
        self.has_seen_a_change
    }

    #[inline]
    fn args_of(&self, command: &Command) -> Args<'_> {
        let spans = &self.spans[command.args.start as usize..command.args.end as usize];
        Args { bytes: &self.bytes, spans }
    }

    #[inline]
    pub(super) fn is_ordered(&self) -> bool {
        self.reply_ends.len() < self.shape.ordered_until
    }

    fn keep_replies(&mut self, count: usize) {
        self.reply_ends.truncate(count);
        self.replies.truncate(if count > self.taken { self.reply_ends[count - 1] } else { 0 });
    }

    /// What its last run published to the channels of other shards, once.
    pub fn take_relays(&mut self) -> Vec<Message<Vec<u8>>> {
        std::mem::take(&mut self.relays.0)
    }

    /// Those messages may not have gone out, so `fail` is to answer for that whole run.
    pub fn doubt_last_run(&mut self) {
        self.confirmed = self.relays.1;
    }

    /// Whether every command has a reply that stands, even if the job has failed since.
    pub fn is_settled(&self) -> bool {
        self.confirmed == self.commands.len()
    }

    pub fn ends_with(&self, op: &Operation) -> bool {
        self.commands.last().is_some_and(|it| it.op.name == op.name)
    }

    /// Whether every command has run.
    pub fn is_done(&self) -> bool {
        self.reply_ends.len() == self.commands.len()
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    /// The name and the arguments of the first command that a client sent.
    pub fn first_command(&self) -> Option<(&'static str, Args<'_>)> {
        let spreads_script =
            |it: &Command| it.op.name == "script|load" && !self.args_of(it).is(0, "load");
        let first = self.commands.iter().find(|it| !it.op.is_own() && !spreads_script(it))?;
        Some((first.op.name, self.args_of(first)))
    }

    pub fn command(&self, index: usize) -> Option<(&'static Operation, Framing, Args<'_>)> {
        self.commands.get(index).map(|it| (it.op, it.framing, self.args_of(it)))
    }

    /// The number of commands that have run.
    pub fn done(&self) -> usize {
        self.reply_ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    pub fn has_writes(&self) -> bool {
        self.shape.writes > 0
    }

    /// Whether it could come back with a write still to run, for it stops early only after reads.
    pub fn may_hold_a_write(&self) -> bool {
        let Shape { writes, writes_until, .. } = self.shape;
        writes < writes_until
            && self.commands[..writes_until].iter().any(|it| it.op.execute.is_none())
    }

    /// The number of commands that have run, or have been handed to an agreement.
    fn begun(&self) -> usize {
        self.reply_ends.len().max(self.shape.handed_until)
    }

    /// Whether any of its writes has taken effect, or still may.
    pub fn has_run_a_write(&self) -> bool {
        self.commands[..self.begun()].iter().any(|command| command.op.writes())
    }

    pub(super) fn bytes_to_write(&self) -> usize {
        if self.has_writes() { self.bytes.len().max(1) } else { 0 }
    }

    /// The versions that its WATCH found, once.
    pub fn take_versions(&mut self) -> Option<Vec<Version>> {
        self.findings.versions.take()
    }

    /// Whether it has ended with a transaction that was not aborted.
    pub fn has_committed(&self) -> bool {
        self.has_committed && self.is_done()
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
    /// handed to an agreement, and `unchanged` for the rest. A transaction gets one in all.
    pub fn fail(&mut self, unknown: &str, unchanged: &str) {
        let begun = self.begun();
        self.keep_replies(self.confirmed);
        for (index, command) in self.commands.iter().enumerate().skip(self.confirmed) {
            if !command.framing.is_queued {
                let queued =
                    self.commands[index + 1..].iter().take_while(|it| it.framing.is_queued);
                let writes = queued.chain([command]).any(|it| it.op.writes());
                let message = if index < begun && writes { unknown } else { unchanged };
                Replies { out: &mut self.replies, protocol: command.framing.protocol }
                    .error(message);
            }
            self.reply_ends.push(self.replies.len());
        }
    }

    pub fn clear(&mut self) {
        if self.bytes.capacity().max(self.replies.capacity()).max(8 * self.spans.capacity())
            > KEPT_BYTES
        {
            *self = Self { terms: self.terms, folder: self.folder, ..Self::default() };
        }
        self.bytes.clear();
        self.spans.clear();
        self.commands.clear();
        self.reply_ends.clear();
        (self.taken, self.shape, self.findings, self.has_committed) = Default::default();
        (self.lookouts, self.has_seen_a_change, self.errand) = Default::default();
        self.rewind();
    }
}
