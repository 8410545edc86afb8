//! One shard of one replica: a linearizable state machine on GLA_Δ, with no I/O, clock or thread.
//!
//! The caller feeds [`Replica::submit`], [`Replica::receive`], [`Replica::set_link`] and
//! [`Replica::synced`], then calls [`Replica::advance`], and then drains what that produced:
//! [`Replica::poll_completion`], [`Replica::poll_transmit`] for each peer whose link has room, and
//! [`Replica::take_write`]. `advance` is also due after [`Replica::pause_ms`].

mod barrier;
mod clocks;
mod counters;
mod download;
mod exchange;
mod fetch;
mod formation;
pub mod frames;
mod health;
mod learner;
mod log;
mod machine;
pub mod message;
mod parked;
mod payloads;
mod requests;
mod survey;
mod upload;
mod window;

use std::rc::Rc;

#[cfg(feature = "internals")]
pub use barrier::BarrierId;
pub use barrier::Barriers;
pub use clocks::ClusterTime;
pub use counters::{Counters, Histogram};
pub use health::Hindrance;
pub use log::{Checkpoint, Loader, Ticket, Write};
pub(crate) use machine::effects_in;
pub use machine::{Batch, Effects, Snapshot, StateMachine, Upkeep};
pub use requests::{Completion, Failure, Request};

use crate::agreement::Gla;
use crate::lattice::{Incarnation, MAX_REPLICAS, Origin, ReplicaIndex, ReplicaSet, Seq};
use clocks::Clocks;
use download::Download;
use exchange::Peer;
use formation::{Cluster, Role};
use health::Health;
use learner::Learner;
use log::Log;
use payloads::Payloads;
use requests::Requests;
use survey::Survey;

const TICK_MS: u64 = 5;
const HEARTBEAT_MS: u64 = 200;
/// A peer that has been silent for this long is not waited for.
const SILENCE_MS: u64 = 700;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub me: ReplicaIndex,
    pub replicas: usize,
    pub has_disk: bool,
    pub request_timeout_ms: u64,
    /// The cap on `LV`. A replica that is further behind gets a state transfer.
    pub history_bytes: usize,
    /// At the latest, large updates wait once this much of our own is not yet learned.
    pub unlearned_bytes: usize,
    /// About how much payload one `poll_transmit` hands out.
    pub transmit_bytes: usize,
}

impl Settings {
    pub fn new(me: ReplicaIndex, replicas: usize, has_disk: bool, request_timeout_ms: u64) -> Self {
        Self {
            me,
            replicas,
            has_disk,
            request_timeout_ms,
            history_bytes: 32 << 20,
            unlearned_bytes: 8 << 20,
            transmit_bytes: 1 << 20,
        }
    }

    pub fn peers(&self) -> ReplicaSet {
        ReplicaSet::all(self.replicas).without(ReplicaSet::of(self.me))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// For timeouts.
    pub monotonic_ms: u64,
    /// Since the Unix epoch, for expiry. It may be wrong and may jump.
    pub wall_ms: u64,
}

/// What a replica is doing, from the least ready to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// So many replicas have no state that the rest cannot restore them.
    MajorityLost,
    /// The replicas were not all restored from the same backup.
    SeedMismatch,
    /// It has no state, and waits for every member of a new cluster or enough of an old one.
    #[default]
    Forming,
    Recovering,
    Serving,
}

/// Why a replica must not go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// The cluster knows of a later run of this replica.
    Superseded,
    /// A majority belongs to another cluster than our state does.
    ForeignCluster,
}

pub type MachineFactory<M> = Rc<dyn Fn() -> M>;

