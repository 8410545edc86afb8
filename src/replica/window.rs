//! How much of a replica's own writes may be on their way at once.
//!
//! Barriers and votes queue behind payloads, and reads wait for the writes before them. So the
//! window shrinks when batches take long to be learned, and the excess waits where it hurts nobody.

use std::collections::VecDeque;

use super::Settings;

pub const MAX_BATCHES: usize = 1024;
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
    pace: Pace,
}

/// What has been learned lately while the window was tight, and how long that took.
#[derive(Default)]
struct Pace {
    bytes: u64,
    ms: u64,
    last_ms: u64,
    /// About the longest that one batch took.
    latency_ms: u64,
}

impl Pace {
    fn record(&mut self, bytes: u64, closed_ms: u64, now_ms: u64, memory_ms: u64) {
        if closed_ms > self.last_ms + memory_ms {
            (self.bytes, self.ms) = (0, 0);
        } else if self.ms > memory_ms {
            (self.bytes, self.ms) = (self.bytes / 2, self.ms / 2);
        }
        self.bytes += bytes;
        self.ms += now_ms.saturating_sub(self.last_ms.max(closed_ms));
        self.last_ms = now_ms;
        self.latency_ms = now_ms.saturating_sub(closed_ms).max(self.latency_ms * 15 / 16);
    }
}

impl Window {
    pub fn new(settings: &Settings) -> Self {
        let (most, target_ms) =
            (settings.unlearned_bytes, settings.request_timeout_ms / TIMEOUT_SHARE);
        let limit = most.min(2 * LEAST_BYTES);
        let (unlearned, pace) = Default::default();
        Self { unlearned, unlearned_bytes: 0, limit, most, target_ms, pace }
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

    /// How long it will be until what is under way, and `bytes` more, is learned, if that is known.
    pub fn forecast_ms(&self, bytes: usize, now_ms: u64) -> Option<u64> {
        let pace = Some(&self.pace).filter(|it| it.ms > 2 * self.target_ms)?;
        let ms_for = |bytes: usize| bytes as u64 * pace.ms / pace.bytes.max(1);
        let since_ms = now_ms.saturating_sub(pace.last_ms.max(self.unlearned.front()?.1));
        // It is learned together with some that come after it.
        let company_ms = pace.latency_ms * 3 / 4;
        Some(ms_for(self.unlearned_bytes).saturating_sub(since_ms) + ms_for(bytes) + company_ms)
    }

    pub fn on_closed(&mut self, cost: usize, now_ms: u64) {
        self.unlearned.push_back((cost, now_ms));
        self.unlearned_bytes += cost;
    }

    pub fn on_oldest_learned(&mut self, now_ms: u64) {
        let Some((cost, closed_ms)) = self.unlearned.pop_front() else { return };
        let was_tight = 2 * self.unlearned_bytes >= self.limit;
        self.unlearned_bytes -= cost;
        // Batches are learned several at once, and the window is loose by the last of them.
        if was_tight || now_ms == self.pace.last_ms {
            self.pace.record(cost as u64, closed_ms, now_ms, self.target_ms * TIMEOUT_SHARE);
        }
        if now_ms.saturating_sub(closed_ms) > self.target_ms {
            self.limit = self.limit.saturating_sub(cost / 2).max(LEAST_BYTES.min(self.most));
        } else if was_tight {
            self.limit = self.most.min(self.limit + cost / 4);
        }
    }
}
