//! The handle on a running replica.

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Instant;

use super::mail::{Outcome, ReplyTo, Requester, Submission};
use super::mailbox::Mailbox;
use super::net::Acceptor;
use super::service::Service;
use super::shared::Shared;
use super::stats::Stats;
use super::threads;
use crate::base::lock;
use crate::config::Config;
use crate::lattice::{ShardId, slot_of};
use crate::replica::Request;
use crate::storage::DataDir;

/// A running replica. Dropping it stops it.
pub struct Server<S: Service> {
    pub shared: Arc<Shared<S>>,
    pub(super) threads: Mutex<(Option<Acceptor>, Vec<JoinHandle<()>>)>,
}

impl<S: Service> Server<S> {
    /// Takes the password, the certificates and the peers' addresses from `config`, or nothing.
    pub fn reload(&self, config: &Config) -> anyhow::Result<()> {
        self.shared.access.reload(self.config(), config)
    }

    /// Takes only the peers' addresses from `config`.
    pub fn move_peers(&self, config: &Config) {
        self.shared.access.move_peers(config);
    }

    /// Whether, since the last call, a caller's certificate has not fitted its replica's address.
    pub fn take_suspicion_of_move(&self) -> bool {
        self.shared.access.take_suspicion()
    }

    /// Runs an operation from any thread. `done` is called on the shard's executor, or dropped if
    /// the replica stops first. The caller must bound how many it has under way.
    pub fn submit(
        &self,
        key: &[u8],
        request: Request<S::Machine>,
        done: impl FnOnce(Request<S::Machine>, Outcome<S::Machine>) + Send + 'static,
    ) {
        let (key_slot, layout) = (slot_of(key), &self.shared.station.get().layout);
        let reply_to =
            ReplyTo::Library(Requester { key_slot, has_progressed: false, done: Box::new(done) });
        let submission = Submission { request, reply_to, arrived: Instant::now() };
        self.shared.post(layout, ShardId::of_slot(key_slot, layout.shards()), submission);
    }

    pub fn is_stopping(&self) -> bool {
        self.shared.is_stopping()
    }

    pub fn config(&self) -> &Config {
        &self.shared.config
    }

    pub fn stats(&self) -> &Arc<Stats> {
        &self.shared.stats
    }

    /// Why the replica stopped by itself, if it did.
    pub fn failure(&self) -> Option<anyhow::Error> {
        self.shared.failure()
    }

    /// Has the clients' tasks answer what they hold, and take no more.
    pub fn start_draining(&self) {
        self.shared.stats.start_draining();
        self.shared.executors.iter().for_each(Mailbox::wake);
    }

    /// Stops the shards, and returns once their threads have ended.
    pub fn stop(&self) {
        self.shared.stop();
        // A waker or an update may own the last handle, and a thread cannot wait for itself.
        if threads::is_this_thread() {
            return;
        }
        let mut threads = lock(&self.threads);
        threads.0 = None;
        for thread in threads.1.drain(..) {
            // A panic on one of them has already aborted the process.
            let _ = thread.join();
        }
        self.shared.station.get().layout.mailboxes.iter().for_each(|it| it.close(drop));
        self.shared.data_dir.iter().for_each(DataDir::unlock);
    }
}

impl<S: Service> Drop for Server<S> {
    fn drop(&mut self) {
        self.stop();
    }
}
