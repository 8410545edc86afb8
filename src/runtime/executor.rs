//! What the tasks of one executor share: the way between its clients and any shard.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::mail::{Done, ExecutorMail, Inbox, Local, Port, Slot, SlotInbox, Submission};
use super::service::Service;
use super::shared::Shared;
use super::station::Layout;
use crate::lattice::{MAX_SHARDS, ShardId};
use crate::membership::Folder;

type OwnPort<S> = Option<Rc<Port<<S as Service>::Machine>>>;

pub struct Executor<S: Service> {
    pub shared: Arc<Shared<S>>,
    pub index: usize,
    /// By shard, for those of this executor.
    ports: RefCell<Vec<OwnPort<S>>>,
    slots: RefCell<Vec<SlotInbox<S::Machine>>>,
    free_slots: RefCell<Vec<Slot>>,
}

impl<S: Service> Executor<S> {
    pub(super) fn new(shared: &Arc<Shared<S>>, index: usize) -> Rc<Self> {
        Rc::new(Self {
            shared: Arc::clone(shared),
            index,
            ports: RefCell::new(vec![None; MAX_SHARDS.into()]),
            slots: RefCell::default(),
            free_slots: RefCell::default(),
        })
    }

    pub(super) fn open_port(&self, folder: Folder, shard: ShardId) -> Rc<Port<S::Machine>> {
        let port = Rc::new(Port { folder, inbox: Inbox::default() });
        Rc::clone(self.ports.borrow_mut()[shard.get()].insert(port))
    }

    pub(super) fn close_port(&self, folder: Folder, shard: ShardId) {
        self.ports.borrow_mut()[shard.get()].take_if(|it| it.folder == folder);
    }

    pub(super) fn port(&self, folder: Folder, shard: ShardId) -> OwnPort<S> {
        self.ports.borrow().get(shard.get())?.clone().filter(|it| it.folder == folder)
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
    pub fn submit(&self, layout: &Layout<S>, shard: ShardId, submission: Submission<S::Machine>) {
        match &self.ports.borrow()[shard.get()] {
            Some(port) if port.folder == layout.folder => {
                port.inbox.send(Local::Submit(submission))
            }
            _ => self.shared.post(layout, shard, submission),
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
