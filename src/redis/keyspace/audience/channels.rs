//! Who subscribes to the messages of one shard.

use std::sync::{Arc, Mutex};

use hashbrown::HashMap;

use super::inbox::{Frame, Inbox};
use crate::base::lock;
use crate::redis::keyspace::glob::Glob;
use crate::redis::resp::{Protocol, Replies};

/// What a subscription names. Each has names of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

#[derive(Clone, Copy)]
pub struct Message<B> {
    pub topic: Topic,
    pub channel: B,
    pub body: B,
}

/// Subscriptions that begin, or end, at one point in a shard's order.
pub struct Enrolment {
    pub inbox: Arc<Inbox>,
    pub topic: Topic,
    pub names: Vec<Arc<[u8]>>,
}

/// By the address of each.
type Subscribers = HashMap<usize, Arc<Inbox>>;

#[derive(Default)]
pub struct Channels(Mutex<[HashMap<Arc<[u8]>, Subscribers>; 3]>);

fn encoded(strings: &[&[u8]]) -> Arc<[u8]> {
    let mut reply = Replies { out: &mut Vec::new(), protocol: Protocol::Resp2 };
    strings.iter().for_each(|it| reply.bulk(it));
    reply.out.as_slice().into()
}

impl Channels {
    pub fn enrol(&self, Enrolment { inbox, topic, names }: Enrolment) {
        let by_name = &mut lock(&self.0)[topic as usize];
        for name in names {
            by_name.entry(name).or_default().insert(Arc::as_ptr(&inbox).addr(), Arc::clone(&inbox));
        }
    }

    pub fn withdraw(&self, Enrolment { inbox, topic, names }: &Enrolment) {
        names.iter().for_each(|name| self.leave(*topic, name, inbox));
    }

    pub fn leave(&self, topic: Topic, name: &[u8], inbox: &Arc<Inbox>) {
        let by_name = &mut lock(&self.0)[topic as usize];
        let Some(subscribers) = by_name.get_mut(name) else { return };
        subscribers.remove(&Arc::as_ptr(inbox).addr());
        if subscribers.is_empty() {
            by_name.remove(name);
        }
    }

    /// Visits the subscribers that a message is for, with the pattern that they match it by.
    fn each_match(
        &self,
        message: Message<&[u8]>,
        mut visit: impl FnMut(Option<&[u8]>, &Subscribers),
    ) -> usize {
        let all = lock(&self.0);
        let named = all[message.topic as usize].get(message.channel).map(|it| (None, it));
        let patterns = all[Topic::Pattern as usize].iter().filter(|(pattern, subscribers)| {
            let mut glob = Glob::new(pattern);
            let is_match = message.topic == Topic::Channel && glob.matches(message.channel);
            if glob.check().is_err() {
                subscribers.values().for_each(|it| it.lose("its pattern takes too long to match"));
            }
            is_match
        });
        let matches = named.into_iter().chain(patterns.map(|(name, it)| (Some(&**name), it)));
        matches.inspect(|(pattern, it)| visit(*pattern, it)).map(|(_, it)| it.len()).sum()
    }

    /// Returns the number of receivers.
    pub fn deliver(&self, message @ Message { topic, channel, body }: Message<&[u8]>) -> usize {
        let mut tail = None;
        self.each_match(message, |pattern, subscribers| {
            let head: &[&[u8]] = match pattern {
                Some(pattern) => &[b"pmessage", pattern],
                None if topic == Topic::Channel => &[b"message"],
                None => &[b"smessage"],
            };
            let tail = Arc::clone(tail.get_or_insert_with(|| encoded(&[channel, body])));
            let frame = Frame { strings: head.len() + 2, parts: [encoded(head), tail] };
            subscribers.values().for_each(|inbox| inbox.push(&frame));
        })
    }

    pub fn count_receivers(&self, message: Message<&[u8]>) -> usize {
        self.each_match(message, |_, _| {})
    }

    pub fn count_subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        lock(&self.0)[topic as usize].get(name).map_or(0, Subscribers::len)
    }

    pub fn count_names(&self, topic: Topic) -> usize {
        lock(&self.0)[topic as usize].len()
    }

    pub fn names(&self, topic: Topic) -> Vec<Arc<[u8]>> {
        lock(&self.0)[topic as usize].keys().cloned().collect()
    }

    /// The shard has skipped ahead, past messages that nobody here has seen.
    pub fn lose_all(&self) {
        let all = lock(&self.0);
        for inbox in all.iter().flat_map(HashMap::values).flat_map(Subscribers::values) {
            inbox.lose("this replica has skipped ahead, past messages for it");
        }
    }
}
