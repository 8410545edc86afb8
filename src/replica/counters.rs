//! What a replica counts about its own work.

#[derive(Clone, Debug, Default)]
pub struct Counters {
    pub barriers: u64,
    /// One sample for each agreement in which this replica proposed.
    pub agreement_rounds: Histogram,
    /// One sample for each commuting batch issued here.
    pub batch_effects: Histogram,
    /// Ordered updates proposed here, and commuting ones that a fence made start again.
    pub ordered: u64,
    pub voided: u64,
    /// Marks proposed here, and the claims among them.
    pub marks: u64,
    pub claims: u64,
    /// How often this replica dropped its state because its digest was not a majority's.
    pub divergences: u64,
    pub payloads_sent: u64,
    pub fetches: u64,
    pub transfers_received: u64,
}

/// Counts samples in buckets whose upper bounds are 1, 2, 4 and so on.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    /// The last also takes everything larger.
    pub buckets: [u64; 26],
    pub sum: u64,
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, value: u64) {
        let bucket = (u64::BITS - value.saturating_sub(1).leading_zeros()) as usize;
        self.buckets[bucket.min(self.buckets.len() - 1)] += 1;
        self.sum = self.sum.wrapping_add(value);
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }
}
