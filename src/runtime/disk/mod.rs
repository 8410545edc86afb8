//! A shard's directory on a real file system.
//!
//! Log and manifest writes go through the executor's own driver. Everything else can take long,
//! and is left to its workers.

mod read_back;
mod uncached;

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::os::fd::{FromRawFd, IntoRawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::future::Either;
use glommio::io::BufferedFile;
use rustix::fs::{AtFlags, OFlags, StatxFlags};

use super::reactor::{Alarm, Writing};
use super::worker::Worker;
use crate::config::IoDriver;
use crate::lattice::ShardId;
use crate::membership::Folder;
use crate::replica::{Replica, StateMachine};
use crate::storage::{
    self, Allowance, DataDir, Disk, Found, Journal, MIN_LOG_BYTES, SECTOR, Sectors, Space, Usage,
    create_durably,
};
use uncached::Uncached;

pub const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// How long a start or a stop waits for room on a full disk.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Workers {
    /// Replies wait for a new log, so it must not queue behind a snapshot.
    opening: Worker,
    bulk: Worker,
}

impl Workers {
    pub fn start(driver: IoDriver) -> io::Result<Rc<Self>> {
        let opening = Worker::start("open", IoDriver::Epoll)?;
        Ok(Rc::new(Self { opening, bulk: Worker::start("snapshot", driver)? }))
    }
}

pub struct ShardDir {
    path: PathBuf,
    workers: Rc<Workers>,
    allowance: Arc<Allowance>,
    claimed: Cell<u64>,
    reads_back: bool,
}

/// With `O_DSYNC`, a write and its sync are one operation.
fn open(path: &Path, create: bool, usage: Usage) -> io::Result<Arc<File>> {
    let mut options = File::options();
    options.read(true).write(true).create(create).truncate(create);
    options.mode(0o600).custom_flags(libc::O_DSYNC);
    let file = options.open(path)?;
    if usage == Usage::Commits && takes_direct_sectors(&file) {
        // Past the page cache a sync takes about half the work. It is as safe without.
        let _ = rustix::fs::fcntl_setfl(&file, OFlags::DIRECT);
    }
    Ok(Arc::new(file))
}

fn takes_direct_sectors(file: &File) -> bool {
    rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).is_ok_and(|it| {
        let fits = |alignment| (1..=SECTOR as u32).contains(&alignment);
        fits(it.stx_dio_offset_align) && fits(it.stx_dio_mem_align)
    })
}

async fn write_through_glommio(file: &File, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
    // SAFETY: the duplicate is open, and `into_raw_fd` hands over its ownership.
    let file = unsafe { BufferedFile::from_raw_fd(file.try_clone()?.into_raw_fd()) };
    let write = async {
        while !bytes.is_empty() {
            match file.write_at(bytes.to_vec(), offset).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => (offset, bytes) = (offset + count as u64, &bytes[count..]),
            }
        }
        Ok(())
    };
    let written = write.await;
    file.close().await?;
    written
}

/// Freeing a large file at once holds up every sync on its file system.
fn remove_gently(path: &Path) -> io::Result<()> {
    const STEP: u64 = 4 << 20;
    let file = File::options().write(true).open(path)?;
    fs::remove_file(path)?;
    let metadata = file.metadata()?;
    // Someone who made a hard link to it wants it whole.
    if metadata.nlink() == 0 {
        for step in (1..metadata.len() / STEP).rev() {
            file.set_len(step * STEP)?;
            file.sync_data()?;
        }
    }
    Ok(())
}

pub fn remove_tree(path: &Path) -> io::Result<()> {
    if !path.symlink_metadata()?.is_dir() {
        return if path.is_symlink() { fs::remove_file(path) } else { remove_gently(path) };
    }
    fs::read_dir(path)?.try_for_each(|entry| remove_tree(&entry?.path()))?;
    fs::remove_dir(path)
}

impl Drop for ShardDir {
    fn drop(&mut self) {
        self.claim(0);
    }
}

impl Disk for ShardDir {
    type File = Arc<File>;
    type Commit = Either<Writing, Pin<Box<dyn Future<Output = (Sectors, io::Result<()>)>>>>;

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn forget_cache(&self, name: &str) -> io::Result<()> {
        uncached::forget_cache(&self.path.join(name))
    }

    fn read(&self, name: &str) -> io::Result<impl io::Read> {
        Uncached::open(&self.path.join(name))
    }

    fn set_aside(&self) -> io::Result<String> {
        let mut names = (1..).map(|number| self.path.with_extension(format!("damaged-{number}")));
        let aside = names.find(|path| !path.exists()).unwrap_or_default();
        fs::rename(&self.path, &aside)?;
        create_durably(&self.path)?;
        Ok(aside.display().to_string())
    }

