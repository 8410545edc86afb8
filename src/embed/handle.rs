//! The way into a running replica, from any thread.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_channel::oneshot;

use super::Pending;
use crate::lattice::ShardId;
use crate::membership::Folder;
use crate::replica::{Failure, Phase, Request, StateMachine};
use crate::runtime::{Server, Service};

const READINESS_POLL: Duration = Duration::from_millis(5);

/// A running replica. It is `Send` and `Sync`, clones are cheap, and dropping the last one
/// [stops](Self::stop) the replica.
///
/// Each shard holds a machine of its own, and an operation's `key` does nothing but pick one. Keys
/// map to shards as in Redis Cluster, so those with the same `{hash tag}` share a shard.
///
/// Operations on one shard are linearizable, whichever replicas they go to. Those that are under
/// way together are concurrent: to order two, wait for the first before starting the second.
pub struct Handle<M: StateMachine> {
    server: Arc<Server<Factory<M>>>,
    free_places: Arc<AtomicUsize>,
}

impl<M: StateMachine> Handle<M> {
    pub(super) fn new(server: Server<Factory<M>>, max_in_flight: usize) -> Self {
        Self { server: Arc::new(server), free_places: Arc::new(AtomicUsize::new(max_in_flight)) }
    }

    /// Starts an update. It succeeds once a majority holds its effects or its command has run, and
    /// then gives `update` back as [`prepare`](StateMachine::prepare) or
    /// [`execute`](StateMachine::execute) left it.
    pub fn update(&self, key: impl AsRef<[u8]>, update: M::Update) -> Pending<M::Update> {
        self.submit(key.as_ref(), Request::Update(update), |request, _| match request {
            Request::Update(update) => update,
            Request::Query(_) => unreachable!("a completion carries its own request"),
        })
    }

    /// Starts a query, which sees every update that had finished, on any replica, before this call.
    pub fn query(&self, key: impl AsRef<[u8]>, query: M::Query) -> Pending<M::Answer> {
        self.submit(key.as_ref(), Request::Query(query), |_, answer| {
            answer.expect("a query that succeeds has an answer")
        })
    }

    fn submit<T: Send + 'static>(
        &self,
        key: &[u8],
        request: Request<M>,
        output: fn(Request<M>, Option<M::Answer>) -> T,
    ) -> Pending<T> {
        let (sender, receiver) = oneshot::channel();
        if self.server.is_stopping() {
            drop(sender);
        } else if let Some(place) = Place::take(&self.free_places) {
            self.server.submit(key, request, move |request, outcome| {
                // First, so that a caller who has seen this finish can start another.
                drop(place);
                drop(sender.send(outcome.map(|answer| output(request, answer))));
            });
        } else {
            drop(sender.send(Err(Failure::Busy)));
        }
        Pending::new(receiver)
    }

    /// Blocks until every shard has its state and hears from a majority. A new cluster gets there
    /// only once all its replicas have started. With a zero `timeout` this just checks.
    ///
    /// # Errors
    ///
    /// [`Failure::Loading`] or [`Failure::Unavailable`] after `timeout`, or [`Failure::Stopped`].
    pub fn wait_until_serving(&self, timeout: Duration) -> Result<(), Failure> {
        let (started, stats) = (Instant::now(), self.server.stats());
        loop {
            if self.server.is_stopping() {
                return Err(Failure::Stopped);
            } else if stats.is_ready() {
                return Ok(());
            } else if started.elapsed() >= timeout {
                let has_state = stats.seating().phase() == Phase::Serving;
                return Err(if has_state { Failure::Unavailable } else { Failure::Loading });
            }
            std::thread::sleep(READINESS_POLL);
        }
    }

    /// Stops the replica, and blocks until its port and data directory are free. Operations that
    /// are under way, and all later ones, fail with [`Failure::Stopped`].
    ///
    /// # Errors
    ///
    /// If the replica had stopped by itself, or its last write to the disk failed.
    pub fn stop(&self) -> Result<(), Error> {
        self.server.stop();
        self.error().map_or(Ok(()), Err)
    }

    /// Why the replica stopped by itself, if it did: a failing disk, or its removal from the cluster.
    pub fn error(&self) -> Option<Error> {
        self.server.failure().map(Error::new)
    }
}

impl<M: StateMachine> Clone for Handle<M> {
    fn clone(&self) -> Self {
        Self { server: Arc::clone(&self.server), free_places: Arc::clone(&self.free_places) }
    }
}

impl<M: StateMachine> fmt::Debug for Handle<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("id", &self.server.shared.own.id).finish_non_exhaustive()
    }
}

/// One of the `max_in_flight`. It travels with the operation, so dropping a `Pending` frees none.
struct Place(Arc<AtomicUsize>);

impl Place {
    fn take(free: &Arc<AtomicUsize>) -> Option<Self> {
        free.fetch_update(Relaxed, Relaxed, |free| free.checked_sub(1)).ok()?;
        Some(Self(Arc::clone(free)))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.fetch_add(1, Relaxed);
    }
}

pub(super) struct Factory<M>(pub Box<dyn Fn() -> M + Send + Sync>);

impl<M: StateMachine> Service for Factory<M> {
    type Machine = M;
    type Ground = ();

    fn lay_ground(&self, _: Folder, _: u16) {}

    fn new_machine(&self, _: ShardId, (): &()) -> M {
        self.0()
    }
}

/// Why a replica could not start or go on, or a change was not made. Its text gives the cause and the likely fix.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(super) fn new(cause: impl fmt::Display) -> Self {
        Self(format!("{cause:#}"))
    }
}