/// `T` tells the caller whose operation a completion belongs to.
pub struct Replica<M: StateMachine, T> {
    settings: Settings,
    new_machine: MachineFactory<M>,
    random: fastrand::Rng,
    now: Now,
    next_tick_ms: u64,
    next_heartbeat_ms: u64,
    role: Role,
    cluster: Cluster,
    /// The crash vector. Answers from older incarnations than these do not count.
    incarnations: [Incarnation; MAX_REPLICAS],
    halt: Option<Halt>,
    peers: Vec<Peer>,
    gla: Gla,
    barriers: Barriers,
    payloads: Payloads,
    learner: Learner<M>,
    /// Otherwise the learner's is empty, and nothing is voted on or served until a copy has come.
    has_machine: bool,
    requests: Requests<M, T>,
    log: Log,
    download: Option<Download<M>>,
    /// Extra room for the payloads that pile up during a state transfer.
    download_allowance: usize,
    next_download_ms: u64,
    clocks: Clocks,
    health: Health,
    survey: Survey,
    upkeep_is_due: bool,
    next_upkeep_update_ms: u64,
    counters: Counters,
}

impl<M: StateMachine, T> Replica<M, T> {
    /// A replica without state. `entropy` must differ from one run to the next.
    pub fn blank(settings: Settings, new_machine: MachineFactory<M>, entropy: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(entropy);
        Self {
            role: Role::blank(&mut random, 0, true),
            learner: Learner::new(new_machine()),
            has_machine: true,
            requests: Requests::new(&settings),
            settings,
            new_machine,
            random,
            now: Now::default(),
            next_tick_ms: 0,
            next_heartbeat_ms: 0,
            cluster: Cluster::default(),
            incarnations: Default::default(),
            halt: None,
            peers: (0..settings.replicas).map(|_| Peer::default()).collect(),
            gla: Gla::new(settings.me, settings.replicas, settings.has_disk),
            barriers: Barriers::new(settings.me, settings.replicas),
            payloads: Payloads::default(),
            log: Log::new(),
            download: None,
            download_allowance: 0,
            next_download_ms: 0,
            clocks: Clocks::default(),
            health: Health::default(),
            survey: Survey::default(),
            upkeep_is_due: false,
            next_upkeep_update_ms: 0,
            counters: Counters::default(),
        }
    }

    /// Makes a blank replica one that is known to have had state: it never founds a cluster.
    pub fn having_lost_state(mut self) -> Self {
        self.role = Role::blank(&mut self.random, 0, false);
        self
    }

    /// Gives a blank replica the contents of a backup, whose checksum is `seed`. They count only
    /// if a cluster is founded on them, which takes the same seed on every replica.
    pub fn seeded(mut self, machine: M, seed: u64) -> Self {
        self.role = Role::blank(&mut self.random, seed, true);
        self.learner = Learner::new(machine);
        self
    }

