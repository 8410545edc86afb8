//! One round of a pipeline: a job per shard, and the plan for putting their replies in order.

mod publisher;
mod publishing;
mod rerouting;

use std::borrow::Cow;
use std::collections::VecDeque;

use super::blocking::Blocked;
use super::merging::Whole;
use super::parting::Parting;
use crate::lattice::ShardId;
use crate::membership::Folder;
use crate::redis::commands::{Data, Host, Merge, Outcome, Preferences, Route};
use crate::redis::keyspace::{Errand, Framing, Job, Operation, Terms, Version};
use crate::redis::resp::{Args, KeptArgs, Protocol, Replies};
pub use publisher::Publisher;
use publisher::Publishing;

/// Buffers are cut back to this when they fall empty.
pub const KEPT_BYTES: usize = 64 << 10;

enum Step {
    /// This many bytes of replies that needed no shard.
    Local(usize),
    /// This many replies from one shard.
    Run(ShardId, usize),
    Gather(Gather),
}

/// One reply from each of `parts` shards, for a command on `keys` keys. Both are in `routes`.
#[derive(Clone, Copy)]
struct Gather {
    merge: Merge,
    writes: bool,
    parts: usize,
    keys: usize,
    /// What the parts that ran under an earlier shard count have counted.
    earlier: Option<i64>,
}

/// What the connection must learn from this round's last command before it can take another.
pub enum Outstanding {
    /// Those of the keys of a WATCH.
    Versions,
    /// Whether a transaction ran. If not, the connection goes back to these.
    Commit(Preferences),
    /// Whether a blocking command found anything.
    Pop(Box<Blocked>),
    /// Whether every shard has taken its part of a subscription.
    Enrolment,
    /// Whether the messages from before an UNSUBSCRIBE have all come.
    Parting(Box<Parting>),
    /// A message or a change of subscriptions, which must come after all of this round.
    Postponed(KeptArgs),
}

pub struct Round {
    pub folder: Folder,
    pub outstanding: Option<Outstanding>,
    /// Whether a command names a watched key.
    pub has_lookouts: bool,
    /// Absent if never used, or while with the shard.
    jobs: Vec<Option<Box<Job>>>,
    used: Vec<ShardId>,
    to_submit: Vec<ShardId>,
    away: usize,
    steps: VecDeque<Step>,
    routes: VecDeque<ShardId>,
    local: Vec<u8>,
    local_emitted: usize,
    terms: Terms,
    publishing: Publishing,
    is_offered_buffer: bool,
    wants_buffer: Option<ShardId>,
}

impl Round {
    pub fn new(host: &impl Host) -> Self {
        Self {
            folder: host.lobby().folder,
            jobs: (0..host.shards()).map(|_| None).collect(),
            used: Vec::new(),
            to_submit: Vec::new(),
            away: 0,
            outstanding: None,
            has_lookouts: false,
            steps: VecDeque::new(),
            routes: VecDeque::new(),
            local: Vec::new(),
            local_emitted: 0,
            terms: Terms::of(host.limits()),
            publishing: Publishing::Direct(0),
            is_offered_buffer: false,
            wants_buffer: None,
        }
    }

