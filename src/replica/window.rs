//! How much of a replica's own writes may be on their way at once.
//!
//! Barriers and votes queue behind payloads, and reads wait for the writes before them. So the
//! window shrinks when batches take long to be learned, and the excess waits where it hurts nobody.

use std::collections::VecDeque;

use super::Settings;

const MAX_BATCHES: usize = 1024;
const LEAST_BYTES: usize = 1 << 20;
/// A batch should be learned within this share of the request timeout.
const TIMEOUT_SHARE: u64 = 8;

pub struct Window {
    /// The cost of each batch that is not yet learned and when it was closed, oldest first.
    unlearned: VecDeque<(usize, u64)>,
    unlearned_bytes: usize,
    limit: usize,
    most: usize,
    target_ms: u64,
}

impl Window {
    pub fn new(settings: &Settings) -> Self {
        let (most, target_ms) =
            (settings.unlearned_bytes, settings.request_timeout_ms / TIMEOUT_SHARE);
        let limit = most.min(2 * LEAST_BYTES);
        Self { unlearned: VecDeque::new(), unlearned_bytes: 0, limit, most, target_ms }
    }

    pub fn batches(&self) -> usize {
        self.unlearned.len()
    }

    pub fn has_spare_batch(&self) -> bool {
        self.batches() < MAX_BATCHES
    }

    /// Whether what is under way, and `open_bytes` more, is below the limit.
    pub fn is_open(&self, open_bytes: usize) -> bool {
        self.unlearned_bytes + open_bytes < self.limit
    }

    /// The same, with extra room that large writes cannot take.
    pub fn is_ajar(&self, open_bytes: usize) -> bool {
        self.unlearned_bytes + open_bytes < 2 * self.most
    }

    pub fn on_closed(&mut self, cost: usize, now_ms: u64) {
        self.unlearned.push_back((cost, now_ms));
        self.unlearned_bytes += cost;
    }

    pub fn on_oldest_learned(&mut self, now_ms: u64) {
        let Some((cost, closed_ms)) = self.unlearned.pop_front() else { return };
        let was_tight = 2 * self.unlearned_bytes >= self.limit;
        self.unlearned_bytes -= cost;
        if now_ms.saturating_sub(closed_ms) > self.target_ms {
            self.limit = self.limit.saturating_sub(cost / 2).max(LEAST_BYTES.min(self.most));
        } else if was_tight {
            self.limit = self.most.min(self.limit + cost / 4);
        }
    }
}
