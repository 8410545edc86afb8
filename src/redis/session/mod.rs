//! One client's conversation, with no I/O: bytes in, jobs for the shards, replies out in order.
//!
//! Commands are taken in *rounds*. A round is what had arrived when the last one ended, split into
//! at most one job per shard, so a pipeline costs one barrier and one agreement, not one each.
//!
//! Call order: [`Session::feed`] and [`Session::job_done`], then [`Session::advance`], then
//! [`Session::take_job`] until it gives nothing, and send what is in `output`.

mod blocking;
mod dispatch;
mod listening;
mod merging;
mod output;
mod parting;
mod pipeline;
mod relaying;
mod round;
mod transaction;

use std::sync::Arc;

use super::commands::{Client, Host, Queue, confirm_subscriptions};
use super::keyspace::{Errand, Job, Operation};
use super::lobby::{Card, ClientId, Directory, Signal};
use super::resp::{Args, Parsed, Parser, Protocol, Replies};
use crate::config::Limits;
use crate::lattice::ShardId;
use crate::replica::Failure;
use output::Output;
use pipeline::Pipeline;
use relaying::Relaying;
use round::{KEPT_BYTES, Outstanding, Round};

const ROUND_COMMANDS: usize = 2048;
const ROUND_BYTES: usize = 256 << 10;
/// No more commands run while this much output waits for the client to read it.
const OUTPUT_BYTES: usize = 16 << 20;

/// Enough for HELLO with AUTH and SETNAME, and no more.
const BEFORE_AUTH: Limits = Limits {
    max_key_size: 4096,
    max_value_size: 4096,
    max_request_size: 8192,
    max_arguments: 16,
    max_reply_size: 4096,
    ..Limits::DEFAULT
};

pub struct Session {
    client: Client,
    parser: Parser,
    input: Vec<u8>,
    parsed: usize,
    needs_input: bool,
    round: Round,
    pipeline: Pipeline,
    /// Jobs of this round that have failed. What they are told depends on the others.
    failed: Vec<(ShardId, Box<Job>, Failure)>,
    relaying: Relaying,
    directory: Directory,
    /// Why the connection must be closed at once.
    fault: Option<&'static str>,
    pub output: Output,
    commands: u64,
}

impl Session {
    pub fn new(id: u64, host: &impl Host) -> Self {
        let directory = host.lobby().clients.clone();
        Self {
            client: Client::new(
                directory.enter(ClientId(id), host.uptime()),
                host.password().is_none(),
            ),
            parser: Parser::default(),
            input: Vec::new(),
            parsed: 0,
            needs_input: true,
            round: Round::new(host),
            pipeline: Pipeline::default(),
            failed: Vec::new(),
            relaying: Relaying::default(),
            directory,
            fault: None,
            output: Output::default(),
            commands: 0,
        }
    }

    pub fn card(&self) -> &Arc<Card> {
        &self.client.card
    }

    pub fn is_authenticated(&self) -> bool {
        self.client.authenticated
    }

    /// Whether to read from the client. Some clients write a whole pipeline before they read
    /// anything, so input is still taken, up to a limit, when output is backed up. So it is
    /// while a command blocks, or a client that has gone would take the next element.
    pub fn wants_input(&self, host: &impl Host) -> bool {
        let room = if self.is_backed_up() || self.is_blocked() {
            self.limits(host).max_request_size
        } else {
            0
        };
        !self.client.closing
            && (self.needs_input && !self.is_backed_up() || self.input.len() - self.parsed < room)
    }

    /// How much to read at once: a round's worth, or the rest of a larger request.
    pub fn input_wanted(&self) -> usize {
        self.input_announced().max(ROUND_BYTES)
    }

    fn input_announced(&self) -> usize {
        (self.parsed + self.parser.announced()).saturating_sub(self.input.len())
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        if self.is_drained() && self.input.len() == self.parsed && self.output.bytes() == 0 {
            self.pipeline = Pipeline::default();
        }
        if self.parsed >= self.input.len() - self.parsed {
            self.input.drain(..self.parsed);
            self.parsed = 0;
        }
        self.input.extend_from_slice(bytes);
        self.needs_input = false;
    }

