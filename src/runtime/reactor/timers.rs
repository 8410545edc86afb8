//! Being woken later. The earliest timer is how long the driver may wait.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

type Key = (Instant, u64);

#[derive(Default)]
struct Timers {
    waiting: BTreeMap<Key, Waker>,
    ever_set: u64,
}

thread_local!(static TIMERS: RefCell<Timers> = RefCell::default());

pub(super) fn earliest() -> Option<Instant> {
    TIMERS.with_borrow(|timers| timers.waiting.keys().next().map(|key| key.0))
}

pub(super) fn fire(now: Instant) {
    TIMERS.with_borrow_mut(|timers| {
        while let Some(timer) = timers.waiting.first_entry().filter(|timer| timer.key().0 <= now) {
            timer.remove().wake();
        }
    });
}

/// A timer that is cheap to set on every turn of a loop, because it moves only to come sooner.
#[derive(Default)]
pub struct Alarm(Option<Key>);

impl Alarm {
    /// Wakes the task at `due` or earlier.
    pub fn set(&mut self, cx: &Context<'_>, now: Instant, due: Instant) {
        if self.0.is_none_or(|(at, _)| at <= now || due < at) {
            *self = TIMERS.with_borrow_mut(|timers| {
                timers.ever_set += 1;
                timers.waiting.insert((due, timers.ever_set), cx.waker().clone());
                Self(Some((due, timers.ever_set)))
            });
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if let Some(key) = self.0 {
            TIMERS.with_borrow_mut(|timers| timers.waiting.remove(&key));
        }
    }
}

pub async fn sleep(length: Duration) {
    let (due, mut alarm) = (Instant::now() + length, Alarm::default());
    std::future::poll_fn(|cx| {
        let now = Instant::now();
        if now >= due {
            return Poll::Ready(());
        }
        alarm.set(cx, now, due);
        Poll::Pending
    })
    .await;
}

/// Gives up on `work` after `limit`.
pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let expired = async {
        sleep(limit).await;
        Err(io::Error::from(io::ErrorKind::TimedOut).into())
    };
    futures_lite::future::or(work, expired).await
}
