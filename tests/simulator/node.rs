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
use larsm::internals::lattice::Era;
use larsm::internals::membership::{Record, Role};
use larsm::internals::redis::commands::find_operation;
use larsm::internals::redis::keyspace::{Job, Lookup, Store};
use larsm::internals::replica::frames::Deframer;
use larsm::internals::replica::message::ArchivedMessage;
use larsm::internals::replica::{
    Arrival, Completion, Docket, Estate, Now, Phase, Replica, Request, Settings,
};
use larsm::internals::storage::{self, Journal, Owner, ReadError};
use larsm::{Failure, StateMachine};

use crate::clocks::{MS, Micros};
use crate::connection::ClientId;
use crate::disk::{OperationId, SimDisk};
use crate::faults::Trap;
use crate::network::messages;
use crate::plan::Plan;
use crate::stewards::Office;
use crate::verdict::{Check, Coverage, violated};
use crate::world::{Event, Place, World};

const MARK_PROGRESS: Micros = 500 * MS;
const REVIEW: Micros = 100 * MS;

pub type SimReplica = Replica<Store, ClientId>;
type Opening = Pin<Box<dyn Future<Output = Result<(SimReplica, Journal<SimDisk>), ReadError>>>>;

type Fill = Box<dyn FnOnce(SimReplica) -> SimReplica>;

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
    pub mail: Vec<Mail>,
    tombstones: usize,
    pub decree: Option<Docket>,
    pub is_leaving: bool,
    pub expects_guests: bool,
}

impl Shard {
    pub fn take_replica(&mut self) -> Option<SimReplica> {
        self.loaded.take().map(|it| it.replica)
    }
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
    /// What its disk records, and what its shards run under.
    pub stored: Option<Record>,
    pub seated: Option<Record>,
    pub office: Option<Office>,
    /// Those of the shards that it had, until the record names the new ones.
    pub old_disks: Vec<Rc<SimDisk>>,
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

    pub fn record(&self) -> &Record {
        self.seated.as_ref().expect("it has been started")
    }

