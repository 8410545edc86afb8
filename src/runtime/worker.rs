//! A thread that does an executor's slow file work, one piece at a time.

use std::io;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};

use futures_channel::oneshot;
use glommio::LocalExecutor;

use super::reactor::glommio_executor;
use crate::config::{IoDriver, MAX_SHARDS};

/// A shard has at most its log and one background step waiting.
const QUEUED: usize = 2 * MAX_SHARDS as usize;

type Chore = Box<dyn FnOnce(Option<&LocalExecutor>) + Send>;

/// Dropping it waits for the work in hand, so that no file changes afterwards.
pub struct Worker(Option<(SyncSender<Chore>, JoinHandle<()>)>);

impl Worker {
    /// With io_uring, its chores are lent a glommio executor, if the host has room for one more.
    pub fn start(name: &str, driver: IoDriver) -> io::Result<Self> {
        let (chores, inbox) = mpsc::sync_channel::<Chore>(QUEUED);
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
            let glommio = (driver == IoDriver::IoUring).then(|| glommio_executor(None).ok());
            let glommio = glommio.flatten();
            inbox.iter().for_each(|chore| chore(glommio.as_ref()));
        })?;
        Ok(Self(Some((chores, thread))))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        chore: impl FnOnce(Option<&LocalExecutor>) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (reply, outcome) = oneshot::channel();
        if let Some((chores, _)) = &self.0 {
            let _ = chores.send(Box::new(move |glommio| drop(reply.send(chore(glommio)))));
        }
        outcome.await.map_err(|_| io::Error::other("a disk thread has stopped"))?
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((chores, thread)) = self.0.take() {
            drop(chores);
            let _ = thread.join();
        }
    }
}
