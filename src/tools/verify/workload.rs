//! The clients: each stays with one node, and records what it asked and what it was told.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::history::{Action, Operation, Write};
use super::keys::{Key, Keys, Turn};
use crate::base::lock;
use crate::tools::client::{Client, Options, Reply};

/// Clients wake together and send this many commands each. Spread evenly at the same rate,
/// commands would seldom race.
const BURST: u32 = 3;
const MAX_DISCARDED: usize = 100_000;
const DELETE_BATCH: usize = 100;
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// What the clients, the faults and the checker share.
pub struct Workload {
    pub nodes: Vec<String>,
    pub options: Options,
    pub started: Instant,
    pub stopping: AtomicBool,
    /// One for each client.
    pub tallies: Vec<Mutex<Tally>>,
    burst_interval: Duration,
    /// Keys that passed their check, and are yet to be deleted.
    discarded: Mutex<VecDeque<String>>,
}

#[derive(Clone, Default)]
pub struct Tally {
    pub reads: u64,
    pub writes: u64,
    pub unknown_writes: u64,
    /// Operations that changed nothing and returned nothing.
    pub failed: u64,
    /// The first reply that a healthy or a faulty cluster has no reason to give.
    pub surprise: Option<String>,
    /// When the latest operation that succeeded was called.
    pub last_success: Duration,
    /// The longest time from wanting an answer to getting one, through any failures between.
    pub longest_wait: Duration,
}

impl Workload {
    pub fn new(nodes: Vec<String>, options: Options, clients: usize, rate: u32) -> Self {
        Self {
            nodes,
            options,
            started: Instant::now(),
            stopping: AtomicBool::new(false),
            tallies: (0..clients).map(|_| Mutex::default()).collect(),
            burst_interval: Duration::from_secs(clients as u64) * BURST / rate,
            discarded: Mutex::default(),
        }
    }

    /// The index in `nodes` of the node that a client talks to.
    pub fn node_of(&self, client: usize) -> usize {
        client % self.nodes.len()
    }

    /// The sum over the clients of one node, or of all nodes.
    pub fn total(&self, node: Option<usize>) -> Tally {
        let mut total = Tally::default();
        for (client, tally) in self.tallies.iter().enumerate() {
            if node.is_none_or(|node| node == self.node_of(client)) {
                let tally = lock(tally);
                total.reads += tally.reads;
                total.writes += tally.writes;
                total.unknown_writes += tally.unknown_writes;
                total.failed += tally.failed;
                total.surprise = total.surprise.or_else(|| tally.surprise.clone());
                total.longest_wait = total.longest_wait.max(tally.longest_wait);
            }
        }
        total
    }

    pub fn discard(&self, key: String) {
        let mut discarded = lock(&self.discarded);
        if discarded.len() < MAX_DISCARDED {
            discarded.push_back(key);
        }
    }

    /// Runs one client until `stopping`.
    pub fn run_client(&self, client: usize, keys: &Mutex<Keys>, mut rng: fastrand::Rng) {
        let mut session = Session::new(self, client);
        while !self.stopping.load(Relaxed) {
            let interval = self.burst_interval.as_nanos().max(1);
            let wait = interval - self.started.elapsed().as_nanos() % interval;
            thread::sleep(Duration::from_nanos(wait as u64));
            for _ in 0..BURST {
                let turn = lock(keys).next_turn(&mut rng);
                let write = (turn.may_write && rng.bool())
                    .then(|| turn.key.data_type.random_write(turn.number, &mut rng));
                if !session.perform(&turn, write) {
                    break;
                }
            }
            if session.waiting_since.is_none() {
                session.delete_discarded(1);
            }
        }
    }

    /// Reads every key through one node. False if the node stays silent for `patience`.
    pub fn read_all(&self, node: usize, keys: &[Arc<Key>], patience: Duration) -> bool {
        let mut session = Session::new(self, node);
        keys.iter().all(|key| {
            let deadline = Instant::now() + patience;
            while !session.perform(&Turn::on(key, false), None) {
                if Instant::now() > deadline {
                    return false;
                }
                thread::sleep(RETRY_INTERVAL);
            }
            true
        })
    }