    pub fn is_over(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn jobs_away(&self) -> usize {
        self.away
    }

    pub fn local_bytes(&self) -> usize {
        self.local.len()
    }

    pub fn reply(&mut self, protocol: Protocol, write: impl FnOnce(&mut Replies<'_>)) {
        let before = self.local.len();
        write(&mut Replies { out: &mut self.local, protocol });
        self.steps.push_back(Step::Local(self.local.len() - before));
    }

    #[inline(always)]
    fn job(&mut self, shard: ShardId) -> &mut Job {
        let job = self.jobs[shard.get()].get_or_insert_with(|| Job::under(self.terms, self.folder));
        if job.is_empty() {
            self.used.push(shard);
            self.to_submit.push(shard);
        }
        job
    }

    #[inline]
    pub fn send<'a>(
        &mut self,
        shard: ShardId,
        op: &'static Operation,
        framing: Framing,
        args: impl IntoIterator<Item = &'a [u8]>,
    ) -> &mut Job {
        self.expect_reply(shard);
        let job = self.job(shard);
        job.push(op, framing, args);
        job
    }

    /// For the command that was sent to the shard last, which must end the round.
    pub fn set_errand(&mut self, shard: ShardId, errand: Errand) {
        self.job(shard).errand = Some(errand);
    }

    pub fn has_jobs(&self) -> bool {
        !self.used.is_empty()
    }

    /// For a key of the command that was sent last.
    pub fn look_out_for(&mut self, shard: ShardId, key: &[u8], version: Version) {
        self.has_lookouts = true;
        self.jobs[shard.get()].iter_mut().for_each(|job| job.look_out_for(key, version));
    }

    /// Lets the next command, if it is the round's first, stay in the buffer that it came in.
    pub fn offer_buffer(&mut self) {
        self.is_offered_buffer = self.used.is_empty();
    }

    /// Sends a whole command to one shard.
    #[inline(always)]
    pub fn send_to(
        &mut self,
        shard: ShardId,
        op: &'static Operation,
        framing: Framing,
        args: Args<'_>,
    ) {
        self.expect_reply(shard);
        if std::mem::take(&mut self.is_offered_buffer) {
            self.job(shard).push_in_place(op, framing, args);
            self.wants_buffer = Some(shard);
        } else {
            self.job(shard).push_parsed(op, framing, args);
        }
    }

    /// Ends an offer. Says whether the request, the first `length` bytes, was taken out of `buffer`.
    pub fn hand_over(&mut self, buffer: &mut Vec<u8>, length: usize) -> bool {
        self.is_offered_buffer = false;
        let job = self.wants_buffer.take().and_then(|shard| self.jobs[shard.get()].as_mut());
        job.map(|job| job.adopt(buffer, length)).is_some()
    }

    #[inline(always)]
    fn expect_reply(&mut self, shard: ShardId) {
        match self.steps.back_mut() {
            Some(Step::Run(last, count)) if *last == shard => *count += 1,
            _ => self.steps.push_back(Step::Run(shard, 1)),
        }
    }

    /// Sends a command that no one shard can serve to several, or else fails with `error`.
    pub fn spread(
        &mut self,
        data: &'static Data,
        framing: Framing,
        args: Args<'_>,
        error: Cow<'static, str>,
    ) -> Outcome {
        match data.route {
            Route::Scatter(width, merge) => self.scatter(&data.op, framing, args, width, merge),
            Route::Database(merge) | Route::Everywhere(merge) => {
                self.broadcast(&data.op, framing, args.iter(), merge);
            }
            Route::Keys | Route::Channel | Route::Named(_) => return Err(error),
        }
        Ok(())
    }

    /// Sends each key, with the `width - 1` arguments after it, to its own shard.
    fn scatter(
        &mut self,
        op: &'static Operation,
        framing: Framing,
        args: Args<'_>,
        width: usize,
        merge: Merge,
    ) {
        let shards = self.jobs.len() as u16;
        let mut involved = [false; crate::config::MAX_SHARDS as usize];
        let keys = args.len() / width;
        for key in 0..keys {
            let group = args.skip(key * width).take(width);
            let shard = ShardId::of_key(group.at(0), shards);
            self.routes.push_back(shard);
            if std::mem::replace(&mut involved[shard.get()], true) {
                self.job(shard).extend_last(group.iter());
            } else {
                self.job(shard).push(op, framing, group.iter());
            }
        }
        self.gather((0..shards).map(ShardId).filter(|it| involved[it.get()]), merge, op, keys);
    }

    pub fn broadcast<'a>(
        &mut self,
        op: &'static Operation,
        framing: Framing,
        args: impl Iterator<Item = &'a [u8]> + Clone,
        merge: Merge,
    ) {
        self.multicast((0..self.jobs.len() as u16).map(ShardId), (op, framing), args, merge);
    }

    pub fn multicast<'a>(
        &mut self,
        shards: impl Iterator<Item = ShardId> + Clone,
        (op, framing): (&'static Operation, Framing),
        args: impl Iterator<Item = &'a [u8]> + Clone,
        merge: Merge,
    ) {
        self.is_offered_buffer = false;
        shards.clone().for_each(|shard| self.job(shard).push(op, framing, args.clone()));
        self.gather(shards, merge, op, 0);
    }

