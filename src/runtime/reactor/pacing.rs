//! Pacing: a busy executor lets others have its core before it looks for more work.
//!
//! If they are its clients or peers, it comes back to a larger batch, and nobody had to wake it.
//! On a core of its own that changes nothing, and costs one system call.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(10);
/// An executor that sends less than this in a window is not busy.
const BUSY_SENDS: usize = 100;
/// Those who keep the core this many times longer than we do are not waiting for our replies.
const GREEDY_RATIO: u32 = 8;
/// How long the core is then not offered to them again.
const GRUDGE: Duration = Duration::from_secs(1);

pub struct Pacing {
    window_start: Instant,
    sends: usize,
    given: Duration,
    was_busy: bool,
    not_before: Instant,
}

impl Pacing {
    pub fn new(now: Instant) -> Self {
        let given = Duration::ZERO;
        Self { window_start: now, sends: 0, given, was_busy: false, not_before: now }
    }

    /// Counts a turn's sends, and says whether to yield once they are made.
    pub fn should_yield(&mut self, now: Instant, sends: usize) -> bool {
        let elapsed = now - self.window_start;
        if elapsed >= WINDOW {
            if self.given > elapsed.saturating_sub(self.given) * GREEDY_RATIO {
                self.not_before = now + GRUDGE;
            }
            self.was_busy = self.sends >= BUSY_SENDS && elapsed < 2 * WINDOW;
            (self.window_start, self.sends, self.given) = (now, 0, Duration::ZERO);
        }
        self.sends += sends;
        self.was_busy && now >= self.not_before
    }

    pub fn on_yielded(&mut self, length: Duration) {
        self.given += length;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes turns of 100 µs for half a second, and says how many ended in a yield of that length.
    fn yields(sends_per_turn: usize, length: Duration) -> usize {
        let (start, mut count) = (Instant::now(), 0);
        let (mut pacing, mut now) = (Pacing::new(start), start);
        while now < start + GRUDGE / 2 {
            now += Duration::from_micros(100);
            if pacing.should_yield(now, sends_per_turn) {
                pacing.on_yielded(length);
                (now, count) = (now + length, count + 1);
            }
        }
        count
    }

    #[test]
    fn only_a_busy_executor_yields_and_not_for_long_to_a_greedy_neighbour() {
        assert_eq!(yields(0, Duration::ZERO), 0);
        assert!(yields(10, Duration::from_micros(150)) > 1900);
        assert!((1..5).contains(&yields(10, Duration::from_millis(3))));
    }
}
