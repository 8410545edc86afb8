//! One shard of one replica: a linearizable state machine on GLA_Δ, with no I/O, clock or thread.
//!
//! The caller feeds [`Replica::submit`], [`Replica::receive`], [`Replica::set_link`] and
//! [`Replica::synced`], then calls [`Replica::advance`], and then drains what that produced:
//! [`Replica::poll_completion`], [`Replica::poll_transmit`] for each peer whose link has room, and
//! [`Replica::take_write`]. `advance` is also due after [`Replica::pause_ms`].

mod applying;
mod audit;
mod barrier;
mod batch;
mod catch_up;
mod clocks;
mod counters;
mod docket;
mod download;
mod estate;
mod exchange;
mod fetch;
mod formation;
pub mod frames;
mod guests;
mod health;
mod learner;
mod log;
mod machine;
mod marker;
pub mod message;
mod outbox;
mod parked;
mod partner;
mod payloads;
mod peers;
mod persistence;
mod reach;
mod requests;
mod seat;
mod serving;
mod settings;
mod succession;
mod survey;
mod turn;
mod upload;
mod visit;
mod waits;
mod window;

#[cfg(feature = "internals")]
pub use barrier::BarrierId;
pub use barrier::Barriers;
pub(crate) use batch::{Epoch, Level, Terms, effects_in};
pub use clocks::ClusterTime;
pub use counters::{Counters, Histogram};
pub use docket::{Docket, Version};
pub use estate::{Estate, Parts, Shards};
pub use formation::{Halt, Phase};
pub use health::Hindrance;
pub use log::Ticket;
pub use machine::{Batch, Effects, MachineFactory, Snapshot, StateMachine, Upkeep};
pub use persistence::{Checkpoint, Loader, Write};
pub use reach::Reach;
pub use requests::{Completion, Failure, Request};
pub use seat::{Arrival, Lineage, Seat};
pub use settings::{Now, Settings};
pub use succession::{Condition, Footing};
pub use turn::{Standing, Turn};

use crate::agreement::Gla;
use crate::lattice::{CommandId, ReplicaIndex, ReplicaSet, Seq};
use audit::Audit;
use clocks::Clocks;
use download::Downloads;
use fetch::Fetching;
use formation::{Change, Formation};
use health::{Health, STUCK_MS};
use learner::Learner;
use log::Log;
use marker::Marker;
use payloads::Payloads;
use peers::Peers;
use requests::Requests;
use settings::{HEARTBEAT_MS, TICK_MS};
use survey::{Start, Surveys, retirable};
use upload::Uploads;
use visit::Visit;

/// `T` tells the caller whose operation a completion belongs to.
pub struct Replica<M: StateMachine, T> {
    settings: Settings,
    new_machine: MachineFactory<M>,
    random: fastrand::Rng,
    now: Now,
    next_tick_ms: u64,
    /// Whether many operations were under way at some time since the last tick.
    was_crowded: bool,
    /// Present while a large set is left unapplied, so that messages and a write go out before it.
    put_off_until_ms: Option<u64>,
    next_heartbeat_ms: u64,
    formation: Formation,
    peers: Peers,
    gla: Gla,
    barriers: Barriers,
    payloads: Payloads,
    learner: Learner<M>,
    /// Otherwise the learner's is empty, and nothing is voted on or served until a copy has come.
    has_machine: bool,
    requests: Requests<M, T>,
    marker: Marker,
    audit: Audit,
    log: Log,
    fetching: Fetching,
    downloads: Downloads<M>,
    uploads: Uploads,
    clocks: Clocks,
    health: Health,
    surveys: Surveys,
    visit: Visit,
    decree: Option<Docket>,
    last_decree: Option<CommandId>,
    /// The write that stores this version.
    docket_at: (Version, Ticket),
    /// The write that stores the sealed state.
    sealed_at: Option<Ticket>,
    /// It has come from the last era with its machine, and so has never stopped serving.
    has_kept_state: bool,
    upkeep_is_due: bool,
    next_upkeep_update_ms: u64,
    counters: Counters,
}

