//! The messages that wait for one subscriber.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::task::Waker;

use atomic_waker::AtomicWaker;

use crate::base::lock;
use crate::redis::resp::Replies;

/// A message's strings, encoded once for all its subscribers.
#[derive(Clone)]
pub struct Frame {
    pub strings: usize,
    /// Its kind and any pattern, and then what all patterns share: the channel and the text.
    pub parts: [Arc<[u8]>; 2],
}

impl Frame {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.parts.iter().map(|it| it.len()).sum::<usize>()
    }
}

pub struct Inbox {
    max_bytes: usize,
    queue: Mutex<Queue>,
    waker: AtomicWaker,
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<Frame>,
    bytes: usize,
    loss: Option<&'static str>,
}

impl Inbox {
    pub fn new(max_bytes: usize) -> Arc<Self> {
        Arc::new(Self { max_bytes, queue: Mutex::default(), waker: AtomicWaker::new() })
    }

    pub(super) fn push(&self, frame: &Frame) {
        let mut queue = lock(&self.queue);
        if queue.bytes > self.max_bytes {
            drop(queue);
            return self.lose("its unread messages exceed max_subscriber_buffer");
        } else if queue.loss.is_none() {
            queue.bytes += frame.bytes();
            queue.frames.push_back(frame.clone());
        }
        drop(queue);
        self.waker.wake();
    }

    /// It would miss a message, so it gets no more and must be disconnected.
    pub(super) fn lose(&self, why: &'static str) {
        *lock(&self.queue) = Queue { loss: Some(why), ..Queue::default() };
        self.waker.wake();
    }

    pub fn loss(&self) -> Option<&'static str> {
        lock(&self.queue).loss
    }

    pub fn bytes(&self) -> usize {
        lock(&self.queue).bytes
    }

    pub fn wake_with(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    /// Appends messages until `reply.out` is `enough` long, and says whether any are left.
    pub fn take(&self, reply: &mut Replies<'_>, enough: usize) -> bool {
        let mut queue = lock(&self.queue);
        while reply.out.len() < enough
            && let Some(frame) = queue.frames.pop_front()
        {
            queue.bytes -= frame.bytes();
            reply.push(frame.strings);
            frame.parts.iter().for_each(|it| reply.out.extend_from_slice(it));
        }
        if queue.frames.is_empty() {
            queue.frames.shrink_to(64);
        }
        !queue.frames.is_empty()
    }
}
