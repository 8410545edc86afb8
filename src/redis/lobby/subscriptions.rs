//! What one connection subscribes to. Dropping it ends them all.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::lattice::ShardId;
use crate::redis::keyspace::audience::{Audiences, Enrolment, Inbox, Topic};
use crate::redis::resp::Args;

/// A name counts once more for each so many bytes, so that their number bounds their memory.
const NAME_BYTES: usize = 256;

pub struct Subscriptions {
    pub inbox: Arc<Inbox>,
    audiences: Audiences,
    names: [BTreeSet<Arc<[u8]>>; 3],
    /// Asked for, and on their way to the shards.
    coming: Option<(Topic, Vec<Arc<[u8]>>)>,
    total: Arc<AtomicUsize>,
}

fn weight(name: &[u8]) -> usize {
    1 + name.len() / NAME_BYTES
}

impl Subscriptions {
    pub(super) fn new(audiences: &Audiences, total: &Arc<AtomicUsize>, max_buffer: usize) -> Self {
        let (audiences, total) = (audiences.clone(), Arc::clone(total));
        Self {
            inbox: Inbox::new(max_buffer),
            audiences,
            names: <_>::default(),
            coming: None,
            total,
        }
    }

    pub fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(BTreeSet::len)
    }

    pub fn is_empty(&self) -> bool {
        self.names.iter().all(BTreeSet::is_empty)
    }

    /// As a confirmation gives it.
    pub fn count(&self, topic: Topic) -> usize {
        let [channels, patterns, shard_channels] = self.counts();
        if topic == Topic::ShardChannel { shard_channels } else { channels + patterns }
    }

    pub fn names(&self, topic: Topic) -> Vec<Arc<[u8]>> {
        self.names[topic as usize].iter().cloned().collect()
    }

    /// What each shard must enrol, unless that would take the replica past `most`. `confirm` or
    /// `give_up` must follow.
    pub fn ask(
        &mut self,
        topic: Topic,
        names: Args<'_>,
        most: usize,
    ) -> Option<Vec<(ShardId, Enrolment)>> {
        let wanted = names.iter().map(weight).sum::<usize>();
        let take_room = |total: usize| Some(total + wanted).filter(|&it| it <= most);
        self.total.fetch_update(Relaxed, Relaxed, take_room).ok()?;
        let names: Vec<Arc<[u8]>> = names.iter().map(Arc::from).collect();
        let enrolments = self.by_shard(topic, &names);
        self.coming = Some((topic, names));
        Some(enrolments)
    }

    /// What each shard has enrolled under these names, or under any if none is given.
    pub fn enrolled(&self, topic: Topic, names: Args<'_>) -> Vec<(ShardId, Enrolment)> {
        let own = &self.names[topic as usize];
        if names.is_empty() {
            return self.by_shard(topic, own);
        }
        // Each once, so that `max_subscriptions` bounds what goes to every shard.
        self.by_shard(topic, BTreeSet::from_iter(names.iter().filter_map(|name| own.get(name))))
    }

    fn by_shard<'a>(
        &self,
        topic: Topic,
        names: impl IntoIterator<Item = &'a Arc<[u8]>>,
    ) -> Vec<(ShardId, Enrolment)> {
        let mut by_shard = vec![Vec::new(); self.audiences.shards().into()];
        for name in names {
            self.audiences
                .sources_of(topic, name)
                .for_each(|it| by_shard[it.get()].push(Arc::clone(name)));
        }
        let involved = (0..).map(ShardId).zip(by_shard).filter(|(_, names)| !names.is_empty());
        let enrolment = |names| Enrolment { inbox: Arc::clone(&self.inbox), topic, names };
        involved.map(|(shard, names)| (shard, enrolment(names))).collect()
    }

    /// Visits each name that was asked for, with the count once it is added.
    pub fn confirm(&mut self, mut visit: impl FnMut(Topic, &[u8], usize)) {
        let Some((topic, names)) = self.coming.take() else { return };
        for name in names {
            if !self.names[topic as usize].insert(Arc::clone(&name)) {
                self.total.fetch_sub(weight(&name), Relaxed);
            }
            visit(topic, &name, self.count(topic));
        }
    }

    /// Some shards may have enrolled what was asked for, and others not.
    pub fn give_up(&mut self) {
        let Some((topic, names)) = self.coming.take() else { return };
        for name in names {
            self.total.fetch_sub(weight(&name), Relaxed);
            if !self.names[topic as usize].contains(&name) {
                self.leave(topic, &name);
            }
        }
    }

    pub fn end(&mut self, topic: Topic, name: &[u8]) {
        if self.names[topic as usize].remove(name) {
            self.total.fetch_sub(weight(name), Relaxed);
            self.leave(topic, name);
        }
    }

    fn leave(&self, topic: Topic, name: &[u8]) {
        for shard in self.audiences.sources_of(topic, name) {
            self.audiences[shard].channels.leave(topic, name, &self.inbox);
        }
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.give_up();
        for topic in Topic::ALL {
            self.names(topic).iter().for_each(|name| self.end(topic, name));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::redis::lobby::Lobby;
    use crate::redis::resp::Span;

    #[test]
    fn a_pattern_that_is_named_many_times_leaves_each_shard_once() {
        let names = Args { bytes: b"p", spans: &[Span::new(0, 1); 100] };
        let mut own = Lobby::new(4).new_subscriber(1024);
        own.ask(Topic::Pattern, names.take(1), 1).unwrap();
        own.confirm(|_, _, _| {});
        let leaving = own.enrolled(Topic::Pattern, names);
        assert_eq!(Vec::from_iter(leaving.iter().map(|it| it.1.names.len())), [1; 4]);
    }
}
