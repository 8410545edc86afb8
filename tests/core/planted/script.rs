//! A cluster in which no frame moves and no time passes until a schedule says so.

use larsm::internals::base::rope::Rope;
use larsm::internals::lattice::ReplicaIndex;
use larsm::internals::redis::keyspace::Store;
use larsm::internals::replica::frames::Body;
use larsm::internals::replica::message::{self, ArchivedMessage};
use larsm::internals::replica::{Loader, Phase, Request};

use crate::targets::cluster::{Cluster, Node, Worded, blank, request, settings};

pub const TICK_MS: u64 = 5;

/// Frames that have left one replica and not yet reached the other.
pub struct InFlight {
    from: usize,
    to: usize,
    bodies: Vec<Vec<u8>>,
}

impl InFlight {
    pub fn answers_a_survey(&self) -> bool {
        self.bodies.iter().any(|body| match &message::access(body).unwrap().message {
            ArchivedMessage::Status(status) => status.survey_answered != 0,
            _ => false,
        })
    }
}

fn is_status(body: &[u8]) -> bool {
    matches!(message::access(body).unwrap().message, ArchivedMessage::Status(_))
}

#[derive(Clone, Default)]
struct Disk {
    snapshot: Vec<Vec<u8>>,
    writes: Vec<Vec<u8>>,
    is_stalled: bool,
}

pub struct Script<M: Worded = Store> {
    cluster: Cluster<M>,
    disks: Vec<Disk>,
    last_entropy: u64,
    /// Only this replica's statuses arrive, so nobody gets the payloads that they name.
    pub loses_payloads: Option<usize>,
}

impl Script {
    pub fn in_memory(replicas: usize) -> Self {
        Self::formed(replicas, false)
    }

    pub fn on_disk(replicas: usize) -> Self {
        Self::formed(replicas, true)
    }
}

impl<M: Worded> Script<M> {
    pub fn formed(replicas: usize, has_disk: bool) -> Self {
        let mut script = Self {
            cluster: Cluster::formed((0..replicas).map(|me| settings(me, replicas, has_disk))),
            disks: vec![Disk::default(); replicas],
            last_entropy: replicas as u64,
            loses_payloads: None,
        };
        script.heal();
        assert!(script.cluster.nodes.iter().all(|node| node.phase() == Phase::Serving));
        script
    }

    pub fn node(&self, at: usize) -> &Node<M> {
        &self.cluster.nodes[at]
    }

    pub fn everyone(&self) -> Vec<usize> {
        (0..self.cluster.nodes.len()).collect()
    }

    fn advance(&mut self, at: usize) {
        let (node, disk) = (&mut self.cluster.nodes[at], &mut self.disks[at]);
        node.advance(self.cluster.now);
        while !disk.is_stalled
            && let Some(write) = node.take_write(Rope::default(), false)
        {
            if let Some(checkpoint) = write.checkpoint {
                (disk.snapshot, disk.writes) = (checkpoint.snapshot.collect(), Vec::new());
            }
            disk.writes.push(write.records.to_vec());
            node.synced(write.ticket);
            node.advance(self.cluster.now);
        }
    }

    /// Lets time pass, tick by tick, with every link silent.
    pub fn wait(&mut self, ms: u64) {
        (0..ms / TICK_MS).for_each(|_| self.pass(TICK_MS));
    }

    /// The same, in one step.
    pub fn pass(&mut self, ms: u64) {
        self.cluster.advance(ms);
        self.everyone().into_iter().for_each(|at| self.advance(at));
    }

    pub fn hold(&mut self, from: usize, to: usize) -> InFlight {
        let mut bodies = Vec::new();
        self.cluster.carry(from, to, |_, body| bodies.push(body.to_vec()));
        if self.loses_payloads == Some(from) {
            bodies.retain(|body| is_status(body));
        }
        InFlight { from, to, bodies }
    }

    pub fn release(&mut self, InFlight { from, to, bodies }: InFlight) {
        for body in bodies {
            self.cluster.nodes[to]
                .receive(ReplicaIndex(from as u8), Body::InPlace(&body), self.cluster.now)
                .expect("a sound frame");
        }
        self.advance(to);
    }

    /// Says whether anything arrived.
    pub fn deliver(&mut self, from: usize, to: usize) -> bool {
        let frames = self.hold(from, to);
        let has_any = !frames.bodies.is_empty();
        self.release(frames);
        has_any
    }