    /// Collects the replies that are ready, and starts the next round if this one is over.
    pub fn advance(&mut self, host: &impl Host) {
        if let Some(signal) = self.client.card.take_signal() {
            self.fault = self.fault.or((signal == Signal::Kill).then_some("CLIENT KILL named it"));
            if let Some(Outstanding::Pop(blocked)) = &mut self.round.outstanding {
                blocked.signal = Some(signal);
            }
        }
        loop {
            self.pass_on_messages(host);
            self.answer_failed(host);
            if self.round.folder != host.lobby().folder && self.round.jobs_away() == 0 {
                self.follow_resharding(host);
                continue;
            }
            let (limit, (piece, before)) = (self.output_limit(), self.output.end());
            if !self.round.emit(piece, limit.saturating_sub(before)) || self.fault.is_some() {
                return self.step_aside_if_backed_up();
            }
            if let Some(Outstanding::Postponed(_)) = self.round.outstanding {
                self.resume(host);
                continue;
            }
            let is_held_up = self.round.outstanding.is_some() && !self.conclude_round(host);
            self.take_messages();
            if is_held_up || self.needs_input || self.client.closing || self.is_backed_up() {
                return;
            }
            self.start_round(host);
            self.update_card(host);
        }
    }

    /// All that is left of `advance` once the connection has ended: what has run is owed its messages.
    #[inline]
    pub fn pass_on_messages(&mut self, host: &impl Host) {
        if self.relaying.jobs_held() > 0 && !self.awaits_jobs() {
            self.relaying.advance(host).into_iter().for_each(|it| self.take_back(it));
        }
    }

    #[cold]
    fn follow_resharding(&mut self, host: &impl Host) {
        self.round = std::mem::replace(&mut self.round, Round::new(host)).rerouted(host);
        self.client.watch.has_failed |= !self.client.watch.versions.is_empty();
        // It would miss the messages until it had subscribed in the new shards.
        if self.client.subscriptions.take().is_some() {
            self.round
                .outstanding
                .take_if(|it| matches!(it, Outstanding::Enrolment | Outstanding::Parting(_)));
            self.client.closing = true;
        }
    }

    fn update_card(&self, host: &impl Host) {
        let (is_blocked, bytes) = (self.is_blocked(), self.buffered_bytes());
        self.client.update_card(host.uptime(), |it| {
            (it.is_blocked, it.buffered_bytes) = (is_blocked, bytes)
        });
    }

    /// Acts on what the round's last command has found. Says whether the next command may follow.
    fn conclude_round(&mut self, host: &impl Host) -> bool {
        let (protocol, (out, _)) = (self.client.preferences.protocol, self.output.end());
        match self.round.outstanding.take() {
            Some(Outstanding::Versions) => self.client.watch.has_failed = true,
            Some(Outstanding::Commit(before)) => self.client.preferences = before,
            Some(Outstanding::Enrolment) => {
                confirm_subscriptions(&mut self.client, &mut Replies { out, protocol });
                self.client.subscriptions.take_if(|it| it.is_empty());
            }
            Some(Outstanding::Parting(parting)) => {
                let loss = parting.conclude(&mut self.client, &mut Replies { out, protocol }, host);
                self.client.closing |= loss.is_some();
                self.fault = self.fault.or(loss);
            }
            Some(Outstanding::Pop(mut blocked))
                if blocked.wait.is_some() && !blocked.give_up(host.uptime(), out) =>
            {
                if let Some(wait) = blocked.wait.take_if(|it| it.is_woken()) {
                    self.round.send(
                        blocked.shard,
                        blocked.op,
                        blocked.framing,
                        blocked.args().iter(),
                    );
                    self.round.set_errand(blocked.shard, Errand::Wait(wait));
                }
                self.round.outstanding = Some(Outstanding::Pop(blocked));
                return false;
            }
            Some(Outstanding::Pop(_) | Outstanding::Postponed(_)) | None => {}
        }
        self.update_card(host);
        true
    }

