//! The learned time, against which deadlines are judged.
//!
//! A tick expires only the writes that are stamped below it. Those stay expired whatever the clocks
//! do next, and a tick from clocks that were wrong does no harm to anything written later.

use crate::lattice::Stamp;

/// The deadline of what has none.
pub const NEVER: u64 = u64::MAX;
/// Each takes a step back of a majority's clocks that they have not made up for since.
const MAX_TICKS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    pub stamp: Stamp,
    pub time_ms: u64,
}

/// The ticks that no other outdoes, by rising stamp and so by falling time. Usually there is one.
#[derive(Clone, Default)]
pub struct Ticks(Vec<Tick>);

impl Ticks {
    /// Whether it may expire something that the others did not.
    pub fn add(&mut self, stamp: Stamp, time_ms: u64) -> bool {
        let time_ms = time_ms.min(NEVER - 1);
        if self.0.iter().any(|it| it.stamp >= stamp && it.time_ms >= time_ms) {
            return false;
        }
        self.0.retain(|it| it.stamp > stamp || it.time_ms > time_ms);
        self.0.insert(self.0.partition_point(|it| it.stamp < stamp), Tick { stamp, time_ms });
        if self.0.len() > MAX_TICKS {
            // Merged, so that nothing comes back.
            self.0[1].time_ms = self.0[0].time_ms;
            self.0.remove(0);
        }
        true
    }

    #[inline]
    pub fn have_expired(&self, written: Stamp, deadline: u64) -> bool {
        deadline != NEVER && self.0.iter().any(|it| it.stamp > written && it.time_ms >= deadline)
    }

    pub fn all(&self) -> &[Tick] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_order_of_ticks_expires_what_one_of_them_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut ticks: Vec<_> =
                (1..8).map(|at| (Stamp::last_at(at), random.u64(..6))).collect();
            random.shuffle(&mut ticks);
            let mut kept = Ticks::default();
            ticks.iter().for_each(|&(stamp, time_ms)| _ = kept.add(stamp, time_ms));
            assert!(kept.0.is_sorted_by(|a, b| a.stamp < b.stamp && a.time_ms > b.time_ms));
            for (written, deadline) in (0..64).map(|it| (Stamp::last_at(it / 8), it % 8)) {
                let expected = ticks.iter().any(|&(at, time)| at > written && time >= deadline);
                assert_eq!(kept.have_expired(written, deadline), expected);
            }
        }
    }
}
