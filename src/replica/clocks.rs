//! What time it is, when a minority of the replicas' clocks may be wrong.

use super::settings::{Now, SILENCE_MS};
use crate::lattice::{MAX_REPLICAS, ReplicaIndex, Seq};

/// Two answers, in milliseconds since the Unix epoch, which err in opposite directions.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClusterTime {
    /// A majority's clocks have reached it, so deadlines up to here have passed.
    pub reached_ms: u64,
    /// The latest among the majority of clocks that lie closest together. A new deadline counts from it.
    pub now_ms: u64,
}

#[derive(Default)]
pub struct Clocks {
    /// Each peer's clock as it was last heard, with our monotonic time then.
    heard: [Option<Now>; MAX_REPLICAS],
    /// The same, with its latest vote. An older status that comes late must not take its place.
    voted: [Option<(Seq, Now)>; MAX_REPLICAS],
    learned_ms: u64,
    /// A peer's `learned_ms`, if its learned set was ours in this sequence.
    adopted: Option<(Seq, u64)>,
}

impl Clocks {
    pub fn hear(&mut self, peer: ReplicaIndex, wall_ms: u64, now: Now) {
        self.heard[peer.get()] = Some(Now { wall_ms, ..now });
    }

    pub fn hear_vote(&mut self, peer: ReplicaIndex, seq: Seq, wall_ms: u64, now: Now) {
        if self.recent_vote(peer.get(), now) <= Some((seq, wall_ms)) {
            self.voted[peer.get()] = Some((seq, Now { wall_ms, ..now }));
        }
    }

    /// Its sequence and its clock. A clock that was put right must not go on counting for long.
    fn recent_vote(&self, peer: usize, now: Now) -> Option<(Seq, u64)> {
        let (seq, then) = self.voted[peer]?;
        (now.monotonic_ms < then.monotonic_ms + SILENCE_MS).then_some((seq, then.wall_ms))
    }

    /// A time that a majority's clocks showed after all of the learned set was proposed, or zero.
    /// Whoever counted the votes heard them with the clocks, and others take it over with the set.
    pub fn learned_ms(&self) -> u64 {
        self.learned_ms
    }

    pub fn on_adopted(&mut self, seq: Seq, learned_ms: u64) {
        self.adopted = Some((seq, learned_ms));
    }

    pub fn on_copied(&mut self) {
        (self.learned_ms, self.adopted) = (0, None);
    }

    /// The learned set has grown, and `seq` is the sequence that follows it.
    pub fn on_learned(&mut self, seq: Seq, replicas: usize, now: Now) {
        let mut shown = [0; MAX_REPLICAS];
        let peers = self.heard.iter().enumerate().filter_map(|(peer, heard)| {
            let vote = self.recent_vote(peer, now).filter(|(then, _)| then.next() >= seq);
            heard.map(|it| it.wall_ms.max(vote.map_or(0, |(_, ms)| ms)))
        });
        for (shown, wall_ms) in shown.iter_mut().zip(peers.chain([now.wall_ms])) {
            *shown = wall_ms.max(1);
        }
        shown[..replicas].sort_unstable();
        let adopted = self.adopted.take().filter(|&(then, _)| then == seq);
        self.learned_ms = adopted.map_or(shown[(replicas - 1) / 2], |(_, ms)| ms);
    }

    /// `answered_ms` is the lowest clock among those who answered the last barrier.
    pub fn read(&self, replicas: usize, answered_ms: u64, now: Now) -> ClusterTime {
        let (mut known, mut recent, mut count) = ([0; MAX_REPLICAS], [0; MAX_REPLICAS], 0);
        for heard in self.heard.iter().flatten().chain([&now]).take(replicas) {
            let age_ms = now.monotonic_ms.saturating_sub(heard.monotonic_ms);
            // Less one, because both times were rounded down.
            known[count] = heard.wall_ms.saturating_add(age_ms.saturating_sub(1));
            recent[count] = if age_ms < SILENCE_MS { known[count] } else { 0 };
            count += 1;
        }
        known[..count].sort_unstable();
        recent[..replicas].sort_unstable();
        let reached_ms = recent[(replicas - 1) / 2].max(answered_ms);
        // A slow link makes a right clock seem behind, so the latest of those that agree counts.
        // With too few to outvote a wrong one too, a deadline had better be late than early.
        let majorities = known[..count].windows((replicas / 2 + 1).min(count));
        let closest = majorities.min_by_key(|clocks| clocks[clocks.len() - 1] - clocks[0]);
        let latest_ms = closest.and_then(<[u64]>::last).copied().unwrap_or(now.wall_ms);
        ClusterTime { reached_ms, now_ms: latest_ms.max(reached_ms) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_status_does_not_set_back_the_time_of_a_vote_but_a_later_sequence_does() {
        let (mut clocks, peer) = (Clocks::default(), ReplicaIndex(1));
        let mut learn_after = |statuses: &[(u64, u64)], seq, monotonic_ms| {
            let now = Now { monotonic_ms, wall_ms: 1000 };
            for &(seq, wall_ms) in statuses {
                clocks.hear(peer, wall_ms, now);
                clocks.hear_vote(peer, Seq(seq), wall_ms, now);
            }
            clocks.on_learned(Seq(seq), 3, now);
            clocks.learned_ms()
        };
        assert_eq!(learn_after(&[(5, 900), (5, 890), (4, 880)], 6, 0), 900);
        assert_eq!(learn_after(&[], 7, 0), 880);
        assert_eq!(learn_after(&[(7, 100)], 8, 0), 100);
        assert_eq!(learn_after(&[(8, 900), (8, 200)], 9, 0), 900);
        assert_eq!(learn_after(&[], 9, SILENCE_MS), 200);
    }

    #[test]
    fn a_deadline_counts_from_a_right_clock_although_another_is_wrong_and_a_link_is_slow() {
        const HOUR: u64 = 3_600_000;
        const RIGHT: u64 = 100 * HOUR;
        let delayed = RIGHT - 1000;
        for wrong in [RIGHT - HOUR, RIGHT + HOUR] {
            for (own, heard) in [
                (RIGHT, vec![delayed, wrong]),
                (wrong, vec![delayed, RIGHT]),
                (RIGHT, vec![delayed, delayed, wrong, wrong]),
            ] {
                let (mut clocks, now) = (Clocks::default(), Now { monotonic_ms: 0, wall_ms: own });
                (1..).zip(&heard).for_each(|(peer, &ms)| clocks.hear(ReplicaIndex(peer), ms, now));
                assert_eq!(clocks.read(heard.len() + 1, 0, now).now_ms, RIGHT, "{own} {heard:?}");
            }
        }
    }
}
