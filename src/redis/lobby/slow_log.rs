//! The latest requests that took longer than `slow_request_ms`, agreement included.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::Duration;

use super::directory::Card;
use crate::base::lock;
use crate::redis::resp::Args;

const KEPT_REQUESTS: usize = 128;
const KEPT_WORDS: usize = 32;
const KEPT_WORD_BYTES: usize = 128;

#[derive(Clone)]
pub struct SlowRequest {
    pub number: u64,
    /// Since the Unix epoch.
    pub ended: Duration,
    pub took: Duration,
    pub words: Vec<Vec<u8>>,
    pub address: Option<SocketAddr>,
    pub client_name: Vec<u8>,
}

/// What LATENCY LATEST gives.
#[derive(Clone, Copy, Default)]
pub struct Spike {
    pub ended: Duration,
    pub took: Duration,
    pub longest: Duration,
}

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<SlowRequest>,
    count: u64,
    spike: Option<Spike>,
}

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

fn shortened(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(KEPT_WORD_BYTES) {
        Some((head, rest @ [_, ..])) => {
            [head, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    }
}

impl SlowLog {
    pub fn record(
        &self,
        (name, args): (&str, Args<'_>),
        by: &Card,
        ended: Duration,
        took: Duration,
    ) {
        let name = name.split('|').take(1).map(str::as_bytes);
        let mut words: Vec<_> = name.chain(args.iter()).take(KEPT_WORDS).map(shortened).collect();
        if args.len() >= KEPT_WORDS {
            let more = format!("... ({} more arguments)", args.len() + 2 - KEPT_WORDS);
            words[KEPT_WORDS - 1] = more.into_bytes();
        }
        let (details, mut entries) = (by.details(), lock(&self.0));
        let (address, client_name) = (details.addresses.map(|it| it[0]), details.name.clone());
        let (number, longest) =
            (entries.count, entries.spike.unwrap_or_default().longest.max(took));
        entries.newest_first.truncate(KEPT_REQUESTS - 1);
        entries.newest_first.push_front(SlowRequest {
            number,
            ended,
            took,
            words,
            address,
            client_name,
        });
        (entries.count, entries.spike) = (number + 1, Some(Spike { ended, took, longest }));
    }

    pub fn newest(&self, count: usize) -> Vec<SlowRequest> {
        lock(&self.0).newest_first.iter().take(count).cloned().collect()
    }

    pub fn count(&self) -> usize {
        lock(&self.0).newest_first.len()
    }

    pub fn clear(&self) {
        lock(&self.0).newest_first.clear();
    }

    pub fn spike(&self) -> Option<Spike> {
        lock(&self.0).spike
    }

    /// Says whether there was one.
    pub fn forget_spike(&self) -> bool {
        lock(&self.0).spike.take().is_some()
    }
}
