//! The connections of this replica, for the commands by which one looks at another.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;
use std::time::Duration;

use crate::base::lock;
use crate::redis::keyspace::Db;
use crate::redis::resp::Protocol;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

/// What another connection asks of this one. A later variant outdoes an earlier.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Signal {
    TimeOut,
    Unblock,
    Kill,
}

/// As of the end of its last round. Times count from the start of the replica.
#[derive(Clone, Default)]
pub struct Details {
    /// Its own, and the one that it reached.
    pub addresses: Option<[SocketAddr; 2]>,
    pub name: Vec<u8>,
    /// Its name and version.
    pub library: [Vec<u8>; 2],
    pub opened: Duration,
    pub active: Duration,
    pub db: Db,
    pub protocol: Protocol,
    pub last_command: &'static str,
    /// By [`Topic`](crate::redis::keyspace::audience::Topic).
    pub subscriptions: [usize; 3],
    /// After MULTI.
    pub queued: Option<usize>,
    pub is_blocked: bool,
    pub buffered_bytes: usize,
    signal: Option<Signal>,
    waker: Option<Waker>,
}

pub struct Card {
    pub id: ClientId,
    details: Mutex<Details>,
    has_signal: AtomicBool,
}

impl Card {
    pub fn details(&self) -> MutexGuard<'_, Details> {
        lock(&self.details)
    }

    /// The waker is called for every signal from now on.
    pub fn wake_with(&self, waker: &Waker) {
        self.details().waker = Some(waker.clone());
    }

    /// Says whether it could be given: only a client that is blocked can be unblocked.
    pub fn signal(&self, signal: Signal) -> bool {
        let mut details = self.details();
        if signal != Signal::Kill && !std::mem::take(&mut details.is_blocked) {
            return false;
        }
        details.signal = details.signal.max(Some(signal));
        self.has_signal.store(true, Release);
        details.waker.iter().for_each(Waker::wake_by_ref);
        true
    }

    #[inline]
    pub fn take_signal(&self) -> Option<Signal> {
        let mut details = self.has_signal.load(Acquire).then(|| self.details())?;
        self.has_signal.store(false, Release);
        details.signal.take()
    }
}

/// `max_clients` bounds it.
#[derive(Clone, Default)]
pub struct Directory(Arc<Mutex<BTreeMap<ClientId, Arc<Card>>>>);

impl Directory {
    pub fn enter(&self, id: ClientId, now: Duration) -> Arc<Card> {
        let details = Mutex::new(Details { opened: now, active: now, ..Details::default() });
        let card = Arc::new(Card { id, details, has_signal: AtomicBool::new(false) });
        lock(&self.0).insert(id, Arc::clone(&card));
        card
    }

    pub fn leave(&self, id: ClientId) {
        lock(&self.0).remove(&id);
    }

    pub fn get(&self, id: ClientId) -> Option<Arc<Card>> {
        lock(&self.0).get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Card>> {
        lock(&self.0).values().cloned().collect()
    }
}
