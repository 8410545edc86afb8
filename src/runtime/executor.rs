//! What the tasks of one executor share: the way between its clients and any shard.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::complaints::Complaints;
use super::dialer::Dialer;
use super::mail::{Done, ExecutorMail, Inbox, Local, Slot, SlotInbox, Submission};
use super::{Service, Shared};
use crate::lattice::ShardId;

pub struct Executor<S: Service> {
    pub shared: Arc<Shared<S>>,
    pub index: usize,
    pub(super) dialers: Arc<[Dialer]>,
    /// By shard. Only those of this executor are used.
    pub(super) shards: Vec<Inbox<Local<S::Machine>>>,
    slots: RefCell<Vec<SlotInbox<S::Machine>>>,
    free_slots: RefCell<Vec<Slot>>,
    pub(super) complaints: RefCell<Complaints>,
}

impl<S: Service> Executor<S> {
    pub(super) fn new(shared: &Arc<Shared<S>>, index: usize, dialers: Arc<[Dialer]>) -> Rc<Self> {
        Rc::new(Self {
            shards: shared.shards.iter().map(|_| Inbox::default()).collect(),
            shared: Arc::clone(shared),
            index,
            dialers,
            slots: RefCell::default(),
            free_slots: RefCell::default(),
            complaints: RefCell::default(),
        })
    }

    pub fn open_slot(&self) -> (Slot, SlotInbox<S::Machine>) {
        let mut slots = self.slots.borrow_mut();
        let slot = self.free_slots.borrow_mut().pop().unwrap_or_else(|| {
            slots.push(Rc::default());
            Slot(slots.len() - 1)
        });
        (slot, Rc::clone(&slots[slot.0]))
    }

    /// Only once everything submitted from the slot has come back.
    pub fn close_slot(&self, slot: Slot) {
        self.slots.borrow()[slot.0].forget_waker();
        self.free_slots.borrow_mut().push(slot);
    }

    pub(super) fn wake_clients(&self) {
        self.slots.borrow().iter().for_each(|slot| slot.wake());
    }

    #[inline]
    pub fn submit(&self, shard: ShardId, submission: Submission<S::Machine>) {
        if self.shared.executor_of(shard) == self.index {
            self.shards[shard.get()].send(Local::Submit(submission));
        } else {
            self.shared.shards[shard.get()].send(submission);
        }
    }

    #[inline]
    pub(super) fn complete(&self, executor: usize, slot: Slot, done: Done<S::Machine>) {
        if executor == self.index {
            self.slots.borrow()[slot.0].send(done);
        } else {
            self.shared.executors[executor].send(ExecutorMail::Done(slot, done));
        }
    }
}
