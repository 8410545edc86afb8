//! Keeps a pipeline's messages in order, and each PUBLISH behind the writes before it.
//!
//! A message is delivered as its command runs if that is in its channel's home, and otherwise once
//! all the round's jobs are back. So a round's messages to one channel go through one shard, and one
//! that cannot waits for the next round.

use super::publisher::{Publisher, Publishing};
use super::{Round, Step};
use crate::lattice::ShardId;
use crate::redis::keyspace::Job;

impl Round {
    /// Says whether a script or a transaction, which must run in `shard`, may join this round.
    pub fn admit(&mut self, publisher: Publisher, shard: ShardId) -> bool {
        use Publishing::{Direct, Scripts, Through};
        self.publishing = match (self.publishing, publisher) {
            (Direct(_), Publisher::Script) => Scripts(Some(shard)),
            (Scripts(one), Publisher::Script) => Scripts(one.filter(|&it| it == shard)),
            (Direct(_), Publisher::Message) => Through(shard),
            (Scripts(Some(way)) | Through(way), _) if way == shard => Through(shard),
            _ => return false,
        };
        true
    }

    /// The same, for a PUBLISH to a channel at `home`.
    pub fn admits_message(&self, home: ShardId) -> bool {
        let Some(way) = self.detour() else { return true };
        let way = self.avoiding(home, way);
        let mut others = self.used.iter().filter(|&&it| it != way);
        self.publishing != Publishing::Scripts(None)
            && !others.any(|it| self.jobs[it.get()].as_deref().is_some_and(Job::may_hold_a_write))
    }

    /// Where to send it.
    pub fn shard_to_publish(&mut self, home: ShardId) -> ShardId {
        let Some(way) = self.detour() else {
            if let Publishing::Direct(count) = &mut self.publishing {
                *count += 1;
            }
            return home;
        };
        let shard = self.avoiding(home, way);
        let is_around = shard != way || self.publishing == Publishing::Around(way);
        self.publishing =
            if is_around { Publishing::Around(way) } else { Publishing::Through(way) };
        shard
    }

    /// The shard that messages go through, once there are commands that they must follow.
    fn detour(&self) -> Option<ShardId> {
        use Publishing::{Around, Direct, Scripts, Through};
        let jobs = self.used.iter().flat_map(|it| &self.jobs[it.get()]);
        match self.publishing {
            Scripts(Some(shard)) | Through(shard) | Around(shard) => Some(shard),
            Direct(count) if jobs.map(|it| it.len()).sum::<usize>() <= count => None,
            Direct(_) | Scripts(None) => {
                let last = self.steps.iter().rev().find_map(|step| match step {
                    Step::Run(shard, _) => Some(*shard),
                    _ => None,
                });
                last.or(self.used.last().copied())
            }
        }
    }

    /// At its home a message would not wait for the other shards' jobs.
    fn avoiding(&self, home: ShardId, way: ShardId) -> ShardId {
        let other = || self.used.iter().copied().find(|&it| it != home);
        if way == home { other().unwrap_or(home) } else { way }
    }

    /// Whether its commands could publish messages that go out only once all its jobs are back.
    pub fn may_relay(&self) -> bool {
        self.jobs.len() > 1 && self.has_jobs()
    }
}
