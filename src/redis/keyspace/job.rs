//! A job: one connection's consecutive commands for one shard, and their replies so far.
//!
//! It runs past a barrier if all its writes commute. Otherwise it is ordered, reads and all.

use std::ops::Range;

use super::audience::{Enrolment, Message, Wait};
use super::call::{Call, Findings, Times};
use super::data::Data;
use super::draft::Draft;
use super::edit::Editor;
use super::found::{Stop, Version};
use super::operation::{Framing, Operation, Prepare, Scope};
use super::orders;
use super::terms::Terms;
use super::ticks::NEVER;
use crate::config::Limits;
use crate::redis::resp::{Args, Replies, Span};
use crate::replica::{Effects, Reach};

/// A job's buffers are kept for the next one up to this size.
const KEPT_BYTES: usize = 64 << 10;
/// A job stops early once its replies are this large, so that a pipeline cannot multiply them.
const PAUSE_BYTES: usize = 256 << 10;
/// What is ordered cannot stop early, nor can a transaction. So it has at most this many reads outside
/// a transaction, and its replies may take so many times `max_reply_size`.
const ORDERED_READS: usize = 32;
const ORDERED_REPLIES: usize = 2;

struct Command {
    op: &'static Operation,
    framing: Framing,
    args: Range<u32>,
}

