//! A session that waits for what other clients do: an element, or a message.

use std::task::Waker;
use std::time::Duration;

use super::Session;
use super::blocking::Blocked;
use super::round::Outstanding;
use crate::redis::resp::Replies;

/// A subscriber's messages become output only while there is less than this.
const MESSAGE_BYTES: usize = 256 << 10;

impl Session {
    /// Only between rounds. What the client has no room for stays in its inbox, which has a limit.
    pub(super) fn take_messages(&mut self) {
        let Some(subscriptions) = &self.client.subscriptions else { return };
        if self.client.closing {
            (self.fault, self.client.subscriptions) = (self.fault(), None);
            return;
        }
        let (protocol, (out, before)) = (self.client.preferences.protocol, self.output.end());
        subscriptions
            .inbox
            .take(&mut Replies { out, protocol }, MESSAGE_BYTES.saturating_sub(before));
    }

    pub(super) fn blocked(&self) -> Option<&Blocked> {
        if let Some(Outstanding::Pop(blocked)) = &self.round.outstanding {
            Some(blocked)
        } else {
            None
        }
    }

    /// A client that does not read must not hold up the line that it is in.
    #[inline]
    pub(super) fn step_aside_if_backed_up(&self) {
        if let Some(wait) = self.blocked().and_then(|it| it.wait.as_ref())
            && self.is_backed_up()
        {
            wait.step_aside();
        }
    }

    /// Whether a command has found nothing, and waits.
    #[inline]
    pub fn is_blocked(&self) -> bool {
        self.blocked().is_some_and(|it| it.is_waiting)
    }

    /// Has the waker called when a message comes, or what a blocked command waits for. Returns the
    /// uptime at which `advance` is due even so. Call it after `advance`.
    #[inline]
    pub fn wake_with(&self, waker: &Waker) -> Option<Duration> {
        if let Some(subscriptions) = &self.client.subscriptions {
            subscriptions.inbox.wake_with(waker);
            let has_room = self.round.is_over() && self.output.bytes() < MESSAGE_BYTES;
            if has_room && subscriptions.inbox.bytes() > 0 {
                waker.wake_by_ref();
            }
        }
        let blocked = self.blocked().filter(|_| self.round.is_over())?;
        blocked.wait.as_ref()?.wake_with(waker);
        blocked.deadline
    }

    /// Whether messages wait for the client to read those before.
    pub fn has_messages(&self) -> bool {
        self.client.subscriptions.as_ref().is_some_and(|it| it.inbox.bytes() > 0)
    }

    /// For when no reply can be given any more. A command that is blocked gets none.
    pub fn stop_waiting(&mut self) {
        if self.blocked().is_some_and(|it| it.wait.is_some()) {
            (self.round.outstanding, self.client.closing) = (None, true);
        }
    }

    /// Why the connection must be closed at once, if it must.
    #[inline]
    pub fn fault(&self) -> Option<&'static str> {
        let loss = || self.client.subscriptions.as_ref()?.inbox.loss();
        self.fault.or_else(loss)
    }
}
