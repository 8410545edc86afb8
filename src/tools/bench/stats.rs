//! What one thread has measured.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::workload::Kind;

pub const WINDOW: Duration = Duration::from_millis(100);
const MAX_ERROR_KINDS: usize = 32;
const LONGEST_NANOS: u64 = 48 * 3600 * 1_000_000_000;

/// When the load begins, when its measurement begins, and when both end.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub warmup: Instant,
    pub start: Instant,
    pub end: Instant,
}

#[derive(Clone, Copy, Default)]
pub struct Window {
    pub reads: u64,
    pub writes: u64,
    pub errors: u64,
    pub total_latency: Duration,
}

pub struct Stats {
    /// In nanoseconds.
    pub read_latency: Histogram<u64>,
    pub write_latency: Histogram<u64>,
    pub errors: BTreeMap<String, u64>,
    pub windows: Vec<Window>,
    /// At a fixed rate, the requests that were due by the end but found no free client.
    pub unsent: u64,
    schedule: Schedule,
}

impl Stats {
    pub fn new(schedule: Schedule) -> Self {
        let histogram = Histogram::new_with_max(LONGEST_NANOS, 3).expect("the bounds are valid");
        let windows = (schedule.end - schedule.start).as_nanos().div_ceil(WINDOW.as_nanos());
        Self {
            read_latency: histogram.clone(),
            write_latency: histogram,
            errors: BTreeMap::new(),
            windows: vec![Window::default(); windows as usize],
            unsent: 0,
            schedule,
        }
    }

    /// The window that `now` falls in, unless it is outside the measurement.
    pub fn window_at(&self, now: Instant) -> Option<usize> {
        let Schedule { start, end, .. } = self.schedule;
        let index = || ((now - start).as_millis() as u64 / WINDOW.as_millis() as u64) as usize;
        (start..end).contains(&now).then(index)
    }

    pub fn success(&mut self, window: usize, kind: Kind, latency: Duration) {
        let window = &mut self.windows[window];
        let (count, histogram) = match kind {
            Kind::Read => (&mut window.reads, &mut self.read_latency),
            Kind::Write => (&mut window.writes, &mut self.write_latency),
        };
        *count += 1;
        window.total_latency += latency;
        histogram.saturating_record(latency.as_nanos() as u64);
    }

    pub fn failure(&mut self, window: usize, cause: &str, requests: u64) {
        self.windows[window].errors += requests;
        self.count_error(cause, requests);
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.read_latency += other.read_latency;
        self.write_latency += other.write_latency;
        self.unsent += other.unsent;
        other.errors.iter().for_each(|(cause, &requests)| self.count_error(cause, requests));
        for (ours, theirs) in self.windows.iter_mut().zip(other.windows) {
            ours.reads += theirs.reads;
            ours.writes += theirs.writes;
            ours.errors += theirs.errors;
            ours.total_latency += theirs.total_latency;
        }
        self
    }

    fn count_error(&mut self, cause: &str, requests: u64) {
        if let Some(count) = self.errors.get_mut(cause) {
            *count += requests;
        } else if requests > 0 {
            let cause = if self.errors.len() < MAX_ERROR_KINDS { cause } else { "other" };
            *self.errors.entry(cause.to_owned()).or_default() += requests;
        }
    }
}