/// What its last command does on this replica alone.
pub enum Errand {
    Wait(Box<Wait>),
    Enrol(Box<Enrolment>),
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
        Self::under(Terms { max_reply_size, ..Terms::of(&Limits::default()) })
    }

    pub fn under(terms: Terms) -> Box<Self> {
        Box::new(Self { terms, ..Self::default() })
    }

    #[inline]
    pub fn push<'a>(
        &mut self,
        op: &'static Operation,
        framing: Framing,
        args: impl IntoIterator<Item = &'a [u8]>,
    ) {
        let first = self.spans.len() as u32;
        self.commands.push(Command { op, framing, args: first..first });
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
        self.extend_last(args);
    }

    /// As `push`, for the first command, whose arguments stay where they lie. Before
    /// the job is used, `adopt` must give it the buffer that begins with `args.bytes`.
    pub fn push_in_place(&mut self, op: &'static Operation, framing: Framing, args: Args<'_>) {
        self.push(op, framing, []);
        self.spans.extend_from_slice(args.spans);
        self.extend_last([]);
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
    fn look_out(&mut self, index: usize, data: &Data, will_write: bool) {
        let first = self.lookouts.partition_point(|it| it.0 < index);
        for (_, key, version) in self.lookouts[first..].iter().take_while(|it| it.0 == index) {
            let found = data.find(self.commands[index].framing.db, key);
            self.has_seen_a_change |= will_write || found.version() != *version;
        }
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

    /// Serves the next command, which is a read unless there are `effects`. It appends a reply
    /// unless the command has to wait or be ordered.
    #[inline]
    fn serve_next(
        &mut self,
        data: &Data,
        times: Times,
        effects: Option<&mut Effects<'_>>,
    ) -> Result<(), Stop> {
        let (Command { op, framing, args }, terms) =
            (&self.commands[self.reply_ends.len()], &self.terms);
        let start = self.replies.len();
        self.findings.is_aborted &= framing.is_queued;
        self.has_committed = framing.is_queued && !self.findings.is_aborted;
        let can_stop = effects.is_some() && !framing.is_queued;
        let serve: Prepare = match op.prepare {
            _ if self.findings.is_aborted => |_| Ok(()),
            // The guard's reply says how many follow.
            _ if !can_stop
                && start > most_bytes(terms)
                && op.name != Operation::READ_GUARD.name =>
            {
                |_| Err(Stop::ReplyTooLarge)
            }
            prepare => prepare.ok_or(Stop::Order)?,
        };
        let mut call = Call {
            data,
            db: framing.db,
            args: Args {
                bytes: &self.bytes,
                spans: &self.spans[args.start as usize..args.end as usize],
            },
            reply: Replies { out: &mut self.replies, protocol: framing.protocol },
            times,
            terms,
            reply_limit: start.saturating_add(terms.max_reply_size),
            draft: &mut self.draft,
            effects,
            findings: &mut self.findings,
            seed: None,
            work: 0,
        };
        if !op.writes() && call.would_mix_states(op.keys) {
            return Err(Stop::Wait);
        } else if let Err(stop) = serve(&mut call) {
            call.reply.out.truncate(start);
            match stop {
                Stop::Wait | Stop::Order => return Err(stop),
                Stop::Error(message) => call.reply.error(message),
                Stop::ReplyTooLarge => call.reply.error(too_large("ERR the reply", terms)),
            }
        }
        self.reply_ends.push(self.replies.len());
        Ok(())
    }

    /// As `serve_next`, for a read that may be a blocking one.
    #[inline]
    fn serve_or_block(
        &mut self,
        data: &Data,
        times: Times,
        effects: Option<&mut Effects<'_>>,
    ) -> Result<(), Stop> {
        let Some(wait) = self.take_wait() else { return self.serve_next(data, times, effects) };
        let start = self.replies.len();
        self.findings.wait = Some(wait);
        let served = self.serve_next(data, times, effects);
        match (self.findings.wait.take(), &served) {
            (Some(wait), Ok(())) => {
                self.end_wait(wait, data, start);
                self.reply_ends.pop();
                self.reply_ends.push(self.replies.len());
            }
            (wait, _) => self.errand = wait.map(Errand::Wait),
        }
        served
    }

    /// If the next command is the one that may block.
    #[inline]
    fn take_wait(&mut self) -> Option<Box<Wait>> {
        let is_last = self.reply_ends.len() + 1 == self.commands.len();
        match self.errand.take_if(|it| is_last && matches!(it, Errand::Wait(_))) {
            Some(Errand::Wait(wait)) => Some(wait),
            _ => None,
        }
    }

    /// A command that has found nothing has no reply yet. That began at `start`.
    fn end_wait(&mut self, mut wait: Box<Wait>, data: &Data, start: usize) {
        if wait.on_run(|db, key| data.find(db, key)) {
            self.replies.truncate(start);
        }
        self.errand = Some(Errand::Wait(wait));
    }

    /// Runs the commands against the state at the job's barrier, until one has to wait.
    pub(super) fn prepare(&mut self, data: &Data, effects: &mut Effects<'_>) {
        self.draft.clear();
        self.confirmed = self.reply_ends.len();
        let majority_ms = *self.majority_ms.get_or_insert(effects.cluster.reached_ms);
        let times = Times {
            majority_ms,
            now_ms: effects.cluster.now_ms,
            local_ms: effects.local_clock_ms(),
        };
        for index in self.confirmed..self.commands.len() {
            if self.replies.len() >= PAUSE_BYTES && !self.commands[index].framing.is_queued {
                return;
            }
            // The reads after the last write come after it for everyone, at no cost in time.
            let follows_writes = index == self.shape.writes_until && effects.pushed;
            let served = if follows_writes {
                Err(Stop::Wait)
            } else {
                self.serve_or_block(data, times, Some(effects))
            };
            let Err(stop) = served else {
                self.look_out(index, data, self.commands[index].op.writes());
                continue;
            };
            // A transaction starts again from its guard.
            self.keep_replies(
                self.commands[..=index].iter().rposition(|it| !it.framing.is_queued).unwrap_or(0),
            );
            return match stop {
                Stop::Order if !effects.pushed => self.shape.ordered_until = index + 1,
                _ => effects.resume_when_applied(),
            };
        }
    }

    /// Forgets the last `prepare`. What that ran is ordered next, so that no fence can starve it.
    pub(super) fn undo(&mut self) {
        self.shape.ordered_until = self.commands.len();
        self.keep_replies(self.confirmed);
    }

    fn keep_replies(&mut self, count: usize) {
        self.reply_ends.truncate(count);
        self.replies.truncate(if count > self.taken { self.reply_ends[count - 1] } else { 0 });
    }

    /// Whether nothing that is held could change what `prepare` does. A plain SET reads nothing.
    pub(super) fn is_clear_of(&self, data: &Data, reach: &Reach) -> bool {
        let is_clear = |command: &Command| {
            let (op, args) = (command.op, self.args_of(command));
            // A held cut's tick touches every key that expires.
            let is_untouched = |key| {
                !reach.has_key(data.hasher.hash(key))
                    && data.find(command.framing.db, key).deadline == NEVER
            };
            match op.writes() && !op.commutes_only_alone {
                true => args.len() == 2,
                false => op.scope == Scope::Named && op.keys.among(args).all(is_untouched),
            }
        };
        !reach.has_everything() && self.commands[self.reply_ends.len()..].iter().all(is_clear)
    }

    /// Hands the next commands to an ordered batch. Only the writes go in it.
    pub(super) fn encode(&mut self, out: &mut Vec<u8>) {
        self.confirmed = self.reply_ends.len();
        self.terms.put(self.shape.has_script, out);
        let (mut until, mut reads) = (self.confirmed, 0);
        for command @ &Command { op, framing, .. } in &self.commands[self.confirmed..] {
            if op.execute.is_some() {
                orders::put_order(op, framing, self.args_of(command), out);
            } else if reads >= ORDERED_READS && !framing.is_queued {
                break;
            } else {
                reads += 1;
            }
            until += 1;
        }
        self.shape.handed_until = until;
        if let Some(Errand::Wait(wait)) = &self.errand {
            wait.on_proposed();
        }
    }

    /// Runs what `encode` handed over: the writes just as on other replicas, and the reads between.
    pub(super) fn execute(&mut self, editor: &mut Editor<'_, '_>) {
        self.draft.clear();
        let (majority_ms, now_ms) = (editor.majority_ms(), editor.now_ms());
        let times = Times { majority_ms, now_ms, local_ms: now_ms };
        editor.relays = Some(Vec::new());
        for index in self.confirmed..self.shape.handed_until {
            self.look_out(index, editor.data, false);
            let Command { op, framing, ref args } = self.commands[index];
            let (start, args) = (self.replies.len(), args.start as usize..args.end as usize);
            editor.is_aborted &= framing.is_queued;
            self.findings.is_aborted &= framing.is_queued;
            if op.execute.is_none() && !editor.is_aborted {
                if let Err(stop) = self.serve_or_block(editor.data, times, None) {
                    let mut reply = Replies { out: &mut self.replies, protocol: framing.protocol };
                    reply.error(stop.text());
                    self.reply_ends.push(self.replies.len());
                }
                continue;
            }
            editor.wait = self.take_wait();
            let args = Args { bytes: &self.bytes, spans: &self.spans[args] };
            op.run(framing, args, editor, &mut self.replies);
            if let Some(wait) = editor.wait.take() {
                self.end_wait(wait, editor.data, start);
            }
            self.look_out(index, editor.data, false);
            self.has_committed = framing.is_queued && !editor.is_aborted;
            // A limit on replies never changes what runs, and costs no short one.
            if start > most_bytes(&self.terms) && self.replies.len() - start > 64 {
                self.replies.truncate(start);
                let error = too_large("TIMEOUT the command ran, but the reply", &self.terms);
                Replies { out: &mut self.replies, protocol: framing.protocol }.error(error);
            }
            self.reply_ends.push(self.replies.len());
        }
        self.relays = (editor.relays.take().unwrap_or_default(), self.confirmed);
        self.confirmed = self.reply_ends.len();
        let is_due =
            |it: &mut _| matches!(it, Errand::Enrol(_)) && self.confirmed == self.commands.len();
        if let Some(Errand::Enrol(enrolment)) = self.errand.take_if(is_due) {
            editor.data.audiences[editor.data.shard].channels.enrol(*enrolment);
        }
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
        let first = self.commands.iter().find(|it| !it.op.is_own())?;
        Some((first.op.name, self.args_of(first)))
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    pub fn has_writes(&self) -> bool {
        self.shape.writes > 0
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
            *self = Self { terms: self.terms, ..Self::default() };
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

fn most_bytes(terms: &Terms) -> usize {
    terms.max_reply_size.saturating_mul(ORDERED_REPLIES)
}

fn too_large(what: &str, terms: &Terms) -> String {
    format!("{what} exceeds max_reply_size ({})", terms.max_reply_size)
}