    pub fn on_stored(&mut self, record: Record) {
        if self.stored.as_ref().is_some_and(|it| it.folder != record.folder) {
            self.old_disks.clear();
        }
        self.has_lost_state |= record.role == Role::Latecomer
            && self.stored.as_ref().is_none_or(|it| it.seat() != record.seat());
        self.stored = Some(record);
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

fn fresh_lobby(record: &Record) -> Arc<Lobby> {
    let shards = record.roster.shape.shards;
    Lobby::new(shards).resharded(record.folder, shards)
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
        self.nodes[place.node].shards.get(place.shard)?.loaded.as_ref().map(|it| &it.replica)
    }

    pub fn post(&mut self, place: Place, mail: Mail) {
        self.shard_mut(place).mail.push(mail);
        let lag = self.random.u64(..=self.plan.max_lag);
        self.wake(place, self.now + lag);
    }

    pub fn lobby(&mut self, node: usize) -> Arc<Lobby> {
        Arc::clone(self.nodes[node].lobby.as_ref().expect("it has been started"))
    }

    fn new_store(&mut self, place: Place) -> Rc<dyn Fn() -> Store> {
        let (shard, lobby) = (ShardId(place.shard as u16), self.lobby(place.node));
        let (hash_seed, lookup) =
            (self.plan.seed, self.nodes[place.node].lookup.unwrap_or(find_operation));
        Rc::new(move || new_store(hash_seed).looking_up(lookup).placed(shard, &lobby.audiences))
    }

    /// `fill` gives the first replica that it makes a state.
    fn blank_maker(
        &mut self,
        place: Place,
        mut fill: Option<Fill>,
    ) -> impl FnMut() -> SimReplica + use<> {
        let (plan, seat) = (&self.plan, self.nodes[place.node].record().seat());
        let settings = Settings {
            history_bytes: plan.history_bytes,
            unlearned_bytes: plan.unlearned_bytes,
            transmit_bytes: plan.transmit_bytes,
            crowd: plan.crowd,
            bystander_ms: plan.bystander_ms,
            bulk_bytes: plan.bulk_bytes,
            tally_ticks: plan.tally_ticks,
            ..Settings::new(seat.me, seat.replicas, plan.has_disk, plan.request_timeout_ms)
                .seated(seat)
        };
        let (factory, mut entropy) = (self.new_store(place), self.random.fork());
        move || {
            let blank = Replica::blank(settings, Rc::clone(&factory), entropy.u64(..));
            fill.take().into_iter().fold(blank, |blank, fill| fill(blank))
        }
    }

    fn restored(&mut self, place: Place) -> Option<Fill> {
        let (shard, lobby) = (ShardId(place.shard as u16), self.lobby(place.node));
        let (stores, seed) = self.nodes[place.node].restored.as_mut()?;
        let (store, seed) = (stores[place.shard].take()?.placed(shard, &lobby.audiences), *seed);
        Some(Box::new(move |blank| blank.seeded(store, seed)))
    }

    fn open(&mut self, place: Place, disk: Rc<SimDisk>, fill: Option<Fill>) -> Opening {
        let (blank, min_log_bytes) = (self.blank_maker(place, fill), self.plan.min_log_bytes);
        let owner = Owner((place.node * 100 + place.shard) as u64);
        let has_files =
            self.nodes[place.node].has_files && self.nodes[place.node].old_disks.is_empty();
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

    /// The files that a stopped replica's start would read, found by starting on a copy.
    pub fn needed_files(&mut self, place: Place) -> Vec<String> {
        // One that died while it built new shards is back to the old ones.
        let node = &mut self.nodes[place.node];
        node.lobby = Some(fresh_lobby(node.record()));
        let copy = Rc::new(SimDisk(self.shard(place).disk.0.borrow().copy().into()));
        drop(self.open(place, Rc::clone(&copy), None).as_mut().poll(&mut context()));
        copy.0.borrow().files_read().to_vec()
    }

    pub fn start(&mut self, node: usize) {
        let it = &self.nodes[node];
        if !it.is_stopped() || it.stored.as_ref().is_some_and(|it| it.role == Role::Removed) {
            return;
        }
        self.trace(format_args!("replica {node} starts"));
        // Its files fit the config that they were made under.
        let made_under = self.nodes[node]
            .seated
            .clone()
            .map(|it| Record { life: self.first_record(node).life, ..it });
        let record = self.nodes[node]
            .stored
            .clone()
            .or(made_under)
            .unwrap_or_else(|| self.first_record(node));
        let (it, shards) = (&mut self.nodes[node], record.roster.shape.shards);
        it.shards.resize_with(shards.into(), Shard::default);
        it.lobby = Some(fresh_lobby(&record));
        (it.seated, it.started) = (Some(record), self.now);
        let fills = (0..shards.into()).map(|shard| self.restored(Place { node, shard })).collect();
        self.open_shards(node, fills);
    }

    fn open_shards(&mut self, node: usize, fills: Vec<Option<Fill>>) {
        self.nodes[node].stage = Stage::Opening;
        for (shard, fill) in fills.into_iter().enumerate() {
            let place = Place { node, shard };
            if self.plan.has_disk {
                let opening = self.open(place, Rc::clone(&self.shard(place).disk), fill);
                self.shard_mut(place).opening = Some(opening);
            } else {
                let replica = self.blank_maker(place, fill)();
                self.shard_mut(place).loaded =
                    Some(Box::new(Loaded { replica, journal: None, next_mark: 0, next_review: 0 }));
            }
            self.wake(place, self.now);
        }
    }

    /// Deals the old shards' estates out to the new ones, and gives those their files.
    pub fn build_shards(&mut self, node: usize, estates: Option<Vec<Estate>>) {
        let shards = self.nodes[node].shards.len();
        let (Some(estates), Arrival::Heir(lineage)) =
            (estates, self.nodes[node].record().arrival())
        else {
            return self.open_shards(node, (0..shards).map(|_| None).collect());
        };
        let mut stores: Vec<_> =
            (0..shards).map(|shard| self.new_store(Place { node, shard })()).collect();
        let standings: Vec<_> = estates.iter().map(|it| it.standing).collect();
        for (shard, chunk) in estates.into_iter().flat_map(|it| it.parts.expect("it can split")) {
            stores[shard].restore(&chunk).unwrap_or_else(|error| violated(Check::Storage, error));
        }
        let fill = |store| {
            let standings = standings.clone();
            Some(Box::new(move |blank: SimReplica| blank.inheriting(store, &standings, lineage))
                as Fill)
        };
        self.open_shards(node, stores.into_iter().map(fill).collect());
    }

    pub fn take_seat(&mut self, node: usize) {
        self.leave_seat(node);
        let it = &mut self.nodes[node];
        let (seat, arrival) = (it.record().seat(), it.record().arrival());
        it.stage = Stage::Running;
        for shard in &mut it.shards {
            let replica = &mut shard.loaded.as_mut().expect("it is open").replica;
            let was_seated = replica.settings().seat() == seat;
            replica.enter(seat, arrival);
            shard.decree = None;
            if !was_seated && seat.era > Era::FIRST && matches!(arrival, Arrival::Heir(_)) {
                self.coverage.hit(if replica.has_machine() {
                    "heir in place"
                } else {
                    "heir by copy"
                });
            }
        }
        self.coverage.add(
            "latecomer",
            (seat.era > Era::FIRST && it.record().role == Role::Latecomer).into(),
        );
        (0..it.shards.len()).for_each(|shard| self.wake(Place { node, shard }, self.now));
        self.dial_all(node);
    }

    pub fn stop(&mut self, node: usize, death: Death) {
        self.trace(format_args!("replica {node} dies: {death:?}"));
        self.fail_requests(node);
        self.drop_connections(node);
        self.close_office(node, death);
        self.ledgers.values_mut().for_each(|it| it.on_stopped(node));
        let it = &mut self.nodes[node];
        if !it.old_disks.is_empty() {
            it.shards =
                it.old_disks.drain(..).map(|disk| Shard { disk, ..Shard::default() }).collect();
        }
        for shard in 0..it.shards.len() {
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
        it.has_lost_state |=
            !self.plan.has_disk && !it.is_stopped() && (it.is_running() || it.has_served);
        if self.plan.has_disk {
            it.seated = it.stored.clone().or(it.seated.take());
        } else {
            it.stored.take_if(|it| it.role != Role::Removed);
            it.seated = None;
        }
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
        let places = (0..self.nodes[node].shards.len()).map(|shard| Place { node, shard });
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
            && let Some(Completion { token, request, outcome, .. }) =
                loaded.replica.poll_completion()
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
        (it.has_files, it.has_lost_state, it.stored, it.seated) = (false, true, None, None);
    }

    pub fn on_disk_done(&mut self, place: Place, operation: OperationId) {
        let node = &mut self.nodes[place.node];
        if node.disk_stalled_until > self.now {
            // The stall may be ended early.
            let at = node.disk_stalled_until.min(self.now + 20 * MS);
            return self.schedule(at, Event::DiskDone(place, operation));
        }
        let Some(shard) = node.shards.get(place.shard) else { return };
        let mut directory = shard.disk.0.borrow_mut();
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
        if place.shard >= node.shards.len() {
            return;
        } else if node.disk_full_until <= self.now {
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
        if !node.shards.iter().all(|it| it.loaded.is_some()) {
            return Ok(());
        } else if node.office.is_none() {
            node.has_files = true;
            self.take_seat(place.node);
            self.open_office(place.node);
        } else if !node.office.as_ref().is_some_and(Office::is_storing) {
            let record = node.record().clone();
            self.store_record(place.node, record);
        }
        Ok(())
    }

    fn serve(&mut self, place: Place) -> Result<(), ReadError> {
        let started = self.nodes[place.node].started;
        let now = Now {
            monotonic_ms: (self.now - started) / MS,
            wall_ms: self.clocks.read(place.node, self.now),
        };
        let indexes: Vec<_> =
            (0..self.plan.replicas).map(|peer| self.index_at(place.node, peer)).collect();
        let shard = &mut self.nodes[place.node].shards[place.shard];
        let mut loaded = shard.loaded.take().expect("a running shard is loaded");
        let replica = &mut loaded.replica;
        let (next_id, was_sealed) = (replica.next_command_id(), replica.docket().is_sealed);
        replica.set_decree(shard.decree.clone());
        replica.expect_guests(shard.expects_guests);
        for mail in shard.mail.drain(..) {
            match mail {
                Mail::Job(client, job, arrived) => {
                    replica.submit(Request::Update(job), client, (arrived - started) / MS)
                }
                Mail::Link(peer, linked) => replica.set_link(indexes[peer], linked),
                Mail::Part(from) => replica.receive_part(indexes[from], now),
                Mail::Frames(from, bytes) => {
                    let (mut frames, from) = (Deframer::default(), indexes[from]);
                    let (first, rest) = bytes.split_at(self.random.usize(..=bytes.len()));
                    for piece in [first, rest] {
                        let fed = frames.feed(piece, |body| replica.receive(from, body, now));
                        fed.expect("a peer's frame is sound");
                    }
                }
            }
        }
        if shard.is_leaving {
            replica.dismiss_requests(Failure::Loading);
        }
        replica.advance(now);
        self.watch_proposals(place, replica);
        let written = loaded.write_to_disk(self.now, now);
        self.ledger(loaded.replica.settings().era, place.shard)
            .watch_trail(loaded.replica.take_trail());
        self.watch(place, &loaded.replica);
        if loaded.replica.next_command_id().counter > next_id.counter {
            self.trip(place.node, Trap::Proposing);
        }
        if loaded.replica.docket().is_sealed && !was_sealed {
            self.trip(place.node, Trap::Sealing);
        }
        self.tell_steward(place, || loaded.replica.footing());
        if written.is_ok() {
            self.transmit(place, &mut loaded.replica);
        }
        self.wake(place, self.now + loaded.replica.pause_ms() * MS);

        let halt = loaded.replica.halted();
        self.shard_mut(place).loaded = Some(loaded);
        written?;
        self.check_durability(place);
        self.deliver_completions(place);
        // A handover may already have named its earlier life.
        let node = &self.nodes[place.node];
        let is_back =
            || node.record().roster.era == self.operator.roster.era && !self.ledger_is_sealed();
        if (node.has_lost_state || !node.has_served) && node.is_in(Phase::Serving) && is_back() {
            let node = &mut self.nodes[place.node];
            self.coverage.add("recovery", node.has_lost_state.into());
            (node.has_served, node.has_lost_state) = (true, false);
        }
        if let Some(halt) = halt {
            violated(Check::Halted, format!("{place} halted: {halt:?}"));
        }
        Ok(())
    }

    fn watch(&mut self, place: Place, replica: &SimReplica) {
        self.watch_proposals(place, replica);
        let (moment, era, run) =
            (self.next_moment(), replica.settings().era, self.nodes[place.node].run);
        if !self.ledger(era, place.shard).watch_applied(replica, moment) && self.plan.checks_digests
        {
            violated(Check::Agreement, format!("{place} ran ordered commands with other results"));
        }
        if self.ledger(era, place.shard).watch(place, run, replica, moment) {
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
                replica.poll_transmit(self.index_at(place.node, to), &mut frames);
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
