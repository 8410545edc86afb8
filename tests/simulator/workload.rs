//! The clients: pipelines on a few hot keys, scans and backups, all sent to any replica.

use std::collections::BTreeSet;

use larsm::internals::lattice::Era;
use larsm::internals::redis::keyspace::Kind;
use larsm::internals::storage::backup::BackupWriter;
use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros, Window};
use crate::commands::{Author, Command, Family, ballast_key};
use crate::connection::{ClientId, Exchange, Words, words};
use crate::history::History;
use crate::meaning::{Key, MEMBERS, Meaning, Member, Op, Query};
use crate::steps::is_refusal;
use crate::verdict::{Check, violated};
use crate::world::World;

/// So that a long outage does not cost a client all of its pipelines.
const BACK_OFF: Micros = 3 * MS;

enum Task {
    Pipeline(Vec<Command>),
    Scan(Scan),
    Export(Export),
}

struct Scan {
    name: &'static str,
    key: Key,
    cursor: String,
    found: BTreeSet<String>,
    window: Option<Window>,
}

struct Export {
    /// It must not change meanwhile, as `larsm backup` checks.
    node: usize,
    era: Era,
    shard: usize,
    index: u64,
    file: BackupWriter<Vec<u8>>,
    window: Option<Window>,
}

struct Client {
    id: ClientId,
    node: usize,
    pipelines_left: u64,
    /// Absent while it waits for a reply, and once it has finished.
    due: Option<Micros>,
    task: Option<Task>,
}

pub struct Workload {
    pub author: Author,
    clients: Vec<Client>,
    /// What each key is mostly used as.
    families: Vec<Family>,
    may_export: bool,
    pub history: History,
    pub backup: Option<(Vec<u8>, Window)>,
}

impl Workload {
    pub fn new(world: &mut World) -> Self {
        let mut author = Author {
            random: world.random.fork(),
            keys: world.plan.keys,
            texts: 0,
            is_wordy: world.plan.has_long_values,
        };
        let commands = &world.plan.commands;
        let families =
            (0..author.keys).map(|_| commands[author.random.usize(..commands.len())].1).collect();
        let clients = (0..world.plan.clients).map(|index| Client {
            id: world.add_client(index % 2 == 1),
            node: index % world.plan.replicas,
            pipelines_left: world.plan.pipelines,
            due: Some(world.now),
            task: None,
        });
        let clients = clients.collect();
        Self {
            author,
            clients,
            families,
            may_export: true,
            history: History::default(),
            backup: None,
        }
    }

    pub fn next_due(&self) -> Option<Micros> {
        self.clients.iter().filter_map(|it| it.due).min()
    }

    /// Has some idle clients send at once, beyond their share.
    pub fn rouse(&mut self, world: &mut World, towards: Option<usize>) {
        for client in &mut self.clients {
            if client.task.is_none() && world.random.u8(..3) > 0 {
                client.pipelines_left += 1;
                client.node = towards.unwrap_or(client.node);
                client.due = Some(world.now + world.spread(*world.plan.latency.end()));
            }
        }
    }

    pub fn wind_down(&mut self) {
        self.clients.iter_mut().for_each(|it| it.pipelines_left = 0);
    }

    pub fn is_finished(&self) -> bool {
        self.clients.iter().all(|it| it.due.is_none() && it.task.is_none())
    }

    /// Takes the replies that have come, and sends what is due.
    pub fn attend(&mut self, world: &mut World) {
        for index in 0..self.clients.len() {
            if self.clients[index].due.take_if(|due| *due <= world.now).is_some() {
                self.send(index, world);
            }
        }
        while let Some((id, exchange)) = world.finished.pop_front() {
            let index = self.clients.iter().position(|it| it.id == id).expect("one of ours");
            let failed = exchange.replies.iter().any(is_refusal);
            let task = self.clients[index].task.take().expect("it was waiting");
            let task = self.on_reply(task, exchange, world);
            let pace = world.plan.duration / world.plan.pipelines;
            let pause = if task.is_some() || world.random.u8(..3) > 0 {
                0
            } else {
                world.random.u64(..=6 * pace)
            };
            let client = &mut self.clients[index];
            (client.task, client.due) =
                (task, Some(world.now + pause + if failed { BACK_OFF } else { 0 }));
        }
    }

