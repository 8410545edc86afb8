//! What time it is, when a minority of the replicas' clocks may be wrong.

use super::settings::{Now, SILENCE_MS};
use crate::lattice::{MAX_REPLICAS, ReplicaIndex};

/// Two answers, in milliseconds since the Unix epoch, which err in opposite directions.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClusterTime {
    /// A majority's clocks have reached it, so deadlines up to here have passed.
    pub reached_ms: u64,
    /// The middle clock, from which a new deadline counts.
    pub now_ms: u64,
}

/// Each peer's clock as it was last heard, with our monotonic time then.
#[derive(Default)]
pub struct Clocks([Option<Now>; MAX_REPLICAS]);

impl Clocks {
    pub fn hear(&mut self, peer: ReplicaIndex, wall_ms: u64, now: Now) {
        self.0[peer.get()] = Some(Now { wall_ms, ..now });
    }

    /// `answered_ms` is the lowest clock among those who answered the last barrier.
    pub fn read(&self, replicas: usize, answered_ms: u64, now: Now) -> ClusterTime {
        let (mut known, mut recent, mut count) = ([0; MAX_REPLICAS], [0; MAX_REPLICAS], 0);
        for heard in self.0.iter().flatten().chain([&now]).take(replicas) {
            let age_ms = now.monotonic_ms.saturating_sub(heard.monotonic_ms);
            // Less one, because both times were rounded down.
            known[count] = heard.wall_ms.saturating_add(age_ms.saturating_sub(1));
            recent[count] = if age_ms < SILENCE_MS { known[count] } else { 0 };
            count += 1;
        }
        known[..count].sort_unstable();
        recent[..replicas].sort_unstable();
        let reached_ms = recent[(replicas - 1) / 2].max(answered_ms);
        // With too few to outvote a wrong one, a deadline had better be late than early.
        ClusterTime { reached_ms, now_ms: known[(replicas / 2).min(count - 1)].max(reached_ms) }
    }
}
