//! The loop inside each executor: run the tasks that can run, then give the driver its turn.
//!
//! On io_uring it is the only task of a glommio executor, and never yields to it. glommio's reactor
//! makes about ten system calls to sleep and wake, so it is left to threads that do cold work.

use std::io;
use std::os::fd::AsRawFd;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};

use super::epoll::Epoll;
use super::operations::{Driver, IO, Io, Operations, with_io};
use super::pacing::Pacing;
use super::ring::Ring;
use super::tasks::{Bell, Tasks};
use super::timers;
use crate::config::IoDriver;
use crate::runtime::host;

const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// An executor for a single task, which has nothing to be preempted for.
pub fn glommio_executor(cpu: Option<usize>) -> io::Result<LocalExecutor> {
    // glommio panics where the kernel refuses it.
    host::require_io_uring().map_err(io::Error::other)?;
    LocalExecutorBuilder::new(cpu.map_or(Placement::Unbound, Placement::Fixed))
        .io_memory(64 << 10)
        .preempt_timer(Duration::from_secs(365 * 24 * 3600))
        .make()
        .map_err(|error| io::Error::other(error.to_string()))
}

/// Made on the thread that will run it.
pub struct EventLoop {
    driver: Box<dyn Driver>,
    bell: Arc<Bell>,
    glommio: Option<LocalExecutor>,
}

impl EventLoop {
    /// Pins this thread to `cpu`.
    pub fn new(cpu: Option<usize>, driver: IoDriver) -> io::Result<Self> {
        let bell = Bell::new()?;
        let (driver, glommio): (Box<dyn Driver>, _) = match driver {
            IoDriver::IoUring => {
                let glommio = glommio_executor(cpu)?;
                (Box::new(Ring::new(bell.eventfd.as_raw_fd())?), Some(glommio))
            }
            IoDriver::Epoll => {
                cpu.map(host::pin_this_thread).transpose()?;
                (Box::new(Epoll::new(Arc::clone(&bell.eventfd))?), None)
            }
        };
        Ok(Self { driver, bell, glommio })
    }

    /// Runs until `main` ends. Tasks left over are dropped.
    pub fn run<T>(self, main: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
        IO.set(Some(Io { driver: self.driver, operations: Operations::default() }));
        let outcome = match &self.glommio {
            Some(executor) => executor.run(async { take_turns(self.bell, main) }),
            None => take_turns(self.bell, main),
        };
        let finished = with_io(|io| io.driver.finish(&mut io.operations));
        let io = IO.take();
        if finished.is_err() {
            // The kernel may still be using its buffers.
            std::mem::forget(io);
        }
        finished?;
        outcome?
    }
}

fn take_turns<T>(bell: Arc<Bell>, main: impl Future<Output = T>) -> io::Result<T> {
    let (waker, mut main) = (Waker::from(Arc::clone(&bell)), pin!(main));
    let mut tasks = Tasks::new(bell);
    let mut now = Instant::now();
    let mut pacing = Pacing::new(now);
    loop {
        tasks.run();
        if let Poll::Ready(outcome) = main.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(outcome);
        }
        let sends = with_io(|io| {
            io.operations.tasks_have_run = true;
            io.operations.to_send.len()
        });
        if pacing.should_yield(now, sends) && tasks.is_idle() {
            with_io(|io| io.driver.turn(&mut io.operations, None))?;
            let before = Instant::now();
            std::thread::yield_now();
            pacing.on_yielded(before.elapsed());
        }
        let until = tasks.try_sleep().then(|| timers::earliest().unwrap_or(now + LONGEST_WAIT));
        let until = until.filter(|&due| due > Instant::now());
        with_io(|io| io.driver.turn(&mut io.operations, until))?;
        now = Instant::now();
        timers::fire(now);
    }
}
