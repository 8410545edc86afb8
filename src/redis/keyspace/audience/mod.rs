//! This replica's clients that wait for something to happen in a shard: blocked ones and subscribers.
//!
//! None of it is replicated, so nothing that an ordered command writes may depend on it.

mod channels;
mod inbox;
mod waiting;

use std::ops::Index;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

pub use channels::{Channels, Enrolment, Message, Topic};
pub use inbox::Inbox;
pub use waiting::{Wait, Waiting, Want};

use crate::lattice::ShardId;

#[derive(Default)]
pub struct Audience {
    pub waiting: Arc<Waiting>,
    pub channels: Channels,
    /// How many the shard knows, for INFO.
    pub scripts: AtomicUsize,
}

/// One for each shard.
#[derive(Clone)]
pub struct Audiences(Arc<[Audience]>);

impl Audiences {
    pub fn new(shards: u16) -> Self {
        Self((0..shards).map(|_| Audience::default()).collect())
    }

    pub fn shards(&self) -> u16 {
        self.0.len() as u16
    }

    pub fn iter(&self) -> impl Iterator<Item = &Audience> {
        self.0.iter()
    }

    /// The shard that gives a channel's messages their order, whatever the database.
    pub fn home_of(&self, channel: &[u8]) -> ShardId {
        ShardId::of_key(channel, self.shards())
    }

    /// How many names have a subscriber.
    pub fn count_names(&self, topic: Topic) -> usize {
        let counts = self.iter().map(|it| it.channels.count_names(topic));
        counts.take(if topic == Topic::Pattern { 1 } else { usize::MAX }).sum()
    }

    /// The shards whose messages a subscription can match.
    pub fn sources_of(&self, topic: Topic, name: &[u8]) -> impl Iterator<Item = ShardId> + use<> {
        let home = self.home_of(name).0;
        if topic == Topic::Pattern { 0..self.shards() } else { home..home + 1 }.map(ShardId)
    }
}

impl Default for Audiences {
    fn default() -> Self {
        Self::new(1)
    }
}

impl Index<ShardId> for Audiences {
    type Output = Audience;

    fn index(&self, shard: ShardId) -> &Audience {
        &self.0[shard.get()]
    }
}
