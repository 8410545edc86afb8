//! Clients that write large values in the background.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::Cluster;

pub const MIB: usize = 1 << 20;

pub fn set(client: &mut Client, key: impl ToString, bytes: usize) -> Reply {
    client.call(&["SET", &key.to_string(), &"v".repeat(bytes)]).unwrap()
}

#[derive(Default)]
struct Shared {
    is_stopping: AtomicBool,
    /// By error code, or "OK".
    replies: Mutex<BTreeMap<String, usize>>,
}

/// Dropping them ends their threads.
pub struct Writers(Arc<Shared>, Vec<JoinHandle<()>>);

impl Writers {
    /// Each overwrites a key of its own, no more often than `interval`.
    pub fn start(
        cluster: &Cluster,
        id: u32,
        count: usize,
        bytes: usize,
        interval: Duration,
    ) -> Self {
        let shared = Arc::<Shared>::default();
        let writer = |number| {
            let (mut client, shared) = (cluster.client(id).unwrap(), Arc::clone(&shared));
            thread::spawn(move || {
                while !shared.is_stopping.load(Relaxed) {
                    let started = Instant::now();
                    let reply = set(&mut client, format!("writer{number}"), bytes);
                    let code = reply.error_code().unwrap_or("OK").to_owned();
                    *shared.replies.lock().unwrap().entry(code).or_default() += 1;
                    thread::sleep(interval.saturating_sub(started.elapsed()));
                }
            })
        };
        let threads = (0..count).map(writer).collect();
        Self(shared, threads)
    }

    pub fn count(&self, code: &str) -> usize {
        self.0.replies.lock().unwrap().get(code).copied().unwrap_or(0)
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.0.is_stopping.store(true, Relaxed);
        let failed = self.1.drain(..).filter_map(|it| it.join().err()).count();
        assert!(failed == 0 || thread::panicking(), "a writer lost its connection");
    }
}
