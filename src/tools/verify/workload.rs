//! The clients: each stays with one node, and records what it asked and what it was told.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use super::commands::{Command, NO_SUCH_KEY, interpret};
use super::history::{Action, Operation};
use super::keys::{Key, Keys, Turn};
use super::model::{SLOTS, Value, Write};
use crate::base::lock;
use crate::tools::client::{Client, Options, Reply};

/// Clients wake together and send this many commands each. Spread evenly at the same rate,
/// commands would seldom race.
const BURST: u32 = 3;
const MAX_DISCARDED: usize = 100_000;
const DELETE_BATCH: usize = 100;
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
const DISCARDED: &str = "EXECABORT Transaction discarded because of: ";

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
        match write {
            None => self.read(turn).is_some(),
            Some(Write::CompareAndSet { slot, value, .. }) => {
                let seen = self.watch(turn, slot).then(|| self.read(turn)).flatten();
                let swap = |seen: Value| Write::CompareAndSet { slot, seen: seen[slot], value };
                let succeeded = seen.is_some_and(|seen| self.write(turn, swap(seen)));
                // The key may still be watched, which would spoil the next transaction.
                self.connection.take_if(|_| !succeeded);
                succeeded
            }
            Some(write) => self.write(turn, write),
        }
    }

    fn watch(&mut self, turn: &Turn, slot: usize) -> bool {
        let command = vec!["WATCH".to_owned(), turn.key.data_type.key_of(&turn.key.name, slot)];
        let (outcome, ..) = self.send_timed(&[command]);
        let is_watching = matches!(outcome, Outcome::Replied(_));
        self.tally().failed += u64::from(!is_watching);
        is_watching
    }

    fn read(&mut self, turn: &Turn) -> Option<Value> {
        let Key { name, data_type, .. } = &*turn.key;
        let (outcome, called, now) = self.send_timed(&[data_type.read_command(name)]);
        let Outcome::Replied(reply) = outcome else {
            self.tally().failed += 1;
            return None;
        };
        let (client, value) = (self.client, data_type.decode(&reply));
        turn.record(Operation { client, action: Action::Read(value), called, returned: Some(now) });
        let mut tally = self.tally();
        (tally.reads, tally.last_success) = (tally.reads + 1, called);
        Some(value)
    }

    fn write(&mut self, turn: &Turn, write: Write) -> bool {
        let Key { name, data_type, .. } = &*turn.key;
        let (outcome, called, now) = self.send_timed(&data_type.write_commands(name, write));
        let (client, mut tally) = (self.client, self.tally());
        let record = |action, returned| turn.record(Operation { client, action, called, returned });
        match outcome {
            Outcome::NothingChanged => {
                tally.failed += 1;
                return false;
            }
            // It lost a race, and so changed nothing.
            Outcome::Replied(Reply::Null) if matches!(write, Write::CompareAndSet { .. }) => {
                return true;
            }
            Outcome::Replied(reply) => {
                if let Some(action) = interpret(write, &reply) {
                    record(action, Some(now));
                    (tally.writes, tally.last_success) = (tally.writes + 1, called);
                    return true;
                }
                tally.surprise.get_or_insert(format!("{reply:?}"));
            }
            Outcome::Unknown => {}
        }
        match write {
            // Any member may have gone.
            Write::Pop { .. } => {
                (0..SLOTS).for_each(|slot| record(Action::Write(Write::Pop { slot }), None));
            }
            _ => record(Action::Write(write), None),
        }
        tally.unknown_writes += 1;
        false
    }

    fn tally(&self) -> MutexGuard<'a, Tally> {
        lock(&self.workload.tallies[self.client])
    }

    /// Also says when it was called and when it returned, and accounts for the wait.
    fn send_timed(&mut self, commands: &[Command]) -> (Outcome, Duration, Duration) {
        let called = self.workload.started.elapsed();
        let outcome = self.send(commands);
        let now = self.workload.started.elapsed();
        let (since, mut tally) = (self.waiting_since.unwrap_or(called), self.tally());
        tally.longest_wait = tally.longest_wait.max(now - since);
        self.waiting_since = (!matches!(outcome, Outcome::Replied(_))).then_some(since);
        (outcome, called, now)
    }

    /// Sends one command, or a whole transaction.
    fn send(&mut self, commands: &[Command]) -> Outcome {
        let Some(connection) = self.connect() else { return Outcome::NothingChanged };
        let Ok(mut replies) = connection.pipeline(commands) else {
            self.connection = None;
            return Outcome::Unknown;
        };
        // A transaction fares as its first error says: what follows that is EXECABORT.
        let error = replies.iter().position(|reply| reply.error_code().is_some());
        let reply = replies.swap_remove(error.unwrap_or(commands.len() - 1));
        let Reply::Error(message) = &reply else { return Outcome::Replied(reply) };
        let cause = message.strip_prefix(DISCARDED).unwrap_or(message);
        match cause.split(' ').next() {
            Some("TIMEOUT") => Outcome::Unknown,
            Some("CLUSTERDOWN" | "LOADING" | "OOM") => Outcome::NothingChanged,
            Some("ERR") if cause.ends_with("changed nothing") => Outcome::NothingChanged,
            _ if message == NO_SUCH_KEY && commands[0][0] == "RENAME" => Outcome::Replied(reply),
            _ => {
                self.tally().surprise.get_or_insert(message.clone());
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
        let (outcome, ..) = self.send_timed(std::slice::from_ref(&command));
        let deleted = matches!(outcome, Outcome::Replied(_));
        if !deleted {
            command.into_iter().skip(1).for_each(|key| self.workload.discard(key));
        }
        deleted
    }
}