    fn gather(
        &mut self,
        shards: impl Iterator<Item = ShardId>,
        merge: Merge,
        op: &'static Operation,
        keys: usize,
    ) {
        let before = self.routes.len();
        self.routes.extend(shards);
        let (writes, parts) = (op.writes(), self.routes.len() - before);
        self.steps.push_back(Step::Gather(Gather { merge, writes, parts, keys, earlier: None }));
    }

    /// A shard's job has ended with a transaction that ran. That may have been an earlier one.
    pub fn on_commit(&mut self, shard: ShardId) {
        if matches!(self.steps.back(), Some(Step::Run(last, _)) if *last == shard) {
            self.outstanding.take_if(|it| matches!(it, Outstanding::Commit(_)));
        }
    }

    pub fn take_job(&mut self) -> Option<(ShardId, Box<Job>)> {
        let shard = self.to_submit.pop()?;
        self.away += 1;
        self.jobs[shard.get()].take().map(|job| (shard, job))
    }

    pub fn put_back(&mut self, shard: ShardId, job: Box<Job>) {
        self.away -= 1;
        self.jobs[shard.get()] = Some(job);
    }

    /// How many replies a shard has ready. If none, its job stopped early and goes back to it.
    fn ready(&mut self, shard: ShardId) -> usize {
        let Some(job) = &mut self.jobs[shard.get()] else { return 0 };
        if job.replies_ready() == 0 {
            job.rewind();
            self.to_submit.push(shard);
        }
        job.replies_ready()
    }

    fn take_replies(&mut self, shard: ShardId, count: usize) -> &[u8] {
        self.jobs[shard.get()].as_mut().map_or(&[], |job| job.take_replies(count))
    }

    /// Appends replies to `out`, in order, until it reaches `limit`. Says whether the round is over.
    pub fn emit(&mut self, out: &mut Vec<u8>, limit: usize) -> bool {
        if self.away > 0 || !self.to_submit.is_empty() {
            return false;
        }
        while let Some(step) = self.steps.front() {
            if out.len() >= limit {
                return false;
            }
            match *step {
                Step::Local(length) => {
                    out.extend_from_slice(&self.local[self.local_emitted..][..length]);
                    self.local_emitted += length;
                }
                Step::Run(shard, count) => {
                    let ready = self.ready(shard).min(count);
                    if ready == 0 {
                        return false;
                    }
                    out.extend_from_slice(self.take_replies(shard, ready));
                    if ready < count {
                        self.steps[0] = Step::Run(shard, count - ready);
                        continue;
                    }
                }
                Step::Gather(gather @ Gather { parts, keys, .. }) => {
                    if (keys..keys + parts)
                        .filter(|&part| self.ready(self.routes[part]) == 0)
                        .count()
                        > 0
                    {
                        return false;
                    }
                    self.merge(gather, out);
                }
            }
            self.steps.pop_front();
        }
        for shard in self.used.drain(..) {
            self.jobs[shard.get()].iter_mut().for_each(|job| job.clear());
        }
        self.local.clear();
        self.local.shrink_to(KEPT_BYTES);
        self.routes.shrink_to(1024);
        (self.local_emitted, self.publishing) = (0, Publishing::Direct(0));
        true
    }

    fn merge(&mut self, Gather { merge, writes, parts, keys, earlier }: Gather, out: &mut Vec<u8>) {
        let involved =
            |shard: usize| self.routes.range(keys..keys + parts).any(|it| it.get() == shard);
        let mut replies: Vec<&[u8]> = (self.jobs.iter_mut().enumerate())
            .map(|(shard, job)| {
                job.as_mut().filter(|_| involved(shard)).map_or(&[][..], |it| it.take_replies(1))
            })
            .collect();
        let whole =
            Whole { merge, writes, parts, earlier, max_reply_size: self.terms.max_reply_size };
        whole.put(&mut replies, self.routes.range(..keys), out);
        self.routes.drain(..keys + parts);
    }
}
