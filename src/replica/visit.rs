//! Whether a guest has caught up.
//!
//! It asks a question, and times how long the ballot that carries the answer takes to be applied.
//! Each such round has less to make up for than the last.

use super::barrier::BarrierId;
use super::log::Ticket;

const QUICK_ROUND_MS: u64 = 100;
/// By then it is the link that takes the time.
const MOST_ROUNDS: u32 = 10;

#[derive(Default)]
pub struct Visit {
    pub question: BarrierId,
    asked_ms: u64,
    rounds: u32,
    pub is_in_step: bool,
    /// The write that stores its copy.
    pub stored_at: Ticket,
}

impl Visit {
    pub fn on_behind(&mut self) {
        (self.rounds, self.is_in_step) = (0, false);
    }

    /// Says whether there is a new question.
    pub fn on_applied(&mut self, answer: BarrierId, now_ms: u64) -> bool {
        if self.is_in_step || self.rounds > 0 && answer != self.question {
            return false;
        }
        let was_quick = self.rounds > 0 && now_ms <= self.asked_ms + QUICK_ROUND_MS;
        self.rounds += 1;
        self.is_in_step = was_quick || self.rounds > MOST_ROUNDS;
        (self.question, self.asked_ms) = (BarrierId(answer.0.wrapping_add(1)), now_ms);
        !self.is_in_step
    }
}
