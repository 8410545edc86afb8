//! A replica's process: starting, taking turns as `runtime::shard` does, and dying.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use larsm::internals::lattice::ShardId;
use larsm::internals::redis::commands::new_store;
use larsm::internals::redis::lobby::Lobby;
use std::task::{Context, Poll, Waker};

use larsm::internals::base::rope::Rope;
use larsm::internals::lattice::ReplicaIndex;
use larsm::internals::redis::commands::find_operation;
use larsm::internals::redis::keyspace::{Job, Lookup, Store};
use larsm::internals::replica::frames::Deframer;
use larsm::internals::replica::message::ArchivedMessage;
use larsm::internals::replica::{Completion, Now, Phase, Replica, Request, Settings};
use larsm::internals::storage::{self, Journal, Owner, ReadError};
use larsm::{Failure, StateMachine};

use crate::clocks::{MS, Micros};
use crate::connection::ClientId;
use crate::disk::{OperationId, SimDisk};
use crate::faults::Trap;
use crate::network::messages;
use crate::plan::Plan;
use crate::verdict::{Check, Coverage, violated};
use crate::world::{Event, Place, World};

const MARK_PROGRESS: Micros = 500 * MS;
const REVIEW: Micros = 100 * MS;

pub type SimReplica = Replica<Store, ClientId>;
type Opening = Pin<Box<dyn Future<Output = Result<(SimReplica, Journal<SimDisk>), ReadError>>>>;

