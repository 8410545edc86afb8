//! The one timeout that stays on a ring from turn to turn.
//!
//! A timeout passed to `io_uring_enter` would have the processor's timer set and cleared at each
//! call. In a virtual machine that costs more than sending a reply.

use std::time::Instant;

use io_uring::types::Timespec;
use io_uring::{opcode, squeue};

#[derive(Default)]
pub struct Timeout {
    /// Present until its completion is seen.
    due: Option<Instant>,
    /// Boxed, because the kernel is given its address.
    length: Box<Timespec>,
}

pub enum Setting {
    Start(squeue::Entry),
    /// If the timeout has just fired this fails, and its completion ends the wait anyway.
    Advance(squeue::Entry),
}

impl Timeout {
    /// What to submit so that a completion comes by `due`. `tag` is the user data of a `Start`.
    pub fn require(&mut self, due: Instant, tag: u64) -> Option<Setting> {
        if self.due.is_some_and(|set| set <= due) {
            return None;
        }
        *self.length = due.saturating_duration_since(Instant::now()).into();
        Some(match self.due.replace(due) {
            None => Setting::Start(opcode::Timeout::new(&*self.length).build()),
            Some(_) => Setting::Advance(opcode::TimeoutUpdate::new(tag, &*self.length).build()),
        })
    }

    pub fn on_ended(&mut self) {
        self.due = None;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn it_is_set_again_only_to_come_sooner_or_once_it_has_ended() {
        let (mut timeout, now) = (Timeout::default(), Instant::now());
        let [soon, late] = [1, 2].map(|it| now + Duration::from_secs(it));
        assert!(matches!(timeout.require(late, 0), Some(Setting::Start(_))));
        assert!(timeout.require(late, 0).is_none());
        assert!(matches!(timeout.require(soon, 0), Some(Setting::Advance(_))));
        assert!(timeout.require(soon, 0).is_none() && timeout.require(late, 0).is_none());
        timeout.on_ended();
        assert!(matches!(timeout.require(late, 0), Some(Setting::Start(_))));
    }
}