    pub fn advance(&mut self, now: Now) {
        self.now = now;
        if now.monotonic_ms >= self.next_tick_ms {
            self.next_tick_ms = now.monotonic_ms + TICK_MS;
            self.tick();
        }
        self.advance_role();
        self.retry_parked();
        self.apply_learned();
        while self.is_serving() {
            let seq = self.gla.seq();
            self.pass_barriers();
            self.serve();
            self.gla.agree(self.barriers.wants_agreement());
            // Only a cluster of one finishes an agreement without hearing from anyone.
            if !self.apply_learned() && seq == self.gla.seq() {
                break;
            }
        }
        if let Some(rounds) = self.gla.take_rounds_run() {
            self.counters.agreement_rounds.record(rounds.into());
        }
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
            self.peers[replica.get()].status_is_due |=
                self.barriers.question_for(replica).is_some();
        }
    }

    /// Whether there was anything to apply.
    fn apply_learned(&mut self) -> bool {
        if !self.has_machine || self.learner.applied == *self.gla.learned() {
            return false;
        }
        self.learner
            .catch_up(self.gla.learned(), self.gla.seq(), &mut self.payloads)
            .expect("a ballot is handled only once its payloads are held");
        self.truncate_history();
        true
    }

    fn truncate_history(&mut self) {
        let peers = self.settings.peers().iter().map(|peer| &self.peers[peer.get()]);
        let (slowest, allowance) = peers.fold((Seq(u64::MAX), 0), |(seq, allowance), peer| {
            (
                seq.min(peer.stored_seq),
                peer.upload.as_ref().map_or(0, |it| it.allowance()).max(allowance),
            )
        });
        self.payloads.truncate(slowest, self.settings.history_bytes + allowance);
    }

    fn tick(&mut self) {
        let now_ms = self.now.monotonic_ms;
        let heartbeat = now_ms >= self.next_heartbeat_ms;
        if heartbeat {
            self.next_heartbeat_ms = now_ms + HEARTBEAT_MS;
            self.log_lazily();
            self.truncate_history();
        }
        self.requests.expire(now_ms, &self.settings);
        self.gla.tick();
        // Ask again at doubling intervals, up to a few ticks.
        let waited_ticks =
            self.barriers.asking_since_ms().map_or(0, |since| now_ms - since) / TICK_MS;
        if waited_ticks.is_power_of_two() || waited_ticks > 0 && waited_ticks.is_multiple_of(8) {
            self.ask_for_barrier(self.settings.peers());
        }
        for peer in self.settings.peers().iter() {
            let peer = &mut self.peers[peer.get()];
            peer.status_is_due |= heartbeat || peer.told_seq < self.gla.seq();
        }
        self.tick_roll_call(heartbeat);
        self.tick_transfers();
        self.tick_health();
        if self.is_serving() {
            self.run_upkeep();
        }
    }

    fn run_upkeep(&mut self) {
        let mut upkeep = Upkeep::new(self.survey.horizon(), self.now.wall_ms);
        upkeep.cluster = self.clocks.read(self.settings.replicas, 0, self.now);
        self.learner.machine.upkeep(&mut upkeep);
        self.upkeep_is_due = upkeep.again;
        self.tick_survey(upkeep.wants_horizon);
        if let Some(update) = upkeep.update
            && self.now.monotonic_ms >= self.next_upkeep_update_ms
        {
            self.next_upkeep_update_ms = self.now.monotonic_ms + HEARTBEAT_MS;
            self.submit_upkeep(update);
        }
    }

    /// How long the replica may be left alone if nothing arrives.
    pub fn pause_ms(&self) -> u64 {
        if self.needs_barrier() && self.is_serving() {
            return barrier::OVERLAP_MS;
        }
        let mut peers = self.settings.peers().iter().map(|peer| &self.peers[peer.get()]);
        let busy = self.requests.len() > 0
            || self.is_voting() && !self.gla.is_idle()
            || self.upkeep_is_due
            || peers
                .any(|it| it.linked && (it.told_seq < self.gla.seq() || it.parked.is_waiting()));
        let until_heartbeat = self.next_heartbeat_ms.saturating_sub(self.now.monotonic_ms);
        if busy { TICK_MS } else { until_heartbeat.max(TICK_MS) }
    }

    pub fn has_machine(&self) -> bool {
        self.has_machine
    }

    fn drop_machine(&mut self) {
        (self.learner.machine, self.has_machine) = ((self.new_machine)(), false);
    }

    fn is_serving(&self) -> bool {
        self.is_voting() && self.has_machine
    }

    fn origin(&self) -> Origin {
        Origin::new(self.settings.me, self.incarnations[self.settings.me.get()])
    }

    /// This replica, and the voters that it has heard from lately.
    pub fn reachable(&self) -> ReplicaSet {
        let heard = |replica: &ReplicaIndex| {
            let peer = &self.peers[replica.get()];
            peer.linked && peer.voting && self.now.monotonic_ms < peer.heard_ms + SILENCE_MS
        };
        self.settings.peers().iter().filter(heard).chain([self.settings.me]).collect()
    }

    /// How many sequences a peer was behind when it last spoke.
    pub fn lag_of(&self, peer: ReplicaIndex) -> u64 {
        self.gla.seq().0.saturating_sub(self.peers[peer.get()].seq.0)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn halted(&self) -> Option<Halt> {
        self.halt
    }

    pub fn gla(&self) -> &Gla {
        &self.gla
    }

    /// The learned state, which may be stale: read it through `submit` for a linearizable answer.
    pub fn machine(&self) -> &M {
        &self.learner.machine
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The bytes held for payloads, learned or not.
    pub fn payload_bytes(&self) -> usize {
        self.payloads.history_bytes() + self.payloads.unlearned_bytes()
    }
}
