//! A cluster and a redis-server that are sent the same commands, and must give the same replies.

use std::collections::BTreeSet;
use std::process::Command as Program;
use std::time::{Duration, Instant};

use larsm::internals::tools::client::{Client, Options, Reply, encode_command};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Port, Process};

use crate::forms::{Command, FAMILIES, FAR_FUTURE};
use crate::wire::Wire;
use crate::{launch_with, wait_until};

/// The errors that go on in larsm's own words. All others must be Redis's to the letter.
const OWN_WORDING: &[&str] = &[
    "ERR unknown command",
    "ERR unknown subcommand",
    "ERR string exceeds maximum allowed size",
    "ERR Client names",
    "ERR Syntax error in HELLO option",
];

pub struct Twins {
    /// A connection to each replica, each with its own to Redis, since connections have state.
    wires: Vec<[Wire; 2]>,
    /// What each connection has queued since its last MULTI.
    queued: Vec<Vec<Command>>,
    pub shards: u16,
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
        redis.args(["--save", ""]).args(redis_flags).current_dir(cluster.dir());
        let redis = Process::spawn(redis, &cluster.dir().join("redis.log")).unwrap();
        let address = ports[0].address().to_string();
        wait_until("Redis listens", || Client::connect(&address, &Options::default()).is_ok());
        let pair = |id| [Wire::connect(&cluster.client_address(id)), Wire::connect(&address)];
        Self {
            wires: cluster.ids().map(pair).collect(),
            queued: cluster.ids().map(|_| Vec::new()).collect(),
            shards: cluster.spec().shards,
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

    /// Returns larsm's replies. What it turns away with CROSSSLOT must have changed nothing, so
    /// Redis does not get to run that.
    pub fn compare(&mut self, replica: usize, commands: &[Command]) -> Vec<Reply> {
        let (started, has_shards) = (Instant::now(), self.shards > 1);
        let is_turned_away = |reply: &Reply| has_shards && reply.error_code() == Some("CROSSSLOT");
        let ours = self.send(replica, 0, commands);
        let for_redis = commands.iter().zip(&ours).map(|(command, (reply, _))| {
            match (is_turned_away(reply), &*name_of(command)) {
                (false, _) => command.clone(),
                (true, "EXEC") => vec![b"DISCARD".to_vec()],
                (true, _) => vec![b"PING".to_vec()],
            }
        });
        let theirs = self.send(replica, 1, &for_redis.collect::<Vec<_>>());
        self.longest_exchange = self.longest_exchange.max(started.elapsed());
        for (index, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
            let command = &commands[index];
            assert!(
                ours.1 == theirs.1
                    || is_turned_away(&ours.0)
                    || self.is_equivalent(replica, command, &ours.0, &theirs.0),
                "the last of these differs:\n{}\nlarsm: {}\nRedis: {}\nqueued: {}",
                commands[..=index].iter().map(show).collect::<Vec<_>>().join("\n"),
                ours.1,
                theirs.1,
                self.queued[replica].iter().map(show).collect::<Vec<_>>().join("; ")
            );
            if ours.0 == Reply::Status("QUEUED".into()) {
                self.queued[replica].push(command.clone());
                continue;
            } else if name_of(command) == "MULTI" && ours.0 == Reply::ok() {
                self.queued[replica].clear();
            }
            self.note(command, &ours.0);
        }
        ours.into_iter().map(|(reply, _)| reply).collect()
    }

    pub fn note(&mut self, command: &Command, reply: &Reply) {
        self.compared += 1;
        if reply.error_code().is_none() {
            self.succeeded.insert(name_of(command));
        }
    }

    /// The only ways in which the bytes of two replies may differ.
    fn is_equivalent(
        &self,
        replica: usize,
        command: &Command,
        ours: &Reply,
        theirs: &Reply,
    ) -> bool {
        // Once when the deadline was set, and once now.
        let drift_ms = 2 * (self.longest_exchange.as_millis() as u64 + 1);
        match (&*name_of(command), ours, theirs) {
            _ if FAMILIES.iter().any(|it| (it.is_equivalent)(command, ours, theirs)) => true,
            (_, Reply::Error(a), Reply::Error(b)) => {
                OWN_WORDING.iter().any(|start| a.starts_with(start) && b.starts_with(start))
            }
            ("EXEC", Reply::Array(a), Reply::Array(b)) => {
                let mut all = self.queued[replica].iter().zip(a.iter().zip(b));
                a.len() == b.len()
                    && all.all(|(it, (a, b))| a == b || self.is_equivalent(replica, it, a, b))
            }
            // Rounding the last possible deadline overflows in Redis.
            ("EXPIRETIME", Reply::Integer(a), Reply::Integer(..-2)) => *a == i64::MAX / 1000 + 1,
            (
                name @ ("TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME"),
                Reply::Integer(a @ 0..),
                Reply::Integer(b @ 0..),
            ) => {
                let unit_ms = if name.starts_with('P') { 1 } else { 1000 };
                let was_absolute =
                    name.ends_with("TIME") && *b as u64 >= FAR_FUTURE * 1000 / unit_ms;
                !was_absolute && a.abs_diff(*b) <= drift_ms.div_ceil(unit_ms)
            }
            ("KEYS" | "HKEYS" | "HVALS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF", ..) => {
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