    fn claim(&self, bytes: u64) -> Space {
        self.allowance.change_claim(self.claimed.replace(bytes), bytes);
        self.allowance.space()
    }

    fn on_full(&self) {
        self.allowance.give_up_reserve();
    }

    async fn create(&self, name: &str, usage: Usage) -> io::Result<Arc<File>> {
        let (directory, path) = (self.path.clone(), self.path.join(name));
        let create = move || {
            let file = open(&path, true, usage)?;
            File::open(directory)?.sync_all().map(|()| file)
        };
        self.workers.opening.run(move |_| create()).await
    }

    async fn reopen(&self, name: &str, length: u64) -> io::Result<Arc<File>> {
        let path = self.path.join(name);
        let reopen = move || {
            let file = open(&path, false, Usage::Commits)?;
            file.set_len(length)?;
            file.sync_data().map(|()| file)
        };
        self.workers.opening.run(move |_| reopen()).await
    }

    fn commit(&self, file: &Arc<File>, offset: u64, sectors: Sectors) -> Self::Commit {
        self.allowance.spend(sectors.len());
        let file = Arc::clone(file);
        if !self.reads_back {
            return Either::Left(Writing::start(file, offset, sectors));
        }
        let workers = Rc::clone(&self.workers);
        Either::Right(Box::pin(async move {
            let written = workers.opening.run(move |_| {
                let outcome = read_back::write(&file, offset, &sectors);
                Ok((sectors, outcome))
            });
            written.await.unwrap_or_else(|error| (Sectors::new(), Err(error)))
        }))
    }

    async fn write(&self, file: &Arc<File>, offset: u64, bytes: Vec<u8>) -> io::Result<()> {
        self.allowance.spend(bytes.len());
        let (file, reads_back) = (Arc::clone(file), self.reads_back);
        let written = self.workers.bulk.run(move |glommio| match glommio {
            _ if reads_back => read_back::write(&file, offset, &bytes),
            Some(glommio) => glommio.run(write_through_glommio(&file, offset, &bytes)),
            None => file.write_all_at(&bytes, offset),
        });
        written.await
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        let (path, allowance) = (self.path.join(name), Arc::clone(&self.allowance));
        let remove = move || remove_gently(&path).inspect(|()| allowance.measure());
        match self.workers.bulk.run(move |_| remove()).await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}

/// Opens a shard, and returns once its files exist and name this run.
pub async fn open_shard<M: StateMachine, T>(
    dir: &DataDir,
    (folder, shard): (Folder, ShardId),
    is_expected: bool,
    workers: &Rc<Workers>,
    blank: impl FnMut() -> Replica<M, T>,
) -> anyhow::Result<(Replica<M, T>, Journal<ShardDir>)> {
    let open = async {
        let path = dir.shard_path(folder, shard);
        let disk = Rc::new(ShardDir {
            path: workers.opening.run(|_| create_durably(&path).map(|()| path)).await?,
            workers: Rc::clone(workers),
            allowance: Arc::clone(dir.allowance()),
            claimed: Cell::new(0),
            reads_back: read_back::is_needed(dir.path()),
        });
        let owner = dir.identity().owner(folder, shard);
        let (mut replica, mut journal, found) =
            storage::open(disk, owner, MIN_LOG_BYTES, is_expected, blank).await?;
        if let Found::Damage { cause, moved_to } = found {
            tracing::error!(
                shard = shard.0,
                moved_to,
                "{cause}; the shard will be repaired from its peers"
            );
        }
        settle(&mut replica, &mut journal).await?;
        anyhow::Ok((replica, journal))
    };
    open.await.with_context(|| {
        format!("cannot open shard {} in the data directory {}", shard.0, dir.path().display())
    })
}

pub async fn settle<M: StateMachine, T>(
    replica: &mut Replica<M, T>,
    journal: &mut Journal<ShardDir>,
) -> io::Result<()> {
    let (mut alarm, mut next_review, mut full_since) = (Alarm::default(), Instant::now(), None);
    std::future::poll_fn(|cx| {
        let now = Instant::now();
        if now >= next_review {
            if journal.is_out_of_space() && now - *full_since.get_or_insert(now) > PATIENCE {
                let advice = "the disk is full, and the reserve is used up; free some space";
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::StorageFull, advice)));
            }
            next_review = now + REVIEW_INTERVAL;
            journal.retry();
        }
        while journal.poll(cx, replica)? {
            journal.mark_progress();
        }
        alarm.set(cx, now, next_review);
        if journal.is_settled() { Poll::Ready(Ok(())) } else { Poll::Pending }
    })
    .await
}
