//! A round whose shards have been replaced by another number of them.
//!
//! It is planned again for the new ones, step by step. The replies that it has are kept, and the
//! commands that have not run are sent anew.
//!
//! Two kinds may then meet keys on which later commands have already run: a read of several shards
//! that only some have answered, which is asked again whole, and a command that reaches keys which it
//! does not name. Those later commands are asked again too. If they cannot be, it is refused.

use super::{Gather, Outstanding, Round, Step};
use crate::lattice::ShardId;
use crate::redis::commands::routing::{fits_anywhere, only_shard};
use crate::redis::commands::{
    CROSS_SHARD, Data, Host, Merge, Outcome, Queue, Route, find_data, one_shard,
};
use crate::redis::keyspace::{Errand, Framing, Job, Operation, Scope, watches};
use crate::redis::resp::{Args, Protocol};
use crate::redis::session::merging::{PARTLY_DONE, take_line};

const OVERTAKEN: &str = "ERR the shard count changed under it; this command changed nothing";

type Command<'a> = (&'static Operation, Framing, Args<'a>);

struct Rerouting {
    old: Round,
    new: Round,
    /// By old shard, the first command of its job that has no step in the new round.
    next: Vec<usize>,
    /// The replies to the remaining steps are older than one that is still to come.
    are_replies_stale: bool,
}

impl Round {
    /// All its jobs must be back.
    pub fn rerouted(mut self, host: &impl Host) -> Self {
        let first_unanswered =
            |job: &Option<Box<Job>>| job.as_ref().map_or(0, |it| it.done() - it.replies_ready());
        let (next, mut new) = (self.jobs.iter().map(first_unanswered).collect(), Self::new(host));
        let errands = self.jobs.iter_mut().flatten().filter(|it| !it.is_done());
        let errand = errands.filter_map(|job| job.errand.take()).next();
        new.outstanding = self.outstanding.take();
        let mut rerouting = Rerouting { old: self, new, next, are_replies_stale: false };
        while let Some(step) = rerouting.old.steps.pop_front() {
            rerouting.take(step);
        }
        rerouting.new.move_wait(errand, host);
        rerouting.new
    }

    fn recite(&mut self, replies: &[u8]) {
        self.reply(Protocol::Resp2, |reply| reply.out.extend_from_slice(replies));
    }

    fn refuse(&mut self, error: &str) {
        self.reply(Protocol::Resp2, |reply| reply.error(error));
    }

    fn shards(&self) -> u16 {
        self.jobs.len() as u16
    }

    /// A command of the session's own, such as the start of a subscription, is dropped.
    fn resend(&mut self, (op, framing, args): Command<'_>) {
        let Some(data) = find_data(op.name.as_bytes(), args.len()) else { return };
        match (only_shard(data, args, framing.db, self.shards()), data.route) {
            (Ok(home), Route::Channel) => {
                let shard = self.shard_to_publish(home);
                self.send_to(shard, op, framing, args);
            }
            (Ok(shard), _) => self.send_to(shard, op, framing, args),
            (Err(error), _) => {
                self.spread(data, framing, args, error).unwrap_or_else(|it| self.refuse(&it));
            }
        }
    }