    /// Deletes the keys that passed, and returns how many it could not.
    pub fn clean_up(&self) -> usize {
        for node in 0..self.nodes.len() {
            let mut session = Session::new(self, node);
            while session.delete_discarded(DELETE_BATCH) {}
        }
        lock(&self.discarded).len()
    }
}

enum Outcome {
    Replied(Reply),
    NothingChanged,
    Unknown,
}

struct Session<'a> {
    workload: &'a Workload,
    client: usize,
    connection: Option<Client>,
    waiting_since: Option<Duration>,
}

impl<'a> Session<'a> {
    fn new(workload: &'a Workload, client: usize) -> Self {
        Self { workload, client, connection: None, waiting_since: None }
    }

    /// Makes and records one write, or else one read. True if it succeeded.
    fn perform(&mut self, turn: &Turn, write: Option<Write>) -> bool {
        let Key { name, data_type, .. } = &*turn.key;
        let called = self.workload.started.elapsed();
        let outcome = match write {
            Some(write) => self.send(&data_type.write_command(name, write)),
            None => self.send(&data_type.read_command(name)),
        };
        let now = self.workload.started.elapsed();
        let client = self.client;
        let record = |action, returned| turn.record(Operation { client, action, called, returned });
        let mut tally = lock(&self.workload.tallies[client]);
        tally.longest_wait =
            tally.longest_wait.max(now - *self.waiting_since.get_or_insert(called));
        match (outcome, write) {
            (Outcome::Replied(reply), None) => {
                record(Action::Read(data_type.decode(&reply)), Some(now));
                tally.reads += 1;
            }
            (Outcome::Replied(reply), Some(write)) => {
                record(Action::Write(write), Some(now));
                match (data_type.counts(write), &reply) {
                    (true, Reply::Integer(1)) => record(Action::Count(write), Some(now)),
                    // The model lets the count's read follow its write, where 0 is always right.
                    (true, Reply::Integer(0)) => {}
                    (false, reply) if *reply == Reply::ok() => {}
                    _ => drop(tally.surprise.get_or_insert(format!("{reply:?}"))),
                }
                tally.writes += 1;
            }
            (Outcome::Unknown, Some(write)) => {
                record(Action::Write(write), None);
                tally.unknown_writes += 1;
                return false;
            }
            (Outcome::Unknown | Outcome::NothingChanged, _) => {
                tally.failed += 1;
                return false;
            }
        }
        tally.last_success = called;
        self.waiting_since = None;
        true
    }

    fn send(&mut self, command: &[impl AsRef<[u8]>]) -> Outcome {
        let Some(connection) = self.connect() else { return Outcome::NothingChanged };
        let Ok(reply) = connection.call(command) else {
            self.connection = None;
            return Outcome::Unknown;
        };
        let Reply::Error(message) = &reply else { return Outcome::Replied(reply) };
        match reply.error_code() {
            Some("TIMEOUT") => Outcome::Unknown,
            Some("CLUSTERDOWN" | "LOADING" | "OOM") => Outcome::NothingChanged,
            _ => {
                lock(&self.workload.tallies[self.client]).surprise.get_or_insert(message.clone());
                Outcome::Unknown
            }
        }
    }

    fn connect(&mut self) -> Option<&mut Client> {
        if self.connection.is_none() {
            let address = &self.workload.nodes[self.workload.node_of(self.client)];
            self.connection = Client::connect(address, &self.workload.options).ok();
        }
        self.connection.as_mut()
    }

    /// Deletes up to `limit` keys that passed. True if there were some, and they are gone.
    fn delete_discarded(&mut self, limit: usize) -> bool {
        let mut discarded = lock(&self.workload.discarded);
        let count = discarded.len().min(limit);
        let command: Vec<_> =
            ["DEL".to_owned()].into_iter().chain(discarded.drain(..count)).collect();
        drop(discarded);
        if count == 0 {
            return false;
        }
        // A stall that begins during this command is a stall like any other.
        let called = self.workload.started.elapsed();
        let deleted = matches!(self.send(&command), Outcome::Replied(_));
        let mut tally = lock(&self.workload.tallies[self.client]);
        tally.longest_wait = tally.longest_wait.max(self.workload.started.elapsed() - called);
        drop(tally);
        if !deleted {
            self.waiting_since = Some(called);
            command.into_iter().skip(1).for_each(|key| self.workload.discard(key));
        }
        deleted
    }
}