    fn send(&mut self, index: usize, world: &mut World) {
        let client = &mut self.clients[index];
        if client.task.is_none() && client.pipelines_left == 0 {
            return;
        }
        if !matches!(client.task, Some(Task::Export(_))) && world.random.u8(..3) == 0 {
            client.node = world.any_replica();
        }
        let (id, node) = (client.id, client.node);
        if !world.nodes[node].is_running()
            || !world.nodes[node].has_served && world.random.u8(..8) > 0
        {
            (client.task, client.due) = (None, Some(world.now + BACK_OFF));
            return;
        }
        let task = client.task.take().unwrap_or_else(|| {
            client.pipelines_left -= 1;
            Task::Pipeline(Vec::new())
        });
        let task = match task {
            Task::Pipeline(_) => self.draw_task(world, node),
            task => task,
        };
        let single: Words = match &task {
            Task::Pipeline(_) => Vec::new(),
            Task::Scan(Scan { name, key, cursor, .. }) => {
                let count = 1 + world.random.usize(..2) + world.plan.ballast / 3;
                let key = if *name == "scan" { String::new() } else { format!(" {}", key.name()) };
                words(&format!("{name}{key} {cursor} COUNT {count}"))
            }
            Task::Export(Export { shard, index, .. }) => {
                words(&format!("larsm.export {shard} 7 {index}"))
            }
        };
        match &task {
            Task::Pipeline(commands) => {
                world.request(id, node, commands.iter().map(|it| &it.words))
            }
            _ => world.request(id, node, [single].iter()),
        }
        self.clients[index].task = Some(task);
    }

