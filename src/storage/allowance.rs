//! How full a data directory's disk is, and the reserve that is kept on it.
//!
//! Asking a file system can block, so a thread does it. Between its looks, shards subtract what
//! they write.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::fs::FallocateFlags;

use super::budget::{Space, margin};

/// A snapshot is taken once a shard's logs outgrow both this and its last snapshot.
pub const MIN_LOG_BYTES: u64 = 32 << 20;
/// A file that is given up when something else fills the disk, so that deletes can be logged.
const RESERVE: &str = "reserve";
const RESERVE_BYTES: u64 = 16 << 20;
const INTERVAL: Duration = Duration::from_millis(200);
/// A disk at its limit goes back and forth, and is not worth a line each time.
const CALM: Duration = Duration::from_secs(10);

/// When the disk was last full, until the log has said that it is no longer.
#[derive(Default)]
struct Fullness(Option<Instant>);

impl Fullness {
    fn report(&mut self, is_full: bool) {
        if is_full && self.0.replace(Instant::now()).is_none() {
            tracing::warn!("the disk is full, so new data is refused; delete keys or add space");
        } else if self.0.take_if(|at| at.elapsed() > CALM).is_some() {
            tracing::info!("the disk has room again");
        }
    }
}

pub struct Allowance {
    directory: PathBuf,
    free: AtomicU64,
    claimed: AtomicU64,
    has_reserve: AtomicBool,
    has_run_out: AtomicBool,
    is_stopping: AtomicBool,
    watcher: Mutex<Option<JoinHandle<()>>>,
}

impl Allowance {
    /// Call [`stop`](Self::stop) when done with it.
    pub fn watch(directory: PathBuf) -> io::Result<Arc<Self>> {
        let allowance = Arc::new(Self {
            directory,
            free: AtomicU64::new(u64::MAX / 2),
            claimed: AtomicU64::new(0),
            has_reserve: AtomicBool::new(false),
            has_run_out: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
            watcher: Mutex::new(None),
        });
        let held = fs::metadata(allowance.directory.join(RESERVE)).map_or(0, |it| it.len());
        allowance.has_reserve.store(held == RESERVE_BYTES, Relaxed);
        allowance.look();
        let watched = Arc::clone(&allowance);
        let watcher = thread::Builder::new().name("space".to_owned()).spawn(move || {
            let mut fullness = Fullness::default();
            while !watched.is_stopping.load(Relaxed) {
                watched.look();
                fullness.report(watched.is_full());
                thread::park_timeout(INTERVAL);
            }
        })?;
        *allowance.watcher() = Some(watcher);
        Ok(allowance)
    }

    fn watcher(&self) -> std::sync::MutexGuard<'_, Option<JoinHandle<()>>> {
        self.watcher.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
        let watcher = self.watcher().take();
        if let Some(watcher) = watcher {
            watcher.thread().unpark();
            let _ = watcher.join();
        }
    }

    fn look(&self) {
        let reserve = self.directory.join(RESERVE);
        if self.has_run_out.swap(false, Relaxed) {
            self.has_reserve.store(false, Relaxed);
            let _ = fs::remove_file(&reserve);
        }
        self.measure();
        if !self.has_reserve.load(Relaxed) && !self.is_full() {
            // Where there is no fallocate, the room is kept only in the accounts.
            let made = File::options().create(true).append(true).open(&reserve).and_then(|file| {
                Ok(rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, RESERVE_BYTES)?)
            });
            self.has_reserve.store(made.is_ok(), Relaxed);
            self.measure();
        }
    }

    /// A file system that gives no size is taken to have room.
    pub fn measure(&self) {
        if let Some(disk) = rustix::fs::statvfs(&self.directory).ok().filter(|it| it.f_blocks > 0) {
            self.free.store(disk.f_bavail.saturating_mul(disk.f_frsize), Relaxed);
        }
    }

    pub fn space(&self) -> Space {
        let owed = if self.has_reserve.load(Relaxed) { 0 } else { RESERVE_BYTES };
        Space { free: self.free.load(Relaxed), claimed: self.claimed.load(Relaxed) + owed }
    }

    /// What new data may still take.
    pub fn room(&self) -> u64 {
        self.space().spare().saturating_sub(margin(MIN_LOG_BYTES))
    }

    pub fn is_full(&self) -> bool {
        self.room() == 0
    }

    pub fn change_claim(&self, from: u64, to: u64) {
        if from != to {
            self.claimed.fetch_add(to.wrapping_sub(from), Relaxed);
        }
    }

    pub fn spend(&self, bytes: usize) {
        let less = |free: u64| Some(free.saturating_sub(bytes as u64));
        let _ = self.free.fetch_update(Relaxed, Relaxed, less);
    }

    /// A write has failed for lack of space.
    pub fn give_up_reserve(&self) {
        self.has_run_out.store(true, Relaxed);
        self.free.store(0, Relaxed);
        self.watcher().iter().for_each(|watcher| watcher.thread().unpark());
    }
}
