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
/// A file that is given up when something else fills the disk, so that deletes can be logged. It
/// goes a slice at a time, since whatever filled the disk may take what is freed.
const RESERVE: &str = "reserve";
const RESERVE_BYTES: u64 = 16 << 20;
const SLICE_BYTES: u64 = 1 << 20;
/// The last of it is for restarts, expiry and FLUSHALL. A write that is accepted and can never be
/// synced would hold up every read.
const LAST_BYTES: u64 = 6 << 20;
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
    reserved: AtomicU64,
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
            reserved: AtomicU64::new(0),
            has_run_out: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
            watcher: Mutex::new(None),
        });
        let held = fs::metadata(allowance.directory.join(RESERVE)).map_or(0, |it| it.len());
        allowance.reserved.store(held.min(RESERVE_BYTES), Relaxed);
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

    fn open_reserve(&self) -> io::Result<File> {
        File::options().create(true).append(true).open(self.directory.join(RESERVE))
    }

    /// It blocks, so shards call [`give_up_reserve`](Self::give_up_reserve) instead.
    pub(super) fn free_slice(&self) {
        let left = self.reserved.load(Relaxed).saturating_sub(SLICE_BYTES);
        self.reserved.store(left, Relaxed);
        // Blocks that were freed may not be used again before that is on disk.
        let _ = self.open_reserve().and_then(|it| it.set_len(left).and_then(|()| it.sync_all()));
    }

    fn look(&self) {
        if self.has_run_out.swap(false, Relaxed) {
            self.free_slice();
        }
        self.measure();
        if self.reserved.load(Relaxed) < RESERVE_BYTES && !self.is_full() {
            let made = self.open_reserve().and_then(|file| {
                Ok(rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, RESERVE_BYTES)?)
            });
            // Where there is no fallocate, the room is kept only in the accounts.
            made.into_iter().for_each(|()| self.reserved.store(RESERVE_BYTES, Relaxed));
            self.measure();
        }
    }

    /// A file system that gives no size is taken to have room.
    pub fn measure(&self) {
        if let Some(disk) = rustix::fs::statvfs(&self.directory).ok().filter(|it| it.f_blocks > 0) {
            self.free.store(disk.f_bavail.saturating_mul(disk.f_frsize), Relaxed);
        }
    }

    pub fn free(&self) -> u64 {
        self.free.load(Relaxed)
    }

    /// The reserve counts as free and claimed, so a snapshot that would free the disk may use it.
    pub fn space(&self) -> Space {
        let free = self.free().saturating_add(self.reserved.load(Relaxed));
        Space { free, claimed: self.claimed.load(Relaxed) + RESERVE_BYTES }
    }

    /// Whether even the log of a delete must be refused.
    pub fn is_exhausted(&self) -> bool {
        self.space().free <= LAST_BYTES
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
