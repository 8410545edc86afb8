//! Clients' connections: RESP bytes into a real session, and parsed replies out of it.
//!
//! They have no latency, which makes each operation's interval as short as it can be.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Wake;
use std::time::Duration;

use larsm::Failure;
use larsm::internals::config::{Limits, Secret};
use larsm::internals::lattice::{CommandId, CommandSet, Era, ShardId};
use larsm::internals::redis::commands;
use larsm::internals::redis::keyspace::Job;
use larsm::internals::redis::lobby::Lobby;
use larsm::internals::redis::session::Session;
use larsm::internals::tools::client::{Reply, encode_command};

use crate::clocks::{MS, Window};
use crate::node::{Mail, SimReplica};
use crate::verdict::{Check, violated};
use crate::world::{Place, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(usize);

pub type Words = Vec<String>;

pub fn words(command: &str) -> Words {
    command.split(' ').map(str::to_owned).collect()
}

/// The last batch that a pipeline was in, in one shard of one era.
#[derive(Clone, Debug)]
pub struct Proposal {
    pub era: Era,
    pub shard: usize,
    pub shards: usize,
    pub id: CommandId,
    pub is_ordered: bool,
    /// The keys that its job names, and whether it has a write that names none.
    pub keys: Vec<Vec<u8>>,
    pub writes_all: bool,
}

/// One pipeline, and what came of it.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub window: Window,
    pub replies: Vec<Reply>,
    pub batches: Vec<Proposal>,
}

struct Waiting {
    commands: usize,
    window: Window,
    batches: Vec<Proposal>,
    /// What had been learned in each shard.
    learned: Vec<((Era, usize), CommandSet)>,
}

#[derive(Default)]
pub struct Connection {
    speaks_resp3: bool,
    session: Option<(usize, Session)>,
    waiting: Option<Waiting>,
    /// Those that have come before a command that blocks has ended.
    replies: Vec<Reply>,
    /// The messages that it was pushed, with `Null` where it was closed.
    heard: Vec<Reply>,
    bell: Arc<Bell>,
    deadline: Option<Duration>,
}

