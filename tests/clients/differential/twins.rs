//! A cluster and a redis-server that are sent the same commands, and must give the same replies.

use std::collections::BTreeSet;
use std::process::Command as Program;
use std::time::{Duration, Instant};

use larsm::internals::tools::client::{Client, Options, Reply, encode_command};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Port, Process};

use super::generator::Command;
use crate::wire::Wire;
use crate::{launch_with, wait_until};

pub struct Twins {
    /// A connection to each replica, each with its own to Redis, since connections have state.
    wires: Vec<[Wire; 2]>,
    /// The names of the commands that both have carried out.
    pub succeeded: BTreeSet<String>,
    pub compared: usize,
    /// How far apart the two can have run one command.
    longest_exchange: Duration,
    _servers: (Process, [Port; 2], Cluster),
}

impl Twins {
    pub fn start(spec: ClusterSpec, redis_flags: &[&str]) -> Self {
        let (cluster, ports) = (launch_with(spec), [(); 2].map(|()| Port::reserve().unwrap()));
        let [port, bus] = ports.each_ref().map(|it| it.address().port().to_string());
        let mut redis = Program::new("redis-server");
        redis.args(["--bind", "127.0.0.1", "--port", &port, "--cluster-port", &bus]);
        redis.args(["--save", "", "--databases", "1"]).args(redis_flags).current_dir(cluster.dir());
        let redis = Process::spawn(redis, &cluster.dir().join("redis.log")).unwrap();
        let address = ports[0].address().to_string();
        wait_until("Redis listens", || Client::connect(&address, &Options::default()).is_ok());
        let pair = |id| [Wire::connect(&cluster.client_address(id)), Wire::connect(&address)];
        Self {
            wires: cluster.ids().map(pair).collect(),
            succeeded: BTreeSet::new(),
            compared: 0,
            longest_exchange: Duration::ZERO,
            _servers: (redis, ports, cluster),
        }
    }

    /// Sends one pipeline to larsm (side 0) or to Redis (side 1).
    pub fn send(
        &mut self,
        replica: usize,
        side: usize,
        commands: &[Command],
    ) -> Vec<(Reply, String)> {
        let (wire, mut bytes) = (&mut self.wires[replica][side], Vec::new());
        commands.iter().for_each(|command| encode_command(command, &mut bytes));
        wire.send(&bytes);
        commands.iter().map(|_| wire.receive()).collect()
    }

    /// The replies of larsm and of Redis.
    pub fn ask(&mut self, replica: usize, command: &Command) -> [Reply; 2] {
        let replies =
            [0, 1].map(|side| self.send(replica, side, std::slice::from_ref(command)).remove(0).0);
        self.note(command, &replies[0]);
        replies
    }

    pub fn compare(&mut self, replica: usize, commands: &[Command]) {
        let started = Instant::now();
        let [ours, theirs] = [0, 1].map(|side| self.send(replica, side, commands));
        self.longest_exchange = self.longest_exchange.max(started.elapsed());
        for (index, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
            assert!(
                ours.1 == theirs.1 || self.is_equivalent(&commands[index], &ours.0, &theirs.0),
                "the last of these differs:\n{}\nlarsm: {}\nRedis: {}",
                commands[..=index].iter().map(show).collect::<Vec<_>>().join("\n"),
                ours.1,
                theirs.1
            );
            self.note(&commands[index], &ours.0);
        }
    }

    pub fn note(&mut self, command: &Command, reply: &Reply) {
        self.compared += 1;
        if reply.error_code().is_none() {
            self.succeeded.insert(name_of(command));
        }
    }

    /// The only ways in which the bytes of two replies may differ.
    fn is_equivalent(&self, command: &Command, ours: &Reply, theirs: &Reply) -> bool {
        // Once when the deadline was set, and once now.
        let drift_ms = 2 * (self.longest_exchange.as_millis() as u64 + 1);
        match (&*name_of(command), ours, theirs) {
            (_, Reply::Error(_), _) => ours.error_code() == theirs.error_code(),
            ("PTTL", Reply::Integer(a @ 0..), Reply::Integer(b @ 0..)) => {
                a.abs_diff(*b) <= drift_ms
            }
            ("TTL", Reply::Integer(a @ 0..), Reply::Integer(b @ 0..)) => {
                a.abs_diff(*b) <= drift_ms.div_ceil(1000)
            }
            ("KEYS" | "HKEYS" | "HVALS" | "SMEMBERS", ..) => {
                unordered(ours, 1) == unordered(theirs, 1)
            }
            ("HGETALL" | "CONFIG", ..) => unordered(ours, 2) == unordered(theirs, 2),
            ("HELLO", ..) => anonymous(ours) == anonymous(theirs),
            _ => false,
        }
    }

    pub fn are_both_closed(&mut self, replica: usize) -> bool {
        self.wires[replica].iter_mut().all(Wire::is_closed)
    }
}

pub fn name_of(command: &Command) -> String {
    String::from_utf8_lossy(&command[0]).to_uppercase()
}

pub fn show(command: &Command) -> String {
    command.iter().map(|it| format!("\"{}\" ", it.escape_ascii())).collect()
}

/// The reply's type, and its elements, `width` at a time.
fn groups(reply: &Reply, width: usize) -> (&'static str, Vec<String>) {
    let (kind, elements): (_, Vec<_>) = match reply {
        Reply::Array(all) => ("array", all.iter().collect()),
        Reply::Set(all) => ("set", all.iter().collect()),
        Reply::Map(pairs) => ("map", pairs.iter().flat_map(|(a, b)| [a, b]).collect()),
        other => ("other", vec![other]),
    };
    let text = |it: &&Reply| match it {
        Reply::Bulk(bytes) => format!("\"{}\"", bytes.escape_ascii()),
        other => format!("{other:?}"),
    };
    (kind, elements.chunks(width).map(|group| group.iter().map(text).collect()).collect())
}

pub fn unordered(reply: &Reply, width: usize) -> (&'static str, Vec<String>) {
    let (kind, mut groups) = groups(reply, width);
    groups.sort();
    (kind, groups)
}

/// HELLO's reply, without the values that name the server and the connection.
fn anonymous(reply: &Reply) -> (&'static str, Vec<String>) {
    let (kind, mut fields) = groups(reply, 2);
    for name in ["\"server\"", "\"version\"", "\"id\""] {
        fields.iter_mut().filter(|it| it.starts_with(name)).for_each(|it| it.truncate(name.len()));
    }
    (kind, fields)
}