impl<M: StateMachine, T> Replica<M, T> {
    /// A replica without state. `entropy` must differ from one run to the next.
    pub fn blank(settings: Settings, new_machine: MachineFactory<M>, entropy: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(entropy);
        Self {
            formation: Formation::blank(settings, &mut random),
            learner: Learner::new(new_machine()),
            has_machine: true,
            requests: Requests::new(&settings),
            marker: Marker::new(&settings),
            audit: Audit::new(settings),
            settings,
            new_machine,
            random,
            now: Now::default(),
            next_tick_ms: 0,
            was_crowded: false,
            put_off_until_ms: None,
            next_heartbeat_ms: 0,
            peers: Peers::new(&settings),
            gla: Gla::new(settings.me, settings.replicas, settings.has_disk),
            barriers: Barriers::new(settings.me, settings.replicas),
            payloads: Payloads::default(),
            log: Log::new(settings),
            fetching: Fetching::new(settings),
            downloads: Downloads::new(settings),
            uploads: Uploads::new(settings),
            clocks: Clocks::default(),
            health: Health::default(),
            surveys: Surveys::new(settings),
            visit: Visit::default(),
            decree: None,
            last_decree: None,
            docket_at: Default::default(),
            sealed_at: None,
            has_kept_state: false,
            upkeep_is_due: true,
            next_upkeep_update_ms: 0,
            counters: Counters::default(),
        }
    }

    /// Makes a blank replica one that is known to have had state: it never founds a cluster.
    pub fn having_lost_state(mut self) -> Self {
        self.formation.start_over(&mut self.random, 0, false);
        self
    }

    /// Gives a blank replica the contents of a backup, whose checksum is `seed`. They count only
    /// if a cluster is founded on them, which takes the same seed on every replica.
    pub fn seeded(mut self, machine: M, seed: u64) -> Self {
        self.formation.start_over(&mut self.random, seed, true);
        self.learner = Learner::new(machine);
        self
    }

    pub fn advance(&mut self, now: Now) {
        self.now = now;
        self.was_crowded |= self.is_crowded();
        if self.puts_off_applying() {
            return;
        } else if now.monotonic_ms >= self.next_tick_ms {
            self.next_tick_ms = now.monotonic_ms + TICK_MS;
            self.tick();
        }
        self.advance_role();
        self.retry_parked();
        self.apply_learned();
        self.leave_limbo();
        while self.is_serving() {
            let seq = self.gla.seq();
            self.pass_barriers();
            self.serve();
            self.propose_decree();
            self.mark();
            self.gla.agree(self.barriers.wants_agreement());
            // Only a cluster of one finishes an agreement without hearing from anyone.
            if !self.apply_learned() && seq == self.gla.seq() {
                break;
            }
        }
        self.store_docket();
        if let Some(rounds) = self.gla.take_rounds_run() {
            self.counters.agreement_rounds.record(rounds.into());
        }
    }

    fn is_crowded(&self) -> bool {
        self.requests.len() >= self.settings.crowd || self.marker.serves_a_partner()
    }

    fn advance_role(&mut self) {
        if let Some(change) = self.formation.advance(self.has_machine) {
            self.follow(change);
        } else if !self.has_machine && self.formation.can_take_a_copy() {
            // Retired origins have no payloads to fetch, so recovery always begins with a transfer.
            self.start_download(self.peers.heard(self.now.monotonic_ms));
        }
    }

    fn follow(&mut self, change: Change) {
        match change {
            Change::Founded => _ = self.log.request_sync(),
            Change::RecoveryBegun => {
                self.drop_machine();
                self.downloads.abandon();
            }
            Change::Recovered => self.log.start_afresh(),
        }
        self.peers.owe_all_a_status();
    }

    fn pass_barriers(&mut self) {
        if !self.awaits_barrier() {
            return self.barriers.abandon();
        }
        if self.needs_barrier() && self.barriers.start(&self.gla, self.now) {
            self.counters.barriers += 1;
            // Asking only a majority saves messages. The others are asked a tick later if need be.
            let quickest = self.barriers.quickest();
            let all_there = quickest.without(self.reachable()).is_empty();
            self.ask_for_barrier(if all_there { quickest } else { self.settings.peers() });
        }
        self.barriers.pass(&self.gla);
    }

