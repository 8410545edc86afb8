//! Messages that were published in one shard, for a channel whose home is another.
//!
//! Only the home can give a channel's messages one order. So the connection publishes them again
//! there, and holds its replies back until that is done.

use crate::lattice::ShardId;
use crate::redis::commands::{Host, find_operation};
use crate::redis::keyspace::audience::{Message, Topic};
use crate::redis::keyspace::{Framing, Job, Terms};
use crate::replica::Failure;

type Returned = (ShardId, Box<Job>, Option<Failure>);

#[derive(Default)]
pub struct Relaying {
    /// The jobs that published them.
    held: Vec<Returned>,
    messages: Vec<Message<Vec<u8>>>,
    to_submit: Vec<(ShardId, Box<Job>)>,
    away: usize,
    has_failed: bool,
}

impl Relaying {
    /// Gives the job back, unless it has published such messages.
    #[inline]
    pub fn hold(&mut self, mut returned: Returned) -> Option<Returned> {
        let messages = returned.1.take_relays();
        if messages.is_empty() {
            return Some(returned);
        }
        self.messages.extend(messages);
        self.held.push(returned);
        None
    }

    pub fn jobs_held(&self) -> usize {
        self.held.len()
    }

    pub fn is_away(&self) -> bool {
        self.away > 0
    }

    /// Only while no other job of the connection is with a shard. Once the messages have gone out,
    /// or failed to, it returns the jobs that were held.
    pub fn advance(&mut self, host: &impl Host) -> Vec<Returned> {
        for Message { topic, channel, body } in std::mem::take(&mut self.messages) {
            let home = host.lobby().audiences.home_of(&channel);
            let at = self.to_submit.iter().position(|it| it.0 == home).unwrap_or_else(|| {
                self.to_submit
                    .push((home, Job::under(Terms::of(host.limits()), host.lobby().folder)));
                self.to_submit.len() - 1
            });
            let name = if topic == Topic::Channel { "publish" } else { "spublish" };
            if let Some(op) = find_operation(name.as_bytes(), 2) {
                self.to_submit[at].1.push(op, Framing::default(), [&*channel, &*body]);
            }
        }
        if self.is_away() || !self.to_submit.is_empty() {
            return Vec::new();
        }
        if std::mem::take(&mut self.has_failed) {
            for (_, job, failure) in &mut self.held {
                job.doubt_last_run();
                *failure = Some(Failure::Timeout);
            }
        }
        std::mem::take(&mut self.held)
    }

    pub fn take_job(&mut self) -> Option<(ShardId, Box<Job>)> {
        self.to_submit.pop().inspect(|_| self.away += 1)
    }

    pub fn job_done(&mut self, job: &Job, failure: Option<Failure>) {
        self.away -= 1;
        if failure != Some(Failure::Resharded) {
            return self.has_failed |= failure.is_some();
        }
        for (op, _, args) in (job.done()..job.len()).filter_map(|it| job.command(it)) {
            let topic = if op.name == "publish" { Topic::Channel } else { Topic::ShardChannel };
            self.messages.push(Message {
                topic,
                channel: args.at(0).into(),
                body: args.at(1).into(),
            });
        }
    }
}
