//! Keeps a pipeline's messages behind the commands before them, and so in order.
//!
//! A message is delivered as its command runs if that is in its channel's home, and otherwise once
//! all the round's jobs are back. One that could overtake waits for the next round.

use super::{Round, Step};
use crate::lattice::ShardId;
use crate::redis::commands::{Action, Data, Queue, Route, TABLE};
use crate::redis::keyspace::Scope;

/// What may publish, and must run in the shard of its keys.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Publisher {
    /// Few do, and a round for each would make every pipeline of scripts slow. So they share one.
    Script,
    /// One that has queued a PUBLISH.
    Transaction,
}

impl Publisher {
    pub fn of(queue: &Queue) -> Option<Self> {
        let publishers = queue.commands().map(|args| match &TABLE.find(args.at(0))?.action {
            Action::Data(data) if matches!(data.route, Route::Channel) => Some(Self::Transaction),
            Action::Data(data) if is_script(data) => Some(Self::Script),
            _ => None,
        });
        publishers.max().flatten()
    }
}

/// Whether it is one that can publish.
#[inline(always)]
pub fn is_script(data: &Data) -> bool {
    data.op.scope == Scope::Script && data.op.writes()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Publishing {
    /// So many messages were the round's first commands, and went straight to their homes.
    Direct(usize),
    /// Later ones go through this shard.
    Through(ShardId),
    By(Publisher),
}

impl Round {
    /// Whether it may join this round.
    pub fn admit(&mut self, publisher: Publisher) -> bool {
        let is_admitted = match self.publishing {
            Publishing::Direct(_) => true,
            Publishing::By(Publisher::Script) => publisher == Publisher::Script,
            Publishing::By(Publisher::Transaction) | Publishing::Through(_) => false,
        };
        if is_admitted && self.has_several_shards() {
            self.publishing = Publishing::By(publisher);
        }
        is_admitted
    }

    /// The same, for a PUBLISH to a channel at `home`.
    pub fn admits_message(&self, home: ShardId) -> bool {
        !matches!(self.publishing, Publishing::By(_))
            && (self.used.len() == 1 || self.detour() != Some(home))
    }

    /// Where to send it.
    pub fn shard_to_publish(&mut self, home: ShardId) -> ShardId {
        let detour = self.detour();
        if let Some(shard) = detour {
            self.publishing = Publishing::Through(shard);
        } else if let Publishing::Direct(count) = &mut self.publishing {
            *count += 1;
        }
        detour.unwrap_or(home)
    }

    /// The shard of the commands that a message must follow, if there are any.
    fn detour(&self) -> Option<ShardId> {
        let jobs = self.used.iter().flat_map(|it| &self.jobs[it.get()]);
        match self.publishing {
            _ if !self.has_several_shards() => None,
            Publishing::Through(shard) => Some(shard),
            Publishing::Direct(count) if jobs.map(|it| it.len()).sum::<usize>() <= count => None,
            _ => {
                let last = self.steps.iter().rev().find_map(|step| match step {
                    Step::Run(shard, _) => Some(*shard),
                    _ => None,
                });
                last.or(self.used.last().copied())
            }
        }
    }

    pub fn has_several_shards(&self) -> bool {
        self.jobs.len() > 1
    }

    /// Whether its commands could publish messages that go out only once all its jobs are back.
    pub fn may_relay(&self) -> bool {
        self.has_several_shards() && self.has_jobs()
    }
}