    fn ask_for_barrier(&mut self, replicas: ReplicaSet) {
        for replica in replicas.iter() {
            self.peers[replica].status_is_due |= self.barriers.question_for(replica).is_some();
        }
    }

    fn halt_if_outdated(&mut self) {
        if self.learner.is_outdated() {
            self.formation.halt(Halt::Outdated);
        }
    }

    fn truncate_history(&mut self) {
        let slowest = self.followers().iter().map(|peer| self.peers[peer].stored_seq).min();
        let cap = self.settings.history_bytes + self.uploads.allowance();
        self.payloads.truncate(slowest.unwrap_or(Seq(u64::MAX)), cap);
    }

    fn tick(&mut self) {
        let now_ms = self.now.monotonic_ms;
        let heartbeat = now_ms >= self.next_heartbeat_ms;
        if heartbeat {
            self.next_heartbeat_ms = now_ms + HEARTBEAT_MS;
            self.log.store_seq(self.gla.seq());
            self.formation.call_roll(self.settings.peers());
            self.truncate_history();
        }
        self.requests.expire(now_ms, &self.settings);
        self.was_crowded = self.is_crowded();
        self.gla.tick();
        // Ask again at doubling intervals, up to a few ticks.
        let waited_ticks =
            self.barriers.asking_since_ms().map_or(0, |since| now_ms - since) / TICK_MS;
        if waited_ticks.is_power_of_two() || waited_ticks > 0 && waited_ticks.is_multiple_of(8) {
            self.ask_for_barrier(self.settings.peers());
        }
        self.tick_visit();
        for peer in self.followers().iter() {
            let peer = &mut self.peers[peer];
            peer.status_is_due |= heartbeat || peer.told_seq < self.gla.seq();
        }
        self.uploads.tick(&self.peers, now_ms);
        let is_behind = !self.has_machine || !self.fetching.waiting().is_empty();
        self.downloads.tick(is_behind, &self.peers, now_ms);
        self.health.tick(&self.log, self.has_write(), &self.gla, &self.peers, now_ms);
        self.halt_if_outdated();
        if self.is_serving() && self.audit.is_outvoted(&self.learner) {
            tracing::error!(
                "this replica's ordered commands gave other results than a majority's, which is a \
                 bug or bad memory; it drops its state and copies theirs"
            );
            self.counters.divergences += 1;
            self.drop_machine();
        }
        if self.is_serving() {
            self.run_upkeep();
        }
    }

    fn run_upkeep(&mut self) {
        let mut upkeep = Upkeep::new(self.surveys.horizon(), self.now.wall_ms);
        upkeep.cluster = self.clocks.read(self.settings.replicas, 0, self.now);
        upkeep.monotonic_ms = self.now.monotonic_ms;
        if !self.is_sealed() {
            self.learner.machine.upkeep(&mut upkeep);
        }
        self.upkeep_is_due = upkeep.again;
        self.tick_survey(upkeep.wants_horizon);
        if let Some(update) = upkeep.update
            && self.now.monotonic_ms >= self.next_upkeep_update_ms
        {
            self.next_upkeep_update_ms = self.now.monotonic_ms + HEARTBEAT_MS;
            self.submit_upkeep(update);
        }
    }

    fn tick_survey(&mut self, wants_horizon: bool) {
        self.apply_learned();
        let (held, now_ms) = (self.payloads.held(), self.now.monotonic_ms);
        self.surveys.conclude(&mut self.gla, self.learner.applied(), held, &self.log);
        let incarnations = *self.formation.incarnations();
        if self.surveys.can_start(now_ms)
            && (wants_horizon || retirable(held, &incarnations).next().is_some())
        {
            let start = Start { time: self.learner.standing.latest_time, incarnations };
            self.surveys.start(start, &self.gla, self.learner.step(), now_ms);
            self.peers.owe_all_a_status();
        }
        self.surveys.store_applied(&self.learner, &mut self.log);
    }

