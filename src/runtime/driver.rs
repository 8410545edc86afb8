//! Choosing between io_uring and epoll.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, anyhow};

use super::host;
use super::reactor::EventLoop;
use crate::config::IoDriver;

/// Fails, saying what to change, unless this host can run that many executors on io_uring.
pub fn try_io_uring(executors: usize) -> anyhow::Result<()> {
    host::require_io_uring()?;
    host::require_memlock(executors)
}

/// The driver that one replica uses.
pub struct Chosen {
    /// What the config demands, if anything.
    demanded: Option<IoDriver>,
    has_fallen_back: AtomicBool,
}

impl Chosen {
    pub fn for_host(demanded: Option<IoDriver>, executors: usize) -> anyhow::Result<Self> {
        let chosen = Self { demanded, has_fallen_back: AtomicBool::new(false) };
        if chosen.driver() == IoDriver::IoUring {
            try_io_uring(executors).or_else(|cause| chosen.fall_back(cause))?;
        }
        Ok(chosen)
    }

    /// Epoll, if any executor uses it.
    pub fn driver(&self) -> IoDriver {
        let found =
            if self.has_fallen_back.load(Relaxed) { IoDriver::Epoll } else { IoDriver::IoUring };
        self.demanded.unwrap_or(found)
    }

    /// Whether so many executors could run, on what the config demands.
    pub fn affords(&self, executors: usize) -> bool {
        self.demanded != Some(IoDriver::IoUring) || host::require_memlock(executors).is_ok()
    }

    fn fall_back(&self, cause: anyhow::Error) -> anyhow::Result<()> {
        if self.demanded.is_some() {
            return Err(anyhow!("{cause:#}; or set `io = \"auto\"` to fall back to epoll"));
        }
        if !self.has_fallen_back.swap(true, Relaxed) {
            tracing::warn!("using epoll, which is slower, because {cause:#}");
        }
        Ok(())
    }

    /// An event loop for this thread. A user's processes share the locked memory, so a ring can
    /// be refused here although the limit seemed high enough.
    pub fn event_loop(&self, cpu: Option<usize>) -> anyhow::Result<EventLoop> {
        if self.driver() == IoDriver::IoUring {
            match EventLoop::new(cpu, IoDriver::IoUring) {
                Ok(event_loop) => return Ok(event_loop),
                Err(error) => self.fall_back(anyhow!(
                    "io_uring could not be set up: {error}; `ulimit -l` may be too low"
                ))?,
            }
        }
        EventLoop::new(cpu, IoDriver::Epoll).context("cannot start an executor")
    }
}
