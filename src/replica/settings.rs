//! What a replica is told: its settings, and the time.

use super::seat::Seat;
use crate::lattice::{Era, ReplicaIndex, ReplicaSet};

pub const TICK_MS: u64 = 5;
pub const HEARTBEAT_MS: u64 = 200;
/// A peer that has been silent for this long is not waited for.
pub const SILENCE_MS: u64 = 700;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub me: ReplicaIndex,
    pub replicas: usize,
    pub era: Era,
    /// That of the records in a log that name none.
    pub first_seat: Seat,
    pub has_disk: bool,
    pub request_timeout_ms: u64,
    /// The cap on `LV`. A replica that is further behind gets a state transfer.
    pub history_bytes: usize,
    /// At the latest, large updates wait once this much of our own is not yet learned.
    pub unlearned_bytes: usize,
    /// About how much payload one `poll_transmit` hands out.
    pub transmit_bytes: usize,
    /// With this many operations under way, a peer that has no clients gets news once a tick.
    pub crowd: usize,
    /// A peer that has asked for nothing for this long counts as having no clients.
    pub bystander_ms: u64,
    /// With this much to apply, a replica first sends what its peers wait for.
    pub bulk_bytes: usize,
    /// For how long marks and votes are counted, to choose a partner.
    pub tally_ticks: u64,
}

impl Settings {
    pub fn new(me: ReplicaIndex, replicas: usize, has_disk: bool, request_timeout_ms: u64) -> Self {
        Self {
            me,
            replicas,
            era: Era::FIRST,
            first_seat: Seat { era: Era::FIRST, replicas, me },
            has_disk,
            request_timeout_ms,
            history_bytes: 32 << 20,
            unlearned_bytes: 8 << 20,
            transmit_bytes: 1 << 20,
            crowd: 8,
            bystander_ms: 1000,
            bulk_bytes: 8 << 10,
            tally_ticks: 50,
        }
    }

    pub fn seat(&self) -> Seat {
        Seat { era: self.era, replicas: self.replicas, me: self.me }
    }

    pub fn seated(self, Seat { era, replicas, me }: Seat) -> Self {
        Self { era, replicas, me, ..self }
    }

    pub fn is_guest(&self) -> bool {
        self.seat().is_guest()
    }

    /// The other members.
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
