//! Clients' connections: RESP bytes into a real session, and parsed replies out of it.
//!
//! They have no latency, which makes each operation's interval as short as it can be.

use std::sync::Arc;
use std::time::Duration;

use larsm::Failure;
use larsm::internals::config::{Limits, Secret};
use larsm::internals::lattice::{CommandId, CommandSet, ShardId};
use larsm::internals::redis::commands;
use larsm::internals::redis::keyspace::Job;
use larsm::internals::redis::lobby::Lobby;
use larsm::internals::redis::session::Session;
use larsm::internals::tools::client::Reply;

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

/// One pipeline, and what came of it.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub window: Window,
    pub replies: Vec<Reply>,
    /// For each shard, the last batch that it was in, and whether that was ordered.
    pub batches: Vec<Option<(CommandId, bool)>>,
}

struct Waiting {
    commands: usize,
    window: Window,
    batches: Vec<Option<(CommandId, bool)>>,
    /// What had been learned in each shard.
    learned: Vec<CommandSet>,
}

#[derive(Default)]
pub struct Connection {
    speaks_resp3: bool,
    session: Option<(usize, Session)>,
    waiting: Option<Waiting>,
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

fn encode<'a>(commands: impl Iterator<Item = &'a Words>) -> (Vec<u8>, usize) {
    let (mut bytes, mut count) = (Vec::new(), 0);
    let put = |bytes: &mut Vec<u8>, parts: &[&str]| {
        parts.iter().for_each(|part| bytes.extend_from_slice(part.as_bytes()));
    };
    for command in commands {
        put(&mut bytes, &["*", itoa::Buffer::new().format(command.len()), "\r\n"]);
        for word in command {
            put(&mut bytes, &["$", itoa::Buffer::new().format(word.len()), "\r\n", word, "\r\n"]);
        }
        count += 1;
    }
    (bytes, count)
}

impl World {
    fn host(&mut self, node: usize) -> Host {
        let lobby = self.lobby(node);
        Host { replicas: self.plan.replicas, lobby, uptime: Duration::from_micros(self.now) }
    }

    pub fn add_client(&mut self, speaks_resp3: bool) -> ClientId {
        self.connections.push(Connection { speaks_resp3, ..Connection::default() });
        ClientId(self.connections.len() - 1)
    }

    pub fn watch_proposals(&mut self, shard: usize, replica: &SimReplica) {
        for (client, id, is_ordered) in replica.proposed() {
            if let Some(waiting) =
                self.connections.get_mut(client.0).and_then(|it| it.waiting.as_mut())
            {
                waiting.batches[shard] = Some((id, is_ordered));
            }
        }
    }

    /// Sends a pipeline to a running replica. Its exchange will turn up in `finished`.
    pub fn request<'a>(
        &mut self,
        client: ClientId,
        node: usize,
        commands: impl Iterator<Item = &'a Words>,
    ) {
        assert!(self.nodes[node].is_running());
        let (host, (bytes, commands)) = (self.host(node), encode(commands));
        let mut window = Window::open(self.next_moment());
        window.watch(&self.clocks, self.now);
        let learned = self.ledgers.iter().map(|it| it.top().clone()).collect();
        let waiting = Waiting { commands, window, learned, batches: vec![None; self.plan.shards] };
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
            self.check_freshness(Place { node: *node, shard }, &waiting.learned[shard]);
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
        if !session.awaits_jobs() {
            let output = session.output.take_all();
            let (mut output, mut replies) = (output.as_slice(), Vec::new());
            while !output.is_empty() {
                let reply = Reply::read(&mut output);
                replies.push(reply.unwrap_or_else(|error| violated(Check::Reply, error)));
            }
            self.finish(client, replies);
        }
        self.connections[client.0].session = Some((node, session));
    }

    fn finish(&mut self, client: ClientId, replies: Vec<Reply>) {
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
        for connection in &mut self.connections {
            connection.session.take_if(|(to, _)| *to == node);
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
    pub fn exchange<'a>(
        &mut self,
        node: usize,
        commands: impl Iterator<Item = &'a Words>,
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
