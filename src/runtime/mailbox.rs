//! A lock-free queue into one task, from any thread, with one wake-up for a whole batch.

use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::task::Waker;

use atomic_waker::AtomicWaker;
use crossbeam_queue::SegQueue;

/// Its senders bound it: a connection has at most one job per shard under way, and connections and
/// handshakes are counted before they are sent here. A full queue could deadlock two executors.
pub struct Mailbox<T> {
    queue: SegQueue<T>,
    waker: AtomicWaker,
    closed: AtomicBool,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self { queue: SegQueue::new(), waker: AtomicWaker::new(), closed: AtomicBool::new(false) }
    }
}

impl<T> Mailbox<T> {
    /// Drops the mail if the mailbox is closed.
    pub fn send(&self, mail: T) {
        self.send_or(mail, drop);
    }

    /// If the mailbox is closed, `leftover` gets this mail, or that of another sender, or both.
    #[inline]
    pub fn send_or(&self, mail: T, leftover: impl FnMut(T)) {
        self.queue.push(mail);
        self.wake();
        fence(Ordering::SeqCst);
        if self.closed.load(Ordering::SeqCst) {
            self.close(leftover);
        }
    }

    /// Does nothing if the receiver has been woken since it last listened.
    pub fn wake(&self) {
        self.waker.wake();
    }

    /// The waker is called when more comes.
    #[inline]
    pub fn listen(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    /// What is there now.
    #[inline]
    pub fn drain(&self) -> impl Iterator<Item = T> {
        (0..self.queue.len()).map_while(|_| self.queue.pop())
    }

    pub fn take(&self, waker: &Waker) -> impl Iterator<Item = T> {
        self.listen(waker);
        self.drain()
    }

    pub fn close(&self, leftover: impl FnMut(T)) {
        self.closed.store(true, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        drop(self.waker.take());
        std::iter::from_fn(|| self.queue.pop()).for_each(leftover);
    }
}
