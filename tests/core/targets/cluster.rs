//! Real replicas in one thread, with links that lose nothing.

use std::rc::Rc;

use larsm::StateMachine;
use larsm::internals::base::rope::Rope;
use larsm::internals::lattice::ReplicaIndex;
use larsm::internals::redis::commands::{new_store, operation};
use larsm::internals::redis::keyspace::{Framing, Job, Store};
use larsm::internals::replica::frames::{Body, next_frame};
use larsm::internals::replica::{Now, Replica, Request, Settings};

pub type Node<M = Store> = Replica<M, ()>;

pub const START: Now = Now { monotonic_ms: 0, wall_ms: 1_700_000_000_000 };
pub const TIMEOUT_MS: u64 = 1000;
const HASH_SEED: u64 = 7;
const MAX_SWEEPS: u32 = 300;

pub fn settings(me: usize, replicas: usize, has_disk: bool) -> Settings {
    Settings::new(ReplicaIndex(me as u8), replicas, has_disk, TIMEOUT_MS)
}

/// A machine that a test can talk to in words.
pub trait Worded: StateMachine {
    fn empty() -> Self;
    fn update(name: &str, args: &str) -> Self::Update;
    fn reply(update: Self::Update) -> String;
}

impl Worded for Store {
    fn empty() -> Self {
        new_store(HASH_SEED)
    }

    fn update(name: &str, args: &str) -> Box<Job> {
        let mut job = Job::new(1 << 20);
        job.push(operation(name), Framing::default(), args.split_whitespace().map(str::as_bytes));
        job
    }

    /// The last line, which is the value if there is one.
    fn reply(mut job: Box<Job>) -> String {
        let reply = str::from_utf8(job.take_replies(1)).unwrap().lines().last().unwrap();
        if reply == "$-1" { "nil" } else { reply.trim_start_matches(['+', ':']) }.to_owned()
    }
}

/// A replica without state, linked to all of its peers.
pub fn blank<M: Worded>(settings: Settings, entropy: u64) -> Node<M> {
    let mut node = Replica::blank(settings, Rc::new(M::empty), entropy);
    settings.peers().iter().for_each(|peer| node.set_link(peer, true));
    node
}

/// One command, whose arguments are the words of `args`.
pub fn request<M: Worded>(name: &str, args: &str) -> Request<M> {
    Request::Update(M::update(name, args))
}

pub struct Cluster<M: Worded = Store> {
    pub nodes: Vec<Node<M>>,
    pub now: Now,
    frames: Rope,
}

impl<M: Worded> Cluster<M> {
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
        mut receive: impl FnMut(&mut Node<M>, &[u8]),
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
        let (mut busy, mut sweeps) = (true, 0..MAX_SWEEPS);
        while std::mem::take(&mut busy) {
            sweeps.next().expect("frames never stop, though no time passes");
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
