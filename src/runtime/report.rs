//! A shard's account of itself: figures for `Stats`, and a log line when its situation changes.

use std::time::{Duration, Instant};

use super::reasons::{describe, explain};
use super::service::Service;
use super::stats::{Seating, ShardStats};
use crate::lattice::{MAX_REPLICAS, ShardId};
use crate::replica::{Failure, Phase, Replica};

const INTERVAL: Duration = Duration::from_millis(2);
/// A peer that is back sooner than this, as after a restart, is not worth a warning.
const ABSENCE: Duration = Duration::from_secs(1);

pub struct Reporter {
    shard: ShardId,
    figures: ShardStats,
    next: Instant,
    /// By replica. Absent if it never answered, or once its absence has been logged.
    last_heard: [Option<Instant>; MAX_REPLICAS],
    writes: u64,
    write_started: Instant,
}

impl Reporter {
    pub fn new(shard: ShardId, now: Instant) -> Self {
        Self {
            shard,
            figures: ShardStats::default(),
            next: now,
            last_heard: Default::default(),
            writes: 0,
            write_started: now,
        }
    }

    /// The peers have other indexes now.
    pub fn on_new_seat(&mut self) {
        (self.last_heard, self.figures.peer_lag) = Default::default();
        self.next = Instant::now();
    }

    pub fn on_completion(&mut self, latency: Duration, failure: Option<Failure>) {
        self.figures.latency_us.record(latency.as_micros() as u64);
        self.figures.timeouts += u64::from(failure == Some(Failure::Timeout));
        self.figures.unavailable += u64::from(failure == Some(Failure::Unavailable));
    }

    pub fn on_writes(&mut self, writes: u64, now: Instant) {
        if std::mem::replace(&mut self.writes, writes) != writes {
            self.write_started = now;
        }
    }

    pub fn on_synced(&mut self, now: Instant) {
        self.figures.fsync_us.record((now - self.write_started).as_micros() as u64);
    }

    pub fn publish<S: Service, T>(
        &mut self,
        seating: &Seating,
        replica: &Replica<S::Machine, T>,
        now: Instant,
    ) {
        let (phase, reachable) = (replica.phase(), replica.healthy());
        let (shard, figures) = (self.shard.0, &mut self.figures);
        if phase != figures.phase {
            match phase {
                Phase::Serving => tracing::info!(shard, "serving"),
                Phase::Guest | Phase::Forming | Phase::Recovering => {
                    tracing::info!(shard, "{}", describe(phase))
                }
                Phase::MajorityLost | Phase::SeedMismatch => {
                    tracing::error!(shard, "{}", describe(phase))
                }
            }
        } else if now < self.next && reachable == figures.reachable {
            return;
        }
        let hindrance = replica.hindrance().filter(|_| phase == Phase::Serving);
        match (std::mem::replace(&mut figures.hindrance, hindrance), hindrance) {
            (old, Some(new)) if old != hindrance => tracing::warn!(shard, "{}", explain(new)),
            (Some(_), None) if phase == Phase::Serving => tracing::info!(shard, "serving again"),
            _ => {}
        }
        for peer in replica.settings().peers().iter() {
            let id = seating.members.get(peer.get()).map(|it| it.0);
            let last_heard = &mut self.last_heard[peer.get()];
            if reachable.contains(peer) {
                *last_heard = Some(now);
            } else if last_heard.take_if(|at| now > *at + ABSENCE).is_some() {
                tracing::warn!(shard, peer = id, "a peer has stopped answering or keeping up");
            }
        }
        (figures.phase, figures.reachable, figures.seq) = (phase, reachable, replica.gla().seq().0);
        for peer in replica.settings().peers().iter() {
            figures.peer_lag[peer.get()] = replica.lag_of(peer);
        }
        (figures.differing, figures.standing) = (replica.differing(), *replica.standing());
        figures.published = Some(now);
        figures.data = S::measure(replica.machine());
        figures.payload_bytes = replica.payload_bytes();
        figures.counters.clone_from(replica.counters());
        self.next = if seating.try_publish(self.shard, figures) { now + INTERVAL } else { now };
    }
}
