//! When to give up on a client: it does not authenticate, does not read, or hoards buffers.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;
use std::time::{Duration, Instant};

use crate::redis::session::Session;
use crate::runtime::reactor::Alarm;

/// For the TLS handshake, and again for AUTH.
pub const AUTH_DEADLINE: Duration = Duration::from_secs(10);
/// For a client whose commands are held back because it does not read.
const STALL_DEADLINE: Duration = Duration::from_secs(30);
/// For a client with large buffers, once all clients together are over their budget.
const HOARD_DEADLINE: Duration = Duration::from_secs(1);
/// Less than this is not counted, so that ordinary clients never touch the shared total.
pub const ORDINARY_BYTES: usize = 256 << 10;

pub struct Patience<'a> {
    /// The bytes in all clients' large buffers, and the budget for them.
    total: &'a AtomicUsize,
    budget: usize,
    charged: usize,
    /// Since when the client has been in a state that must not last.
    since: Option<Instant>,
    alarm: Alarm,
}

impl<'a> Patience<'a> {
    pub fn new(total: &'a AtomicUsize, budget: usize) -> Self {
        Self { total, budget, charged: 0, since: None, alarm: Alarm::default() }
    }

    /// Call it after each turn, saying whether replies were written. An error is the reason to
    /// drop the client.
    pub fn check(
        &mut self,
        cx: &Context<'_>,
        session: &Session,
        read_ahead: usize,
        wrote: bool,
    ) -> Result<(), &'static str> {
        let held = session.buffered_bytes() + read_ahead;
        let held = Some(held).filter(|&it| it > ORDINARY_BYTES).unwrap_or(0);
        let grew = held > self.charged;
        self.charge(held);
        let authenticated = session.is_authenticated();
        if authenticated && (wrote || grew || held == 0) {
            self.since = None;
        }
        if authenticated && held == 0 {
            return Ok(());
        }
        let (now, total) = (Instant::now(), self.total.load(Relaxed));
        let waited = now - *self.since.get_or_insert(now);
        self.alarm.set(cx, now, now + HOARD_DEADLINE / 2);
        if !authenticated && waited >= AUTH_DEADLINE {
            Err("it did not authenticate in time")
        } else if session.is_backed_up() && waited >= STALL_DEADLINE {
            Err("it does not read its replies")
        } else if held > 0 && total > self.budget && waited >= HOARD_DEADLINE
            || grew && total / 2 > self.budget
        {
            Err("clients' buffers exceed max_client_buffers")
        } else {
            Ok(())
        }
    }

    fn charge(&mut self, bytes: usize) {
        if bytes != self.charged {
            self.total.fetch_add(bytes.wrapping_sub(self.charged), Relaxed);
            self.charged = bytes;
        }
    }
}

impl Drop for Patience<'_> {
    fn drop(&mut self) {
        self.charge(0);
    }
}