    fn draw_name(&mut self, world: &World, key: Key) -> &'static str {
        let (random, commands) = (&mut self.author.random, &world.plan.commands);
        let wanted = [self.families[usize::from(key.0)], Family::Any];
        loop {
            let (name, family) = commands[random.usize(..commands.len())];
            let weight = match name {
                "set" | "hset" | "sadd" | "counter.add" | "counter.get" => 8,
                "incr" | "set if" | "pexpire" | "exec" | "watch" => 5,
                "get" | "mget" | "del" | "psetex" | "hdel" | "srem" | "hgetall" | "smembers" => 5,
                _ if family == Family::Any => 1,
                _ => 2,
            };
            if random.u8(..40) < weight * if wanted.contains(&family) { 5 } else { 1 } {
                return name;
            }
        }
    }

    fn draw_task(&mut self, world: &World, node: usize) -> Task {
        let length = self.author.random.usize(1..=world.plan.max_pipeline);
        let mut commands = Vec::new();
        while commands.len() < length {
            let key = Key(self.author.random.u8(..world.plan.keys));
            if world.plan.has_floods && self.author.random.u8(..6) == 0 {
                // So large a write ends its round, as WATCH does.
                if commands.push_mut(self.author.flood()).words[0] == "set" {
                    break;
                }
            }
            match self.draw_name(world, key) {
                name @ ("scan" | "hscan" | "sscan") => {
                    let (cursor, found) = ("0".to_owned(), BTreeSet::new());
                    return Task::Scan(Scan { name, key, cursor, found, window: None });
                }
                "larsm.export" if std::mem::take(&mut self.may_export) => {
                    let file = BackupWriter::new(Vec::new(), 7);
                    return Task::Export(Export {
                        node,
                        era: world.nodes[node].record().roster.era,
                        shard: 0,
                        index: 0,
                        file,
                        window: None,
                    });
                }
                "larsm.export" => {}
                // A WATCH ends a round, and a write that timed out may come after later rounds.
                name @ ("exec" | "watch") => {
                    let watched = (name == "watch" && commands.is_empty()).then_some(key);
                    commands.extend(self.draw_transaction(world, node, key, watched));
                }
                name => {
                    commands.push(self.author.write(name, key, world.clocks.read(node, world.now)))
                }
            }
        }
        Task::Pipeline(commands)
    }

    fn draw_transaction(
        &mut self,
        world: &World,
        node: usize,
        key: Key,
        watched: Option<Key>,
    ) -> Vec<Command> {
        let watch = watched.map(|key| Command::new("watch", key.name(), Meaning::Watch(key)));
        let mut commands: Vec<_> =
            watch.into_iter().chain([Command::new("multi", "", Meaning::Nothing)]).collect();
        let (mut ops, length) = (Vec::<Op>::new(), self.author.random.usize(1..=3));
        while ops.len() < length {
            let key = if self.author.random.bool() { key } else { self.author.twin(key) };
            let name = self.draw_name(world, key);
            if matches!(
                name,
                "scan" | "hscan" | "sscan" | "larsm.export" | "exec" | "watch" | "move"
            ) {
                continue;
            }
            let command = self.author.write(name, key, world.clocks.read(node, world.now));
            if let Meaning::One(op) = command.meaning {
                ops.push(op);
                commands.push(Command { name: "queued", meaning: Meaning::Nothing, ..command });
            }
        }
        commands.push(Command::new("exec", "", Meaning::Exec(ops, watched)));
        commands
    }

    /// Returns what is left of the task.
    fn on_reply(&mut self, task: Task, exchange: Exchange, world: &mut World) -> Option<Task> {
        let replies = &exchange.replies;
        for code in ["TIMEOUT", "CLUSTERDOWN", "LOADING", "WRONGTYPE", "ERR"] {
            world.coverage.add(
                code,
                replies.iter().filter(|it| it.error_code() == Some(code)).count() as u64,
            );
        }
        let page = replies.first().filter(|it| it.error_code().is_none());
        let so_far = |window: Option<Window>| {
            window.map_or(exchange.window, |it| it.through(exchange.window))
        };
        match task {
            Task::Pipeline(commands) => {
                let answered =
                    commands.iter().zip(replies).filter(|(_, it)| it.error_code().is_none());
                answered.for_each(|(command, _)| world.coverage.hit(command.name));
                let is_aborted =
                    |(it, reply): &(&Command, &Reply)| it.name == "exec" && **reply == Reply::Null;
                world
                    .coverage
                    .add("aborted", commands.iter().zip(replies).filter(is_aborted).count() as u64);
                self.history.record(commands, exchange);
                None
            }
            Task::Scan(scan) => {
                let window = so_far(scan.window);
                self.on_page(scan, page?, window, world)
            }
            Task::Export(mut export) => {
                let window = so_far(export.window);
                match page?.as_bytes() {
                    Some(chunk) => {
                        export.file.chunk(chunk).expect("it is in memory");
                        export.index += 1;
                    }
                    None => (export.shard, export.index) = (export.shard + 1, 0),
                }
                let roster = world.nodes[export.node]
                    .seated
                    .as_ref()
                    .map(|it| &it.roster)
                    .filter(|it| it.era == export.era)?;
                if export.shard < roster.shape.shards.into() {
                    return Some(Task::Export(Export { window: Some(window), ..export }));
                }
                world.coverage.hit("larsm.export");
                self.backup = Some((export.file.finish().expect("it is in memory"), window));
                None
            }
        }
    }

    /// What a scan returned was there at some moment of it, and what it did not was absent at one.
    fn on_page(
        &mut self,
        mut scan: Scan,
        page: &Reply,
        window: Window,
        world: &mut World,
    ) -> Option<Task> {
        let Some([cursor, Reply::Array(items)]) = page.as_array() else {
            violated(Check::Reply, format!("{} got {page:?}", scan.name))
        };
        scan.found.extend(items.iter().filter_map(Reply::as_str).map(str::to_owned));
        scan.cursor = cursor.as_str().unwrap_or_default().to_owned();
        if scan.cursor != "0" {
            return Some(Task::Scan(Scan { window: Some(window), ..scan }));
        }
        world.coverage.hit(scan.name);
        if scan.name == "scan" {
            for key in (0..world.plan.keys).map(Key) {
                self.history.record_sighting(
                    key,
                    Query::Exists,
                    scan.found.contains(key.name()),
                    window,
                );
            }
            if let Some(key) =
                (0..world.plan.ballast).map(ballast_key).find(|it| !scan.found.contains(it))
            {
                violated(Check::Linearizability, format!("a scan missed {key}"));
            }
        } else {
            let kind = if scan.name == "hscan" { Kind::Hash } else { Kind::Set };
            for member in (0..MEMBERS).map(Member) {
                let found = scan.found.contains(member.name());
                self.history.record_sighting(scan.key, Query::Has(kind, member), found, window);
            }
        }
        None
    }
}
