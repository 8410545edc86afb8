//! How a job's commands run: past a barrier, or at their place in the order.

use super::{Command, Errand, Job};
use crate::redis::keyspace::audience::Wait;
use crate::redis::keyspace::call::{Call, Times};
use crate::redis::keyspace::data::Data;
use crate::redis::keyspace::edit::Editor;
use crate::redis::keyspace::found::Stop;
use crate::redis::keyspace::operation::{Operation, Prepare, Scope};
use crate::redis::keyspace::orders;
use crate::redis::keyspace::terms::Terms;
use crate::redis::keyspace::ticks::NEVER;
use crate::redis::resp::{Args, Replies};
use crate::replica::{Effects, Reach};

/// A job stops early once its replies are this large, so that a pipeline cannot multiply them.
const PAUSE_BYTES: usize = 256 << 10;
/// What is ordered cannot stop early, nor can a transaction. So it has at most this many reads outside
/// a transaction, and its replies may take so many times `max_reply_size`.
const ORDERED_READS: usize = 32;
const ORDERED_REPLIES: usize = 2;

impl Job {
    #[inline(always)]
    fn look_out(&mut self, index: usize, data: &Data, will_write: bool) {
        if !self.lookouts.is_empty() {
            self.compare_versions(index, data, will_write);
        }
    }

    #[cold]
    fn compare_versions(&mut self, index: usize, data: &Data, will_write: bool) {
        let first = self.lookouts.partition_point(|it| it.0 < index);
        for (_, key, version) in self.lookouts[first..].iter().take_while(|it| it.0 == index) {
            let found = data.find(self.commands[index].framing.db, key);
            self.has_seen_a_change |= will_write || found.version() != *version;
        }
    }

    /// Serves the next command, which is a read unless there are `effects`. It appends a reply
    /// unless the command has to wait or be ordered.
    #[inline(always)]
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
    #[inline(always)]
    fn serve_or_block(
        &mut self,
        data: &Data,
        times: Times,
        effects: Option<&mut Effects<'_>>,
    ) -> Result<(), Stop> {
        match self.take_wait() {
            Some(wait) => self.serve_blocking(wait, data, times, effects),
            None => self.serve_next(data, times, effects),
        }
    }

    #[cold]
    fn serve_blocking(
        &mut self,
        wait: Box<Wait>,
        data: &Data,
        times: Times,
        effects: Option<&mut Effects<'_>>,
    ) -> Result<(), Stop> {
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
    pub(in crate::redis::keyspace) fn prepare(&mut self, data: &Data, effects: &mut Effects<'_>) {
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

    /// Forgets the last `prepare` or `encode`. What that ran is ordered next, so that no fence can starve it.
    pub(in crate::redis::keyspace) fn undo(&mut self) {
        (self.shape.ordered_until, self.shape.handed_until) = (self.commands.len(), 0);
        self.keep_replies(self.confirmed);
    }

    /// Whether nothing that is held could change what `prepare` does. A plain SET reads nothing.
    pub(in crate::redis::keyspace) fn is_clear_of(&self, data: &Data, reach: &Reach) -> bool {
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
    pub(in crate::redis::keyspace) fn encode(&mut self, out: &mut Vec<u8>) {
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
    pub(in crate::redis::keyspace) fn execute(&mut self, editor: &mut Editor<'_, '_>) {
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
            |it: &mut _| !matches!(it, Errand::Wait(_)) && self.confirmed == self.commands.len();
        let channels = || &editor.data.audiences[editor.data.shard].channels;
        match self.errand.take_if(is_due) {
            Some(Errand::Enrol(enrolment)) => channels().enrol(*enrolment),
            Some(Errand::Leave(all)) => all.iter().for_each(|it| channels().withdraw(it)),
            Some(Errand::Wait(_)) | None => {}
        }
    }
}

fn most_bytes(terms: &Terms) -> usize {
    terms.max_reply_size.saturating_mul(ORDERED_REPLIES)
}

fn too_large(what: &str, terms: &Terms) -> String {
    format!("{what} exceeds max_reply_size ({})", terms.max_reply_size)
}