    /// One round trip to each peer in turn.
    pub fn ask(&mut self, asker: usize, peers: &[usize]) {
        for &peer in peers {
            self.deliver(asker, peer);
            self.deliver(peer, asker);
        }
    }

    /// Carries frames among these replicas until no more are due.
    pub fn settle(&mut self, members: &[usize]) {
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for &from in members {
                for &to in members.iter().filter(|&&to| to != from) {
                    busy |= self.deliver(from, to);
                }
            }
        }
    }

    /// Lets time pass, with working links inside each of these groups.
    pub fn run(&mut self, groups: &[&[usize]], ms: u64) {
        for _ in 0..ms / TICK_MS {
            groups.iter().for_each(|members| self.settle(members));
            self.wait(TICK_MS);
        }
    }

    /// Ends all faults, for long enough that every fetch and proposal is repeated.
    pub fn heal(&mut self) {
        self.loses_payloads = None;
        self.run(&[&self.everyone()], 400);
    }

    /// Nothing more reaches the disk until the replica restarts.
    pub fn stall_disk(&mut self, at: usize) {
        self.disks[at].is_stalled = true;
    }

    pub fn wipe(&mut self, at: usize) {
        self.disks[at] = Disk::default();
        let node = self.next_run(at);
        self.start(at, node);
    }

    pub fn reboot(&mut self, at: usize) {
        let mut loader = Loader::new(self.next_run(at));
        let disk = &mut self.disks[at];
        disk.is_stalled = false;
        disk.snapshot.iter().for_each(|chunk| loader.chunk(chunk).unwrap());
        disk.writes.iter().for_each(|records| loader.records(records).unwrap());
        self.start(at, loader.finish().unwrap());
    }

    fn next_run(&mut self, at: usize) -> Node<M> {
        self.last_entropy += 1;
        blank(*self.node(at).settings(), self.last_entropy)
    }

    fn start(&mut self, at: usize, node: Node<M>) {
        for peer in node.settings().peers().iter() {
            for linked in [false, true] {
                self.cluster.nodes[peer.get()].set_link(ReplicaIndex(at as u8), linked);
            }
        }
        self.cluster.nodes[at] = node;
        self.advance(at);
    }

    /// The commands share one barrier, and so one batch.
    pub fn submit(&mut self, at: usize, commands: &[(&str, &str)]) {
        // Replies that the schedule did not want must not pass for these.
        while self.reply(at).is_some() {}
        for &(name, args) in commands {
            self.cluster.nodes[at].submit(request(name, args), (), self.cluster.now.monotonic_ms);
        }
        self.advance(at);
    }

    /// Takes writes through their barrier. They are then stamped, and nobody else has them.
    pub fn prepare(&mut self, at: usize, commands: &[(&str, &str)], peers: &[usize]) {
        let id = self.node(at).next_command_id();
        self.submit(at, commands);
        // The majority that is asked at once may be another.
        self.wait(TICK_MS);
        self.ask(at, peers);
        assert!(self.node(at).gla().accepted().has(id), "the barrier is not passed");
    }

    pub fn reply(&mut self, at: usize) -> Option<String> {
        let done = self.cluster.nodes[at].poll_completion()?;
        let Request::Update(update) = done.request else { unreachable!("no query is sent") };
        Some(done.outcome.map_or_else(|failure| format!("{failure:?}"), |_| M::reply(update)))
    }

    /// Waits for a reply among these replicas, and among all if they cannot give one.
    pub fn finish(&mut self, at: usize, members: &[usize]) -> String {
        for members in [members, &self.everyone()] {
            for _ in 0..20 {
                self.settle(members);
                if let Some(reply) = self.reply(at) {
                    return reply;
                }
                self.wait(TICK_MS);
            }
        }
        panic!("replica {at} never replies");
    }

    pub fn call(&mut self, at: usize, name: &str, args: &str, members: &[usize]) -> String {
        self.submit(at, &[(name, args)]);
        self.finish(at, members)
    }

    /// What each replica answers, one after the other, once all faults have ended.
    pub fn read_everywhere(&mut self, name: &str, key: &str) -> Vec<String> {
        self.heal();
        let everyone = self.everyone();
        everyone.iter().map(|&at| self.call(at, name, key, &everyone)).collect()
    }
}