    fn resend_transaction(&mut self, commands: &[Command<'_>]) {
        match shard_of_transaction(commands, self.shards()) {
            Ok(shard) => commands.iter().for_each(|it| self.send_to(shard, it.0, it.1, it.2)),
            Err(error) => self.refuse(&error),
        }
    }

    /// `errand` is that of a last command that has been sent anew.
    fn move_wait(&mut self, errand: Option<Errand>, host: &impl Host) {
        let shards = self.shards();
        let Some(Outstanding::Pop(blocked)) = &mut self.outstanding else { return };
        let (args, db) = (blocked.args(), blocked.framing.db);
        let data = find_data(blocked.op.name.as_bytes(), args.len()).ok_or(CROSS_SHARD);
        let shard = match data.and_then(|data| only_shard(data, args, db, shards)) {
            Ok(shard) => shard,
            Err(error) => {
                blocked.wait.take().into_iter().for_each(|_| self.refuse(&error));
                return;
            }
        };
        let waiting = &host.lobby().audiences[shard].waiting;
        blocked.shard = shard;
        blocked.wait.iter_mut().for_each(|wait| wait.move_to(waiting));
        if let Some(Errand::Wait(mut wait)) = errand {
            wait.move_to(waiting);
            self.set_errand(shard, Errand::Wait(wait));
        }
    }
}

/// The first command is its guard.
fn shard_of_transaction(commands: &[Command<'_>], shards: u16) -> Outcome<ShardId> {
    let watched = commands.iter().take(1).flat_map(|guard| watches(guard.2));
    let mut fixed: Vec<_> = watched.map(|(db, key, _)| db.shard_of(key, shards)).collect();
    for &(op, framing, args) in commands {
        if let Some(data) = find_data(op.name.as_bytes(), args.len())
            && !fits_anywhere(data, args, framing.db)
        {
            fixed.push(only_shard(data, args, framing.db, shards)?);
        }
    }
    one_shard(fixed)
}

impl Rerouting {
    fn take(&mut self, step: Step) {
        match step {
            Step::Local(length) => {
                self.new.recite(&self.old.local[self.old.local_emitted..][..length]);
                self.old.local_emitted += length;
            }
            Step::Run(shard, count) => self.take_run(shard, count),
            Step::Gather(gather) => self.take_gather(gather),
        }
    }

    fn take_run(&mut self, shard: ShardId, count: usize) {
        let Some(job) = &mut self.old.jobs[shard.get()] else { return };
        let (first, ready) = (self.next[shard.get()], job.replies_ready().min(count));
        self.next[shard.get()] += count;
        let replies = if ready > 0 { job.take_replies(ready) } else { &[] };
        let kept = if self.are_replies_stale { 0 } else { ready };
        if kept > 0 {
            self.new.recite(replies);
        }
        let to_resend = first + kept..first + count;
        let mut commands = to_resend.clone().filter_map(|it| job.command(it));
        let is_overtaken = commands.any(|it| reaches_unnamed_keys(&it)) && !self.repeat_the_rest();
        let Some(job) = &self.old.jobs[shard.get()] else { return };
        let commands: Vec<_> = to_resend.filter_map(|it| job.command(it)).collect();
        for unit in commands.chunk_by(|_, next| next.1.is_queued) {
            match unit[0].0.name {
                _ if is_overtaken && unit.iter().any(reaches_unnamed_keys) => {
                    self.new.refuse(OVERTAKEN);
                }
                name if name == Operation::GUARD.name || name == Operation::READ_GUARD.name => {
                    self.new.resend_transaction(unit);
                }
                _ => self.new.resend(unit[0]),
            }
        }
    }

    fn take_gather(&mut self, gather @ Gather { merge, writes, parts, keys, .. }: Gather) {
        let involved: Vec<_> = self.old.routes.range(keys..keys + parts).copied().collect();
        let places: Vec<_> = involved.iter().map(|&it| (it, self.next[it.get()])).collect();
        involved.iter().for_each(|it| self.next[it.get()] += 1);
        let job_of = |shard: ShardId| self.old.jobs[shard.get()].as_deref();
        let has_run = |shard| job_of(shard).is_some_and(|it| it.replies_ready() > 0);
        let (run, unrun): (Vec<_>, Vec<_>) = involved.iter().partition(|&&it| has_run(it));
        if unrun.is_empty() && (run.is_empty() || !self.are_replies_stale) {
            let mut reply = Vec::new();
            self.old.merge(gather, &mut reply);
            return self.new.recite(&reply);
        }
        // A write's parts that have run must not run again. Anything else is asked again whole.
        let is_partial_write = writes && !run.is_empty() && matches!(merge, Merge::Sum | Merge::Ok);
        let is_wanted = |shard: &ShardId| !is_partial_write || unrun.contains(shard);
        let command_of =
            |shard: ShardId| job_of(shard)?.command(places.iter().find(|it| it.0 == shard)?.1);
        let (mut operands, mut taken) = (Queue::default(), vec![0; self.next.len()]);
        for &shard in self.old.routes.range(..keys).filter(|it| is_wanted(it)) {
            let Some((op, _, args)) = command_of(shard) else { continue };
            let width = args.len() / op.keys.among(args).count().max(1);
            operands.push(args.skip(taken[shard.get()]).take(width));
            taken[shard.get()] += width;
        }
        let Some((op, framing, args)) = unrun.iter().chain(&run).find_map(|&it| command_of(it))
        else {
            return;
        };
        if keys == 0 {
            operands.push(args);
        }
        let is_overtaken = !writes && !run.is_empty() && !self.repeat_the_rest();
        let earlier = self
            .take_counts(&run, gather.earlier)
            .map(|it| it.filter(|_| is_partial_write || run.is_empty()));
        self.old.routes.drain(..keys + parts);
        let args = Args { bytes: &operands.bytes, spans: &operands.spans };
        match earlier {
            _ if is_overtaken => self.new.refuse(OVERTAKEN),
            _ if merge == Merge::Nothing => self.new.broadcast(op, framing, args.iter(), merge),
            Err(Some(refusal)) if writes => self.new.recite(&refusal),
            Err(None) if writes => self.new.refuse(PARTLY_DONE),
            Ok(Some(_)) if keys == 0 => self.new.refuse(PARTLY_DONE),
            Ok(earlier @ Some(_)) => {
                self.new.scatter(op, framing, args, args.len() / operands.ends.len().max(1), merge);
                if let Some(Step::Gather(rest)) = self.new.steps.back_mut() {
                    rest.earlier = earlier;
                }
            }
            _ => self.new.resend((op, framing, args)),
        }
    }

    /// Takes one reply from each shard, and adds up their counts unless one is an error. If all of
    /// them were refused, so that nothing has changed, the error is one such reply.
    fn take_counts(
        &mut self,
        shards: &[ShardId],
        earlier: Option<i64>,
    ) -> Result<Option<i64>, Option<Vec<u8>>> {
        let replies: Vec<_> =
            shards.iter().map(|&it| self.old.take_replies(it, 1).to_vec()).collect();
        let is_refusal = |it: &Vec<u8>| it.starts_with(b"-") && !it.starts_with(b"-TIMEOUT");
        if replies.iter().any(|it| it.starts_with(b"-")) {
            let is_untouched = earlier.is_none() && replies.iter().all(is_refusal);
            return Err(replies.into_iter().next().filter(|_| is_untouched));
        }
        Ok(replies.iter().map(|it| take_line(&mut &it[..])).chain(earlier).reduce(|a, b| a + b))
    }

    /// Has all that has run of the remaining steps asked again, and says whether it can be.
    fn repeat_the_rest(&mut self) -> bool {
        if !self.are_replies_stale {
            self.are_replies_stale = self.old.jobs.iter().zip(&self.next).all(|(job, &next)| {
                let Some(job) = job else { return true };
                (next..job.done()).filter_map(|it| job.command(it)).all(is_repeatable)
            });
        }
        self.are_replies_stale
    }
}

/// Whether it changes nothing, in the data or in its connection.
fn is_repeatable((op, _, args): Command<'_>) -> bool {
    // A transaction begins with a guard, which is not in the table.
    let data = find_data(op.name.as_bytes(), args.len());
    let never_blocks = |it: &Data| it.timeout.is_none_or(|of| matches!(of(args), Ok(None)));
    !op.writes() && op.name != "watch" && data.is_some_and(never_blocks)
}

/// Such as a script, or SCAN. Its new shard may have keys that its old one did not.
fn reaches_unnamed_keys((op, ..): &Command<'_>) -> bool {
    op.scope != Scope::Named && op.name != Operation::READ_GUARD.name
}
