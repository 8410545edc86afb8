//! Real replicas of the store in one thread, with links that lose nothing.

use std::rc::Rc;

use larsm::internals::base::rope::Rope;
use larsm::internals::lattice::ReplicaIndex;
use larsm::internals::redis::commands::operation;
use larsm::internals::redis::keyspace::{Job, Store};
use larsm::internals::redis::resp::Protocol;
use larsm::internals::replica::frames::{Body, next_frame};
use larsm::internals::replica::{Now, Replica, Request, Settings};

pub type Node = Replica<Store, ()>;

pub const START: Now = Now { monotonic_ms: 0, wall_ms: 1_700_000_000_000 };
pub const TIMEOUT_MS: u64 = 1000;
pub const HASH_SEED: u64 = 7;

pub fn settings(me: usize, replicas: usize, has_disk: bool) -> Settings {
    Settings::new(ReplicaIndex(me as u8), replicas, has_disk, TIMEOUT_MS)
}

/// A replica without state, linked to all of its peers.
pub fn blank(settings: Settings, entropy: u64) -> Node {
    let mut node = Replica::blank(settings, Rc::new(|| Store::new(HASH_SEED)), entropy);
    settings.peers().iter().for_each(|peer| node.set_link(peer, true));
    node
}

/// A job of one command, whose arguments are the words of `args`.
pub fn request(name: &str, args: &str) -> Request<Store> {
    let mut job = Job::new(1 << 20);
    job.push(operation(name), Protocol::Resp2, args.split_whitespace().map(str::as_bytes));
    Request::Update(job)
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub now: Now,
    frames: Rope,
}

impl Cluster {
    pub fn formed(settings: impl IntoIterator<Item = Settings>) -> Self {
        let nodes = settings.into_iter().map(|it| blank(it, it.me.0.into())).collect();
        let mut cluster = Self { nodes, now: START, frames: Rope::default() };
        cluster.settle();
        cluster
    }

    pub fn advance(&mut self, ms: u64) {
        self.now.monotonic_ms += ms;
        self.now.wall_ms += ms;
        self.nodes.iter_mut().for_each(|node| node.advance(self.now));
    }

    /// Gives `receive` the body of each frame that is due on a link, and says if there were any.
    pub fn carry(
        &mut self,
        from: usize,
        to: usize,
        mut receive: impl FnMut(&mut Node, &[u8]),
    ) -> bool {
        self.frames.clear(usize::MAX);
        self.nodes[from].poll_transmit(ReplicaIndex(to as u8), &mut self.frames);
        let gathered = (self.frames.len() > self.frames.own.len()).then(|| self.frames.to_vec());
        let mut rest = gathered.as_ref().unwrap_or(&self.frames.own).as_slice();
        while let Some(body) = next_frame(&mut rest).expect("a replica's own frame") {
            receive(&mut self.nodes[to], body);
        }
        self.nodes[to].advance(self.now);
        !self.frames.is_empty()
    }

    /// Carries frames until no more are due.
    pub fn settle(&mut self) {
        self.settle_among(0..self.nodes.len());
    }

    /// The same, as if the other replicas were cut off.
    pub fn settle_among(&mut self, members: impl Iterator<Item = usize> + Clone) {
        self.advance(0);
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for from in members.clone() {
                for to in members.clone().filter(|&to| to != from) {
                    busy |= self.deliver(from, to);
                }
            }
        }
    }

    pub fn deliver(&mut self, from: usize, to: usize) -> bool {
        let now = self.now;
        self.carry(from, to, |node, body| {
            node.receive(ReplicaIndex(from as u8), Body::InPlace(body), now)
                .expect("a sound frame");
        })
    }
}
