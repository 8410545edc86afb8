//! An executor's tasks, and how any thread wakes them.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::task::{Context, Wake, Waker};

use crossbeam_queue::SegQueue;
use rustix::event::{EventfdFlags, eventfd};
use slab::Slab;

/// When in a turn a task runs.
#[derive(Clone, Copy)]
pub enum Stage {
    /// At the start, and again at the end if a batching task has woken it.
    Feeding,
    /// Once, when it has all that the turn has for it.
    Batching,
}

#[derive(Clone, Copy)]
struct TaskId(usize);

type Work = Pin<Box<dyn Future<Output = ()>>>;

thread_local! {
    static SPAWNED: RefCell<Vec<(Stage, Work)>> = const { RefCell::new(Vec::new()) };
    /// By stage. A task is there once at most.
    static READY: [RefCell<VecDeque<TaskId>>; 2] = const { [const { RefCell::new(VecDeque::new()) }; 2] };
    static OWN_BELL: Cell<*const Bell> = const { Cell::new(std::ptr::null()) };
}

pub fn spawn(stage: Stage, work: impl Future<Output = ()> + 'static) {
    SPAWNED.with_borrow_mut(|spawned| spawned.push((stage, Box::pin(work))));
}

fn make_ready(stage: Stage, id: TaskId) {
    READY.with(|ready| ready[stage as usize].borrow_mut().push_back(id));
}

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

/// Tells an executor that it has work. It costs no system call unless the executor sleeps.
pub struct Bell {
    state: AtomicU8,
    /// Both drivers see each write as an edge, so the count is never read.
    pub eventfd: Arc<File>,
    /// By other threads. A task is there once at most.
    woken: SegQueue<(Stage, TaskId)>,
}

impl Bell {
    pub fn new() -> io::Result<Arc<Self>> {
        let eventfd = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?.into());
        Ok(Arc::new(Self { state: AtomicU8::new(AWAKE), eventfd, woken: SegQueue::new() }))
    }
}

pub fn ring(mut eventfd: &File) {
    let _ = eventfd.write(&1u64.to_ne_bytes());
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(RUNG, Ordering::SeqCst) == ASLEEP {
            ring(&self.eventfd);
        }
    }
}

struct Signal {
    id: TaskId,
    stage: Stage,
    is_ready: AtomicBool,
    bell: Arc<Bell>,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.is_ready.swap(true, Ordering::AcqRel) {
            return;
        }
        if OWN_BELL.get() == Arc::as_ptr(&self.bell) {
            return make_ready(self.stage, self.id);
        }
        self.bell.woken.push((self.stage, self.id));
        self.bell.wake_by_ref();
    }
}

struct Task {
    work: Work,
    signal: Arc<Signal>,
    waker: Waker,
}

pub struct Tasks {
    tasks: Slab<Task>,
    bell: Arc<Bell>,
}

impl Tasks {
    pub fn new(bell: Arc<Bell>) -> Self {
        OWN_BELL.set(Arc::as_ptr(&bell));
        Self { tasks: Slab::new(), bell }
    }

    /// Gives each task that is ready its part of one turn.
    pub fn run(&mut self) {
        self.bell.state.swap(AWAKE, Ordering::SeqCst);
        while let Some((stage, id)) = self.bell.woken.pop() {
            make_ready(stage, id);
        }
        for (stage, work) in SPAWNED.take() {
            let (id, bell) = (TaskId(self.tasks.vacant_key()), Arc::clone(&self.bell));
            let signal = Arc::new(Signal { id, stage, is_ready: AtomicBool::new(true), bell });
            self.tasks.insert(Task { work, waker: Arc::clone(&signal).into(), signal });
            make_ready(stage, id);
        }
        for stage in [Stage::Feeding, Stage::Batching, Stage::Feeding] {
            let count = READY.with(|ready| ready[stage as usize].borrow().len());
            let next = |_| READY.with(|ready| ready[stage as usize].borrow_mut().pop_front());
            (0..count).filter_map(next).for_each(|id| self.poll(id));
        }
    }

    fn poll(&mut self, id: TaskId) {
        let Some(task) = self.tasks.get_mut(id.0) else { return };
        task.signal.is_ready.swap(false, Ordering::AcqRel);
        if task.work.as_mut().poll(&mut Context::from_waker(&task.waker)).is_ready() {
            task.signal.is_ready.store(true, Ordering::Relaxed);
            self.tasks.remove(id.0);
        }
    }

    /// Whether no task has been woken from this thread.
    pub fn is_idle(&self) -> bool {
        READY.with(|ready| ready.iter().all(|stage| stage.borrow().is_empty()))
            && SPAWNED.with_borrow(Vec::is_empty)
    }

    /// Whether nothing can run. If so, the next wake-up from another thread writes to the eventfd.
    pub fn try_sleep(&self) -> bool {
        self.is_idle()
            && (self.bell.state)
                .compare_exchange(AWAKE, ASLEEP, Ordering::SeqCst, Ordering::SeqCst)
                .is_ok()
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        self.tasks.clear();
        drop(SPAWNED.take());
        OWN_BELL.set(std::ptr::null());
        READY.with(|ready| ready.iter().for_each(|stage| stage.borrow_mut().clear()));
    }
}