    /// How long the replica may be left alone if nothing arrives.
    pub fn pause_ms(&self) -> u64 {
        if let Some(left_ms) = self.put_off_for_ms() {
            return left_ms;
        } else if self.needs_barrier() && self.is_serving() {
            return barrier::OVERLAP_MS;
        }
        let waiting = self.fetching.waiting();
        let needs_attention = |it: ReplicaIndex| {
            self.peers[it].linked
                && (self.peers[it].told_seq < self.gla.seq() || waiting.contains(it))
        };
        let busy = self.requests.len() > 0
            || self.is_voting() && !self.gla.is_idle()
            || self.is_serving() && self.learner.cuts.holds_ordered()
            || self.upkeep_is_due && self.is_serving()
            || self.followers().iter().any(needs_attention);
        let until_heartbeat = self.next_heartbeat_ms.saturating_sub(self.now.monotonic_ms);
        if busy { TICK_MS } else { until_heartbeat.max(TICK_MS) }
    }

    pub fn has_machine(&self) -> bool {
        self.has_machine
    }

    fn drop_machine(&mut self) {
        (self.learner.machine, self.has_machine) = ((self.new_machine)(), false);
        (self.audit, self.sealed_at) = (Audit::new(self.settings), None);
    }

    fn is_serving(&self) -> bool {
        self.is_voting() && self.has_machine
    }

    fn is_voting(&self) -> bool {
        let is_stored = !self.settings.has_disk || self.log.stored().member;
        self.formation.is_member() && is_stored && self.halted().is_none()
    }

    /// The stretches that it has applied since the last call.
    #[cfg(feature = "internals")]
    pub fn take_trail(&mut self) -> Vec<Vec<CommandId>> {
        self.payloads.trail.replace(Vec::new()).unwrap_or_default()
    }

    pub fn phase(&self) -> Phase {
        self.formation.phase(
            self.is_voting() || self.is_between_eras() && self.has_kept_state,
            self.has_machine,
        )
    }

    /// This replica, and the voters that it has heard from lately.
    pub fn reachable(&self) -> ReplicaSet {
        self.peers.heard(self.now.monotonic_ms).iter().chain([self.settings.me]).collect()
    }

    pub fn hindrance(&self) -> Option<Hindrance> {
        let long_ago_ms = self.now.monotonic_ms.checked_sub(STUCK_MS);
        let ahead = long_ago_ms.map_or(ReplicaSet::EMPTY, |ms| self.fetching.waiting_since(ms));
        let is_left_behind = ahead.iter().any(|peer| self.peers[peer].linked);
        self.health.hindrance(self.downloads.is_running() || is_left_behind)
    }

    /// Those of `reachable` that keep up.
    pub fn healthy(&self) -> ReplicaSet {
        let peers = self.peers.heard(self.now.monotonic_ms);
        let me = self.hindrance().is_none().then_some(self.settings.me);
        peers.iter().filter(|&peer| self.health.keeps_up(peer)).chain(me).collect()
    }

    /// How many sequences a peer was behind when it last spoke.
    pub fn lag_of(&self, peer: ReplicaIndex) -> u64 {
        self.gla.seq().0.saturating_sub(self.peers[peer].seq.0)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn halted(&self) -> Option<Halt> {
        self.formation.halted()
    }

    pub fn gla(&self) -> &Gla {
        &self.gla
    }

    #[cfg(feature = "internals")]
    pub fn cuts(&self) -> &crate::agreement::cuts::Cuts {
        &self.learner.cuts
    }

    /// The epoch, and the digest with its count of cuts.
    pub fn standing(&self) -> &Standing {
        &self.learner.standing
    }

    /// The peers whose ordered commands have given other results than ours.
    pub fn differing(&self) -> ReplicaSet {
        self.audit.differing()
    }

    /// The applied state, which may be stale: read it through `submit` for a linearizable answer.
    pub fn machine(&self) -> &M {
        &self.learner.machine
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The bytes held for payloads, applied or not.
    pub fn payload_bytes(&self) -> usize {
        self.payloads.history_bytes() + self.payloads.unapplied_bytes()
    }
}