    #[cold]
    fn resume(&mut self, host: &impl Host) {
        if let Some(Outstanding::Postponed(request)) = self.round.outstanding.take()
            && !self.client.closing
        {
            dispatch::run(request.args(), &mut self.client, &mut self.round, host);
        }
    }

    fn answer_failed(&mut self, host: &impl Host) {
        if let Pipeline::TurnedAway(failure) = self.pipeline {
            while let Some((shard, job)) = self.round.take_job() {
                self.failed.push((shard, job, failure));
            }
        }
        if self.failed.is_empty() || self.round.jobs_away() > self.failed.len() {
            return;
        }
        for (shard, mut job, failure) in self.failed.drain(..) {
            if job.ends_with(Operation::MOMENT) {
                self.client.subscriptions.iter_mut().for_each(|it| it.give_up());
                // Redis never refuses to unsubscribe, so no client would try again.
                let is_parting = |it: &mut _| matches!(it, Outstanding::Parting(_));
                self.client.closing |= self.round.outstanding.take_if(is_parting).is_some();
            }
            job.fail(pipeline::UNKNOWN, &self.pipeline.refusal(failure, host));
            self.round.put_back(shard, job);
        }
    }

    fn start_round(&mut self, host: &impl Host) {
        self.round.has_lookouts = false;
        let first = self.parsed;
        for _ in 0..ROUND_COMMANDS {
            let limits = self.limits(host);
            let input = &mut self.input[self.parsed..];
            let (parsed, used) = self.parser.parse(input, limits);
            self.parsed += used;
            match parsed {
                Parsed::Request => {
                    self.commands += 1;
                    // What follows it would be copied instead, so that must be the lesser part.
                    let is_large =
                        used >= ROUND_BYTES && used == self.parsed && input.len() < 2 * used;
                    if is_large {
                        self.round.offer_buffer();
                    }
                    dispatch::run(self.parser.args(input), &mut self.client, &mut self.round, host);
                    if is_large && self.round.hand_over(&mut self.input, used) {
                        self.parsed = 0;
                        return;
                    }
                }
                Parsed::Incomplete => return self.await_input(),
                Parsed::Skipped => {}
                Parsed::Refused(refusal) if !self.client.authenticated => {
                    let what =
                        if refusal.setting == "max_arguments" { "multibulk" } else { "bulk" };
                    self.close_with(&format!("ERR Protocol error: unauthenticated {what} length"));
                }
                Parsed::Refused(refusal) => {
                    self.client.watch.has_failed |= self.client.queue.is_none()
                        && may_be_watch(self.parser.args(input), &input[used..]);
                    let error = format_args!(
                        "ERR the request exceeds {} ({})",
                        refusal.setting, refusal.limit
                    );
                    dispatch::refuse(error, &mut self.client, &mut self.round);
                }
                Parsed::Broken(cause) => self.close_with(&format!("ERR Protocol error: {cause}")),
            }
            let local_room = self.output_limit().min(ROUND_BYTES);
            if self.client.closing
                || self.must_hear_first()
                || self.parsed - first >= ROUND_BYTES
                || self.round.local_bytes() >= local_room
            {
                return;
            }
        }
    }

    /// Whether the next command may depend on what this round's jobs find.
    #[inline]
    fn must_hear_first(&self) -> bool {
        let is_watch_ending = || self.client.queue.is_some() || self.client.watch.keys.is_empty();
        self.round.outstanding.is_some() || self.round.has_lookouts && is_watch_ending()
    }

    fn await_input(&mut self) {
        self.needs_input = true;
        if self.parsed == self.input.len() {
            self.input.clear();
            self.input.shrink_to(KEPT_BYTES);
            self.parsed = 0;
            self.parser.shrink();
        }
        // Growing bit by bit would copy a large value again and again, but a length is only a claim.
        if self.input_announced() <= 16 * (self.input.len() - self.parsed) {
            self.input.reserve(self.input_announced());
        }
    }

    fn close_with(&mut self, error: &str) {
        self.round.reply(Protocol::Resp2, |reply| reply.error(error));
        self.client.closing = true;
    }