pub enum Mail {
    Job(ClientId, Box<Job>, Micros),
    Link(usize, bool),
    Frames(usize, Vec<u8>),
    /// More of a large frame.
    Part(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Death {
    Kill,
    PowerCut,
}

struct Loaded {
    replica: SimReplica,
    journal: Option<Journal<SimDisk>>,
    next_mark: Micros,
    next_review: Micros,
}

#[derive(Default)]
pub struct Shard {
    pub disk: Rc<SimDisk>,
    opening: Option<Opening>,
    /// For the journal inside `opening`.
    is_review_due: Rc<Cell<bool>>,
    next_review: Micros,
    loaded: Option<Box<Loaded>>,
    mail: Vec<Mail>,
    tombstones: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Stopped,
    Opening,
    Running,
}

#[derive(Default)]
pub struct Node {
    stage: Stage,
    /// Counts its deaths.
    pub run: u64,
    started: Micros,
    pub shards: Vec<Shard>,
    pub linked: Vec<bool>,
    /// Whether its data directory says that every shard has files.
    pub has_files: bool,
    pub has_served: bool,
    /// From losing its state until it serves again.
    pub has_lost_state: bool,
    pub paused_until: Micros,
    pub disk_stalled_until: Micros,
    pub disk_is_failing: bool,
    pub disk_full_until: Micros,
    /// Commands of its own, with which a test plants a difference.
    pub lookup: Option<Lookup>,
    pub lobby: Option<Arc<Lobby>>,
    /// The stores that a backup gave its shards, and the backup's seed.
    pub restored: Option<(Vec<Option<Store>>, u64)>,
}

impl Node {
    pub fn new(plan: &Plan) -> Self {
        let shards = (0..plan.shards).map(|_| Shard::default()).collect();
        Self { shards, linked: vec![false; plan.replicas], ..Self::default() }
    }

    pub fn is_running(&self) -> bool {
        self.stage == Stage::Running
    }

    pub fn is_stopped(&self) -> bool {
        self.stage == Stage::Stopped
    }

    pub fn is_in(&self, phase: Phase) -> bool {
        let is_in = |it: &Shard| it.loaded.as_ref().is_some_and(|it| it.replica.phase() == phase);
        self.is_running() && self.shards.iter().all(is_in)
    }
}

pub fn count_work(replica: &SimReplica, coverage: &mut Coverage) {
    let counters = replica.counters();
    coverage.add("fetch", counters.fetches);
    coverage.add("transfer", counters.transfers_received);
    coverage.add("claim", counters.claims);
    coverage.add("cut", counters.marks - counters.claims);
    coverage.add("void write", counters.voided);
    coverage.add("agreement", counters.agreement_rounds.count());
    coverage.add("third round", counters.agreement_rounds.buckets[2..].iter().sum());
}

fn context() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

impl World {
    pub fn shard(&self, place: Place) -> &Shard {
        &self.nodes[place.node].shards[place.shard]
    }

    fn shard_mut(&mut self, place: Place) -> &mut Shard {
        &mut self.nodes[place.node].shards[place.shard]
    }

    pub fn replica(&self, place: Place) -> Option<&SimReplica> {
        self.shard(place).loaded.as_ref().map(|it| &it.replica)
    }

    pub fn post(&mut self, place: Place, mail: Mail) {
        self.shard_mut(place).mail.push(mail);
        let lag = self.random.u64(..=self.plan.max_lag);
        self.wake(place, self.now + lag);
    }

    pub fn lobby(&mut self, node: usize) -> Arc<Lobby> {
        let shards = self.plan.shards as u16;
        Arc::clone(self.nodes[node].lobby.get_or_insert_with(|| Lobby::new(shards)))
    }

    fn blank_maker(&mut self, place: Place) -> impl FnMut() -> SimReplica + use<> {
        let (shard, lobby) = (ShardId(place.shard as u16), self.lobby(place.node));
        let (plan, me) = (&self.plan, ReplicaIndex(place.node as u8));
        let settings = Settings {
            history_bytes: plan.history_bytes,
            unlearned_bytes: plan.unlearned_bytes,
            transmit_bytes: plan.transmit_bytes,
            crowd: plan.crowd,
            bystander_ms: plan.bystander_ms,
            bulk_bytes: plan.bulk_bytes,
            ..Settings::new(me, plan.replicas, plan.has_disk, plan.request_timeout_ms)
        };
        let (hash_seed, mut entropy) = (plan.seed, self.random.fork());
        let lookup = self.nodes[place.node].lookup.unwrap_or(find_operation);
        let restored = self.nodes[place.node].restored.as_mut();
        let mut restored =
            restored.and_then(|(stores, seed)| Some((stores[place.shard].take()?, *seed)));
        move || {
            let place = {
                let lobby = Arc::clone(&lobby);
                move |store: Store| store.placed(shard, &lobby.audiences)
            };
            let restored = restored.take().map(|(store, seed)| (place(store), seed));
            let factory = Rc::new(move || place(new_store(hash_seed).looking_up(lookup)));
            let blank = Replica::blank(settings, factory, entropy.u64(..));
            restored.into_iter().fold(blank, |blank, (store, seed)| blank.seeded(store, seed))
        }
    }

    fn open(&mut self, place: Place, disk: Rc<SimDisk>) -> Opening {
        let (blank, min_log_bytes) = (self.blank_maker(place), self.plan.min_log_bytes);
        let owner = Owner((place.node * 100 + place.shard) as u64);
        let has_files = self.nodes[place.node].has_files;
        let is_review_due = Rc::clone(&self.shard(place).is_review_due);
        Box::pin(async move {
            let (mut replica, mut journal, _) =
                storage::open(disk, owner, min_log_bytes, has_files, blank).await?;
            let settle = std::future::poll_fn(|cx| {
                if is_review_due.take() {
                    journal.retry();
                }
                while journal.poll(cx, &mut replica)? {
                    journal.mark_progress();
                }
                if journal.is_settled() {
                    Poll::Ready(std::io::Result::Ok(()))
                } else {
                    Poll::Pending
                }
            });
            settle.await?;
            Ok((replica, journal))
        })
    }

    /// The files that a start would read, found by starting on a copy.
    pub fn needed_files(&mut self, place: Place) -> Vec<String> {
        let copy = Rc::new(SimDisk(self.shard(place).disk.0.borrow().copy().into()));
        drop(self.open(place, Rc::clone(&copy)).as_mut().poll(&mut context()));
        copy.0.borrow().files_read().to_vec()
    }

    pub fn start(&mut self, node: usize) {
        if !self.nodes[node].is_stopped() {
            return;
        }
        self.trace(format_args!("replica {node} starts"));
        (self.nodes[node].stage, self.nodes[node].started) = (Stage::Opening, self.now);
        for place in (0..self.plan.shards).map(|shard| Place { node, shard }) {
            if self.plan.has_disk {
                let opening = self.open(place, Rc::clone(&self.shard(place).disk));
                self.shard_mut(place).opening = Some(opening);
            } else {
                let replica = self.blank_maker(place)();
                self.shard_mut(place).loaded =
                    Some(Box::new(Loaded { replica, journal: None, next_mark: 0, next_review: 0 }));
            }
            self.wake(place, self.now);
        }
    }

    pub fn stop(&mut self, node: usize, death: Death) {
        self.trace(format_args!("replica {node} dies: {death:?}"));
        self.fail_requests(node);
        self.drop_connections(node);
        for shard in 0..self.plan.shards {
            self.ledgers[shard].on_stopped(node);
            let shard = &mut self.nodes[node].shards[shard];
            if let Some(loaded) = shard.loaded.take() {
                count_work(&loaded.replica, &mut self.coverage);
            }
            *shard = Shard { disk: Rc::clone(&shard.disk), ..Shard::default() };
            match death {
                Death::Kill => shard.disk.0.borrow_mut().kill(&mut self.random),
                Death::PowerCut => shard.disk.0.borrow_mut().lose_power(&mut self.random),
            }
        }
        let it = &mut self.nodes[node];
        it.has_lost_state |= !self.plan.has_disk && it.is_running();
        (it.stage, it.run, it.paused_until) = (Stage::Stopped, it.run + 1, 0);
        for peer in 0..self.plan.replicas {
            // After a power cut nobody is told.
            if std::mem::take(&mut self.nodes[node].linked[peer]) && death == Death::Kill {
                self.hang_up(node, peer);
            }
        }
    }

    /// Answers a dying replica's clients as if their requests had timed out. A real client would be
    /// told nothing, so this binds the replica to more, and leaves the checker far less to guess.
    fn fail_requests(&mut self, node: usize) {
        let places = (0..self.plan.shards).map(|shard| Place { node, shard });
        for place in places.clone() {
            if let Some(loaded) = &mut self.shard_mut(place).loaded {
                loaded.replica.advance(Now { monotonic_ms: 1 << 50, wall_ms: 0 });
            }
            self.deliver_completions(place);
        }
        while let Some(place) = places.clone().find(|&it| !self.shard(it).mail.is_empty()) {
            if let Some(Mail::Job(client, job, _)) = self.shard_mut(place).mail.pop() {
                self.on_job_done(client, place.shard, job, Some(Failure::Unavailable));
            }
        }
    }

    fn deliver_completions(&mut self, place: Place) {
        while let Some(loaded) = &mut self.shard_mut(place).loaded
            && let Some(Completion { token, request, outcome }) = loaded.replica.poll_completion()
        {
            let Request::Update(job) = request else { unreachable!("sessions submit only jobs") };
            self.on_job_done(token, place.shard, job, outcome.err());
        }
    }

    pub fn start_after(&mut self, node: usize, wait: Micros) {
        self.schedule(self.now + wait, Event::Start { node, run: self.nodes[node].run });
    }

    pub fn wipe(&mut self, node: usize) {
        self.stop(node, Death::Kill);
        self.trace(format_args!("replica {node} is wiped"));
        let it = &mut self.nodes[node];
        it.shards.iter().for_each(|shard| shard.disk.0.borrow_mut().wipe());
        (it.has_files, it.has_lost_state) = (false, true);
    }

    pub fn on_disk_done(&mut self, place: Place, operation: OperationId) {
        let node = &mut self.nodes[place.node];
        if node.disk_stalled_until > self.now {
            let at = node.disk_stalled_until;
            return self.schedule(at, Event::DiskDone(place, operation));
        }
        let mut directory = node.shards[place.shard].disk.0.borrow_mut();
        if std::mem::take(&mut node.disk_is_failing) {
            directory.fail(operation, &mut self.random);
        } else {
            directory.complete(operation, &mut self.random);
        }
        drop(directory);
        self.trace(format_args!("{place} finishes {operation:?}"));
        self.wake(place, self.now);
    }

    pub fn turn(&mut self, place: Place) {
        let node = &self.nodes[place.node];
        if node.disk_full_until <= self.now {
            self.shard(place).disk.0.borrow_mut().capacity = None;
        }
        let outcome = match node.stage {
            _ if node.paused_until > self.now => return self.wake(place, node.paused_until),
            Stage::Stopped => return,
            Stage::Opening => self.go_on_opening(place),
            Stage::Running => self.serve(place),
        };
        let disk = Rc::clone(&self.shard(place).disk);
        while let Some((operation, is_checkpoint)) = disk.0.borrow_mut().take_started() {
            let latency = self.random.u64(self.plan.disk_latency.clone());
            self.schedule(self.now + latency, Event::DiskDone(place, operation));
            self.trip(place.node, if is_checkpoint { Trap::Checkpoint } else { Trap::Append });
        }
        match outcome {
            Ok(()) => self.spring_trap(),
            Err(ReadError::Io(error)) if error.raw_os_error() == Some(libc::EIO) => {
                self.coverage.hit("stop on a disk error");
                self.crash(place.node, Death::Kill);
            }
            Err(error) => violated(Check::Storage, format!("{place}: {error}")),
        }
    }

    fn go_on_opening(&mut self, place: Place) -> Result<(), ReadError> {
        self.trip(place.node, Trap::Opening);
        self.wake(place, self.now + REVIEW);
        let (now, shard) = (self.now, self.shard_mut(place));
        if now >= shard.next_review {
            shard.next_review = now + REVIEW;
            shard.is_review_due.set(true);
        }
        if let Some(opening) = &mut shard.opening {
            let Poll::Ready(opened) = opening.as_mut().poll(&mut context()) else { return Ok(()) };
            let (replica, journal) = opened?;
            shard.disk.0.borrow_mut().on_opened();
            shard.opening = None;
            shard.loaded = Some(Box::new(Loaded {
                replica,
                journal: Some(journal),
                next_mark: 0,
                next_review: 0,
            }));
        }
        let node = &mut self.nodes[place.node];
        if node.shards.iter().all(|it| it.loaded.is_some()) {
            (node.stage, node.has_files) = (Stage::Running, true);
            (0..self.plan.shards).for_each(|shard| self.wake(Place { shard, ..place }, self.now));
            for peer in (0..self.plan.replicas).filter(|&peer| peer != place.node) {
                self.dial(place.node, peer);
            }
        }
        Ok(())
    }

    fn serve(&mut self, place: Place) -> Result<(), ReadError> {
        let started = self.nodes[place.node].started;
        let now = Now {
            monotonic_ms: (self.now - started) / MS,
            wall_ms: self.clocks.read(place.node, self.now),
        };
        let shard = &mut self.nodes[place.node].shards[place.shard];
        let mut loaded = shard.loaded.take().expect("a running shard is loaded");
        let replica = &mut loaded.replica;
        let next_id = replica.next_command_id();
        for mail in shard.mail.drain(..) {
            match mail {
                Mail::Job(client, job, arrived) => {
                    replica.submit(Request::Update(job), client, (arrived - started) / MS)
                }
                Mail::Link(peer, linked) => replica.set_link(ReplicaIndex(peer as u8), linked),
                Mail::Part(from) => replica.receive_part(ReplicaIndex(from as u8), now),
                Mail::Frames(from, bytes) => {
                    let (mut frames, from) = (Deframer::default(), ReplicaIndex(from as u8));
                    let (first, rest) = bytes.split_at(self.random.usize(..=bytes.len()));
                    for piece in [first, rest] {
                        let fed = frames.feed(piece, |body| replica.receive(from, body, now));
                        fed.expect("a peer's frame is sound");
                    }
                }
            }
        }
        replica.advance(now);
        self.watch_proposals(place.shard, replica);
        let written = loaded.write_to_disk(self.now, now);
        self.watch(place, &loaded.replica);
        if loaded.replica.next_command_id().counter > next_id.counter {
            self.trip(place.node, Trap::Proposing);
        }
        if written.is_ok() {
            self.transmit(place, &mut loaded.replica);
        }
        self.wake(place, self.now + loaded.replica.pause_ms() * MS);

        let halt = loaded.replica.halted();
        self.shard_mut(place).loaded = Some(loaded);
        written?;
        self.check_durability(place.shard);
        self.deliver_completions(place);
        let node = &mut self.nodes[place.node];
        if (node.has_lost_state || !node.has_served) && node.is_in(Phase::Serving) {
            self.coverage.add("recovery", node.has_lost_state.into());
            (node.has_served, node.has_lost_state) = (true, false);
        }
        if let Some(halt) = halt {
            violated(Check::Halted, format!("{place} halted: {halt:?}"));
        }
        Ok(())
    }

    fn watch(&mut self, place: Place, replica: &SimReplica) {
        self.watch_proposals(place.shard, replica);
        let moment = self.next_moment();
        if !self.ledgers[place.shard].watch_applied(replica, moment) && self.plan.checks_digests {
            violated(Check::Agreement, format!("{place} ran ordered commands with other results"));
        }
        if self.ledgers[place.shard].watch(place, self.nodes[place.node].run, replica, moment) {
            self.trip(place.node, Trap::Learning);
        } else if replica.machine().query(&()).tombstones < self.shard(place).tombstones {
            self.coverage.hit("collection");
            self.collected_at = Some(place.node);
        }
        self.shard_mut(place).tombstones = replica.machine().query(&()).tombstones;
        self.coverage.add(
            "state dropped",
            (!replica.has_machine() && !self.nodes[place.node].has_lost_state).into(),
        );
        match replica.phase() {
            Phase::Forming => self.trip(place.node, Trap::Formation),
            Phase::Recovering if self.nodes[place.node].has_lost_state => {
                self.trip(place.node, Trap::Recovery)
            }
            _ => {}
        }
    }

    fn transmit(&mut self, place: Place, replica: &mut SimReplica) {
        for to in 0..self.plan.replicas {
            while self.nodes[place.node].linked[to] {
                if let Some(at) = self.backed_up_until(place.node, to) {
                    self.wake(place, at);
                    break;
                }
                let mut frames = Rope::default();
                replica.poll_transmit(ReplicaIndex(to as u8), &mut frames);
                let bytes = frames.to_vec();
                if bytes.is_empty() {
                    break;
                }
                if self.traps.iter().any(|it| matches!(it, Trap::Upload | Trap::Download))
                    && messages(&bytes).any(|it| matches!(it, ArchivedMessage::Chunk { .. }))
                {
                    self.trip(place.node, Trap::Upload);
                    self.trip(to, Trap::Download);
                }
                self.send(place, to, bytes);
            }
        }
    }
}

impl Loaded {
    fn write_to_disk(&mut self, time: Micros, now: Now) -> std::io::Result<()> {
        let Some(journal) = &mut self.journal else { return Ok(()) };
        if time >= self.next_mark {
            self.next_mark = time + MARK_PROGRESS;
            journal.mark_progress();
        }
        if time >= self.next_review {
            self.next_review = time + REVIEW;
            journal.review(&mut self.replica);
        }
        while journal.poll(&mut context(), &mut self.replica)? {
            self.replica.advance(now);
        }
        Ok(())
    }
}
