//! Simulated time, and the one queue from which everything happens in it.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use fastrand::Rng;
use larsm::internals::lattice::Era;
use larsm::internals::membership::Report;

use crate::clocks::{Clocks, MS, Micros, Moment};
use crate::connection::{ClientId, Connection, Exchange};
use crate::disk::OperationId;
use crate::faults::Trap;
use crate::ledger::Ledger;
use crate::network::{Route, Weather};
use crate::node::{Mail, Node};
use crate::operator::{MOST_SHARDS, Operator};
use crate::plan::Plan;
use crate::stewards::shape;
use crate::verdict::Coverage;

/// One shard of one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub node: usize,
    pub shard: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "replica {} shard {}", self.node, self.shard)
    }
}

pub enum Event {
    Arrive { from: usize, to: Place, connection: u64, bytes: Vec<u8> },
    ArriveInPart { from: usize, to: Place, connection: u64 },
    Connect(usize, usize),
    Closed { node: usize, peer: usize, connection: u64 },
    DiskDone(Place, OperationId),
    Start { node: usize, run: u64 },
    Steward { node: usize, run: u64 },
    Stored { node: usize, run: u64 },
    Letter(usize, Box<Report>),
}

pub struct World {
    pub plan: Plan,
    pub random: Rng,
    pub now: Micros,
    moment: Moment,
    events: BTreeMap<(Micros, u64), Event>,
    scheduled: u64,
    /// When each shard next takes a turn, with so many places for each replica.
    turns: Vec<Micros>,
    most_shards: usize,
    pub operator: Operator,
    pub nodes: Vec<Node>,
    pub routes: Vec<Route>,
    pub weather: Weather,
    pub stormy_until: Micros,
    pub traps: Vec<Trap>,
    pub tripped: Option<(usize, Trap)>,
    /// A replica that has just dropped tombstones, which its peers may still have.
    pub collected_at: Option<usize>,
    pub clocks: Clocks,
    pub connections: Vec<Connection>,
    pub finished: VecDeque<(ClientId, Exchange)>,
    /// By era and shard.
    pub ledgers: BTreeMap<(Era, usize), Ledger>,
    pub coverage: Coverage,
    /// Of every frame and when it was sent.
    pub digest: u64,
}

impl World {
    /// With every replica stopped and empty.
    pub fn new(plan: Plan) -> Self {
        let (replicas, shards) = (plan.replicas, plan.shards);
        let most_shards = plan.patience.map_or(shards, |_| shards.max(MOST_SHARDS));
        Self {
            random: Rng::with_seed(plan.seed).fork(),
            now: 0,
            moment: 0,
            events: BTreeMap::new(),
            scheduled: 0,
            turns: vec![Micros::MAX; replicas * most_shards],
            most_shards,
            operator: Operator::new(shape(0..replicas - plan.spares, shards)),
            nodes: (0..replicas).map(|_| Node::new(&plan)).collect(),
            routes: vec![Route::default(); replicas * replicas],
            weather: Weather::default(),
            stormy_until: 0,
            traps: Vec::new(),
            tripped: None,
            collected_at: None,
            clocks: Clocks::new(replicas, replicas - plan.spares),
            connections: Vec::new(),
            finished: VecDeque::new(),
            ledgers: BTreeMap::new(),
            coverage: Coverage::default(),
            digest: 0,
            plan,
        }
    }

    pub fn trace(&self, what: fmt::Arguments<'_>) {
        if self.plan.traces {
            println!("{:>6}.{:03} {what}", self.now / MS, self.now % MS);
        }
    }

    pub fn next_moment(&mut self) -> Moment {
        self.moment += 1;
        self.moment
    }

    /// A duration up to `longest`, with short ones as likely as long ones in order of magnitude.
    pub fn spread(&mut self, longest: Micros) -> Micros {
        let limit = longest >> self.random.u32(..7);
        self.random.u64(limit / 2..=limit)
    }

    /// Those of the members.
    pub fn places(&self) -> impl Iterator<Item = Place> + use<> {
        let shards = self.shards();
        self.members()
            .into_iter()
            .flat_map(move |node| (0..shards).map(move |shard| Place { node, shard }))
    }

    /// Those that any replica has now.
    pub fn all_places(&self) -> Vec<Place> {
        let of = |(node, it): (usize, &Node)| {
            (0..it.shards.len()).map(move |shard| Place { node, shard })
        };
        self.nodes.iter().enumerate().flat_map(of).collect()
    }

    pub fn schedule(&mut self, at: Micros, event: Event) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }

    pub fn wake(&mut self, place: Place, at: Micros) {
        let turn = &mut self.turns[place.node * self.most_shards + place.shard];
        *turn = at.min(*turn);
    }

    /// Lets the next thing happen, or else moves on to `limit` and returns false.
    pub fn step(&mut self, limit: Micros) -> bool {
        let mut first = 0;
        for index in 1..self.turns.len() {
            if self.turns[index] < self.turns[first] {
                first = index;
            }
        }
        let due = self.turns[first].min(limit);
        if let Some(entry) = self.events.first_entry().filter(|it| it.key().0 <= due) {
            let ((at, _), event) = entry.remove_entry();
            self.now = self.now.max(at);
            self.handle(event);
            return true;
        }
        self.now = self.now.max(due);
        if self.turns[first] > limit {
            return false;
        }
        self.turns[first] = Micros::MAX;
        self.turn(Place { node: first / self.most_shards, shard: first % self.most_shards });
        true
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Arrive { from, to, connection, bytes } => {
                self.on_arrival(from, to, connection, Mail::Frames(from, bytes))
            }
            Event::ArriveInPart { from, to, connection } => {
                self.on_arrival(from, to, connection, Mail::Part(from))
            }
            Event::Connect(a, b) => self.on_connect(a, b),
            Event::Closed { node, peer, connection } => {
                if self.route(peer, node).connection == connection {
                    self.tell_link(node, peer, false);
                }
            }
            Event::DiskDone(place, operation) => self.on_disk_done(place, operation),
            Event::Start { node, run } if self.nodes[node].run == run => self.start(node),
            Event::Steward { node, run } if self.nodes[node].run == run => self.steward_turn(node),
            Event::Stored { node, run } if self.nodes[node].run == run => self.on_stored(node),
            Event::Start { .. } | Event::Steward { .. } | Event::Stored { .. } => {}
            Event::Letter(to, report) => self.on_letter(to, *report),
        }
    }

    pub fn run_for(&mut self, duration: Micros) {
        let limit = self.now + duration;
        while self.step(limit) {}
    }

    /// Whether `reached` came to hold within `patience`.
    pub fn run_until(&mut self, patience: Micros, mut reached: impl FnMut(&Self) -> bool) -> bool {
        let limit = self.now + patience;
        while !reached(self) {
            if !self.step(limit) {
                return false;
            }
        }
        true
    }

    pub fn set_clock(&mut self, node: usize, offset_ms: i64) {
        self.trace(format_args!("replica {node}'s clock is off by {offset_ms} ms"));
        self.watch_clocks();
        self.clocks.set_offset(node, offset_ms, self.now);
        self.watch_clocks();
    }

    pub fn total_coverage(&self) -> Coverage {
        let mut total = self.coverage.clone();
        for place in self.all_places() {
            total.merge(&self.shard(place).disk.0.borrow().coverage);
            self.replica(place).into_iter().for_each(|it| crate::node::count_work(it, &mut total));
        }
        self.ledgers.values().for_each(|it| total.add("retirement", it.retirements));
        total
    }
}