    fn limits<'h>(&self, host: &'h impl Host) -> &'h Limits {
        if self.client.authenticated { host.limits() } else { &BEFORE_AUTH }
    }

    fn output_limit(&self) -> usize {
        if self.client.authenticated { OUTPUT_BYTES } else { BEFORE_AUTH.max_reply_size }
    }

    /// Whether commands are held back until the client reads its replies.
    pub fn is_backed_up(&self) -> bool {
        self.output.bytes() >= self.output_limit()
    }

    pub fn take_job(&mut self) -> Option<(ShardId, Box<Job>)> {
        self.round.take_job().or_else(|| self.relaying.take_job())
    }

    pub fn job_done(&mut self, shard: ShardId, job: Box<Job>, failure: Option<Failure>) {
        if self.relaying.is_away() {
            self.relaying.job_done(&job, failure);
        } else if let Some(returned) = self.relaying.hold((shard, job, failure)) {
            self.take_back(returned);
        }
    }

    fn take_back(&mut self, (shard, mut job, failure): (ShardId, Box<Job>, Option<Failure>)) {
        // Its time may have run out just after its last command ran.
        let failure = failure.filter(|_| !job.is_settled());
        if let Some(Outstanding::Pop(blocked)) = &mut self.round.outstanding
            && job.is_done()
            && failure.is_none()
            && let Some(Errand::Wait(wait)) = job.errand.take()
            && wait.is_in_line()
        {
            (blocked.wait, blocked.is_waiting) = (Some(wait), true);
            self.client.card.details().is_blocked = blocked.signal.is_none();
        }
        if let Some(versions) = job.take_versions().filter(|_| failure.is_none()) {
            self.client.watch.take_versions(versions);
            self.round.outstanding = None;
        } else if failure.is_none() && job.has_committed() {
            self.round.on_commit(shard);
        }
        self.client.watch.has_failed |=
            job.has_seen_a_change() && !self.client.watch.keys.is_empty();
        if job.has_writes() && (failure.is_none() || job.has_run_a_write()) {
            self.pipeline = Pipeline::HasWritten;
        }
        match failure {
            None | Some(Failure::Resharded) => self.round.put_back(shard, job),
            Some(failure) => self.failed.push((shard, job, failure)),
        }
    }

    /// Input that has not been parsed or run, and output that has not been written.
    pub fn buffered_bytes(&self) -> usize {
        let queued = self.client.queue.as_ref().map_or(0, Queue::size)
            + match &self.round.outstanding {
                Some(Outstanding::Pop(blocked)) => blocked.bytes(),
                Some(Outstanding::Postponed(request)) => request.size(),
                _ => 0,
            };
        let watched = 2 * self.client.watch.key_bytes + 160 * self.client.watch.keys.len();
        let messages = self.client.subscriptions.as_ref().map_or(0, |it| it.inbox.bytes());
        let output = self.round.local_bytes() + self.output.bytes();
        self.input.len() - self.parsed + output + queued + watched + messages
    }

    /// Whether a job is with a shard.
    pub fn awaits_jobs(&self) -> bool {
        self.round.jobs_away() > self.failed.len() + self.relaying.jobs_held()
            || self.relaying.is_away()
    }

    /// Whether every command that has arrived whole is answered, and the answer handed over.
    pub fn is_drained(&self) -> bool {
        (self.needs_input || self.client.closing)
            && self.round.is_over()
            && !self.output.has_piece()
    }

    /// Whether the connection should be closed once it is drained.
    pub fn is_closing(&self) -> bool {
        self.client.closing
    }

    /// The number of commands taken since the last call.
    pub fn take_command_count(&mut self) -> u64 {
        std::mem::take(&mut self.commands)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.directory.leave(self.client.card.id);
    }
}

/// Of a request that was refused once `read` had been parsed. Its name may not have arrived yet.
fn may_be_watch(read: Args<'_>, rest: &[u8]) -> bool {
    if read.is_empty() {
        b"$5\r\nwatch".iter().zip(rest).all(|(a, b)| a.eq_ignore_ascii_case(b))
    } else {
        read.is(0, "watch")
    }
}