/// A session runs again only once this is rung, so that a lost wake-up shows.
#[derive(Default)]
struct Bell(AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct Host {
    replicas: usize,
    lobby: Arc<Lobby>,
    uptime: Duration,
}

impl commands::Host for Host {
    fn shards(&self) -> u16 {
        self.lobby.audiences.shards()
    }

    fn replicas(&self) -> usize {
        self.replicas
    }

    fn lobby(&self) -> &Lobby {
        &self.lobby
    }

    fn uptime(&self) -> Duration {
        self.uptime
    }

    fn unix_time(&self) -> Duration {
        self.uptime()
    }

    fn limits(&self) -> &Limits {
        &Limits::DEFAULT
    }

    fn password(&self) -> Option<&Secret> {
        None
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn is_out_of_memory(&self) -> bool {
        false
    }

    fn is_out_of_disk(&self) -> bool {
        false
    }

    fn loading_reason(&self) -> &'static str {
        "this replica is forming or recovering"
    }

    fn info(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    fn nodes(&self) -> Vec<commands::Node> {
        Vec::new()
    }
}

impl World {
    fn host(&mut self, node: usize) -> Host {
        let lobby = self.lobby(node);
        Host {
            replicas: self.nodes[node].record().seat().replicas,
            lobby,
            uptime: Duration::from_micros(self.now),
        }
    }

    pub fn add_client(&mut self, speaks_resp3: bool) -> ClientId {
        self.connections.push(Connection { speaks_resp3, ..Connection::default() });
        ClientId(self.connections.len() - 1)
    }

    pub fn watch_proposals(&mut self, Place { node, shard }: Place, replica: &SimReplica) {
        let (era, shards) = (replica.settings().era, self.nodes[node].shards.len());
        for (client, job, id, is_ordered) in replica.proposed() {
            let waiting = self.connections.get_mut(client.0).and_then(|it| it.waiting.as_mut());
            let Some(Waiting { batches, .. }) = waiting else { continue };
            if batches.iter().any(|it| (it.era, it.shard, it.id) == (era, shard, id)) {
                continue;
            }
            let writes = (0..job.len()).filter_map(|it| job.command(it)).filter(|it| it.0.writes());
            let keys = writes.clone().flat_map(|(op, _, args)| op.keys.among(args)).map(Vec::from);
            let writes_all =
                writes.clone().any(|(op, _, args)| op.keys.among(args).next().is_none());
            batches.retain(|it| (it.era, it.shard) != (era, shard));
            batches.push(Proposal {
                era,
                shard,
                shards,
                id,
                is_ordered,
                keys: keys.collect(),
                writes_all,
            });
        }
    }

    /// Sends a pipeline to a running replica. Its exchange will turn up in `finished`.
    pub fn request<'a, W: AsRef<[u8]> + 'a>(
        &mut self,
        client: ClientId,
        node: usize,
        commands: impl Iterator<Item = &'a Vec<W>>,
    ) {
        assert!(self.nodes[node].is_running());
        let (host, mut bytes) = (self.host(node), Vec::new());
        let commands = commands.inspect(|it| encode_command(it, &mut bytes)).count();
        let mut window = Window::open(self.next_moment());
        window.watch(&self.clocks, self.now);
        let waiting = Waiting { commands, window, learned: self.tops(), batches: Vec::new() };
        self.trace(format_args!(
            "{client:?} asks {commands} of replica {node} at moment {}",
            window.call
        ));
        let connection = &mut self.connections[client.0];
        connection.waiting = Some(waiting);
        connection.session.take_if(|(connected_to, _)| *connected_to != node);
        let (_, session) = connection.session.get_or_insert_with(|| {
            let mut session = Session::new(client.0 as u64, &host);
            if connection.speaks_resp3 {
                session.feed(b"HELLO 3\r\n");
                session.advance(&host);
                session.output.take_all();
            }
            (node, session)
        });
        session.feed(&bytes);
        self.advance_session(client);
    }

    pub fn on_job_done(
        &mut self,
        client: ClientId,
        shard: usize,
        job: Box<Job>,
        failure: Option<Failure>,
    ) {
        if let Connection { session: Some((node, _)), waiting: Some(waiting), .. } =
            &self.connections[client.0]
            && failure.is_none()
        {
            self.check_freshness(Place { node: *node, shard }, &waiting.learned);
        }
        let (_, session) = self.connections[client.0].session.as_mut().expect("it is connected");
        session.job_done(ShardId(shard as u16), job, failure);
        self.advance_session(client);
    }

    fn advance_session(&mut self, client: ClientId) {
        let (node, mut session) =
            self.connections[client.0].session.take().expect("it is connected");
        let host = self.host(node);
        session.advance(&host);
        while let Some((shard, job)) = session.take_job() {
            self.post(Place { node, shard: shard.get() }, Mail::Job(client, job, self.now));
        }
        let connection = &mut self.connections[client.0];
        connection.deadline = session.wake_with(&Arc::clone(&connection.bell).into());
        let output = session.output.take_all();
        let mut output = output.as_slice();
        while !output.is_empty() {
            match Reply::read(&mut output).unwrap_or_else(|error| violated(Check::Reply, error)) {
                Reply::Push(parts)
                    if parts[0].as_str().is_some_and(|it| it.ends_with("message")) =>
                {
                    connection.heard.push(Reply::Push(parts));
                }
                reply => connection.replies.push(reply),
            }
        }
        let (is_idle, is_lost) =
            (!session.awaits_jobs(), session.fault().is_some() || session.is_closing());
        let is_over = is_idle && !session.is_blocked();
        connection.session = Some((node, session));
        if is_idle && is_lost {
            self.coverage.hit("subscriber dropped");
            self.close(client);
        } else if is_over {
            self.finish(client);
        }
    }

    pub fn wake_sessions(&mut self, node: usize) {
        for index in 0..self.connections.len() {
            if self.connections[index].session.as_ref().is_some_and(|(to, _)| *to == node) {
                self.advance_session(ClientId(index));
            }
        }
    }

    /// Runs the sessions that have been woken, or whose time is up.
    pub fn attend_to_sleepers(&mut self) {
        for index in 0..self.connections.len() {
            let Connection { session, bell, deadline, .. } = &self.connections[index];
            let is_due = deadline.is_some_and(|it| it.as_micros() <= self.now.into());
            if (bell.0.swap(false, Relaxed) || is_due) && session.is_some() {
                self.advance_session(ClientId(index));
            }
        }
    }

    pub fn is_blocked(&self, client: ClientId) -> bool {
        let session = &self.connections[client.0].session;
        session.as_ref().is_some_and(|(_, it)| it.is_blocked() && !it.awaits_jobs())
    }

    pub fn take_heard(&mut self, client: ClientId) -> Vec<Reply> {
        std::mem::take(&mut self.connections[client.0].heard)
    }

    /// None of its jobs may be with a shard. What has no reply yet gets the error `CLOSED`.
    pub fn close(&mut self, client: ClientId) {
        let connection = &mut self.connections[client.0];
        connection.session = None;
        connection.heard.push(Reply::Null);
        if let Some(waiting) = &connection.waiting {
            connection.replies.resize(waiting.commands, Reply::Error("CLOSED".into()));
        }
        self.finish(client);
    }

    fn finish(&mut self, client: ClientId) {
        let replies = std::mem::take(&mut self.connections[client.0].replies);
        let Some(Waiting { commands, mut window, batches, .. }) =
            self.connections[client.0].waiting.take()
        else {
            return;
        };
        if replies.len() != commands {
            violated(Check::Reply, format!("{commands} commands got {replies:?}"));
        }
        window.watch(&self.clocks, self.now);
        window.reply = self.next_moment();
        self.trace(format_args!("{client:?} is done at moment {}", window.reply));
        let exchange = Exchange { window, replies, batches };
        self.finished.push_back((client, exchange));
    }

    pub fn drop_connections(&mut self, node: usize) {
        for index in 0..self.connections.len() {
            if self.connections[index].session.as_ref().is_some_and(|(to, _)| *to == node) {
                self.close(ClientId(index));
            }
        }
    }

    pub fn watch_clocks(&mut self) {
        for connection in &mut self.connections {
            if let Some(waiting) = &mut connection.waiting {
                waiting.window.watch(&self.clocks, self.now);
            }
        }
    }

    /// Runs a pipeline to its end, on a connection of its own.
    pub fn exchange<'a, W: AsRef<[u8]> + 'a>(
        &mut self,
        node: usize,
        commands: impl Iterator<Item = &'a Vec<W>>,
    ) -> Exchange {
        let client = self.add_client(false);
        self.request(client, node, commands);
        let position = |world: &Self| world.finished.iter().position(|(it, _)| *it == client);
        self.run_until(60_000 * MS, |world| position(world).is_some());
        let finished = position(self).and_then(|at| self.finished.remove(at));
        self.connections.pop();
        finished
            .unwrap_or_else(|| violated(Check::Progress, format!("replica {node} never replied")))
            .1
    }

    /// Runs one command, whose words are separated by spaces.
    pub fn call(&mut self, node: usize, command: &str) -> Reply {
        self.exchange(node, [words(command)].iter()).replies.remove(0)
    }
}
