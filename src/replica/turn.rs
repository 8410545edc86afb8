//! What an ordered command may know and do beside changing its machine.

use super::batch::{Epoch, Level, Terms, check_time};
use crate::base::codec::{Malformed, Put, Reader};
use crate::lattice::{CommandId, Stamp};

/// The running digest of what ordered commands wrote, after so many cuts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Digest {
    pub cuts: u64,
    pub value: u64,
}

/// What the applied set has led to, outside the machine. It is the same on every replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// The highest logical time so far. It outlives the writes that had it.
    pub latest_time: u64,
    pub epoch: Epoch,
    /// The highest that a batch has named.
    pub level: Level,
    pub digest: Digest,
}

impl Standing {
    /// All but `latest_time`, which has an older place of its own.
    pub fn put_order(&self, out: &mut Vec<u8>) {
        out.put_u64(self.epoch.0);
        out.put_u32(self.level.0);
        out.put_u64(self.digest.cuts);
        out.put_u64(self.digest.value);
    }

    pub fn read_order(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        (self.epoch, self.level) = (Epoch(check_time(reader.u64()?)?), Level(reader.u32()?));
        self.digest = Digest { cuts: check_time(reader.u64()?)?, value: reader.u64()? };
        Ok(())
    }
}

/// An ordered command's turn to [run](crate::StateMachine::execute). Everything that it gives is the
/// same on every replica, and again when a log is replayed.
pub struct Turn<'a> {
    standing: &'a mut Standing,
    terms: Terms,
    time_ms: u64,
    seed: u64,
}

impl<'a> Turn<'a> {
    /// For the command at `index` in a batch, at a cut whose tick is `time_ms`.
    pub(crate) fn new(
        standing: &'a mut Standing,
        (id, index): (CommandId, usize),
        terms: Terms,
        time_ms: u64,
    ) -> Self {
        let place = [id.origin.0, id.counter, index as u64].map(u64::to_le_bytes);
        let seed = xxhash_rust::xxh3::xxh3_64_with_seed(place.as_flattened(), terms.salt);
        Self { standing, terms, time_ms, seed }
    }

    /// A time that a majority's clocks had reached, in milliseconds since the Unix epoch. Judge
    /// deadlines by it. It errs on the early side, and a later command may see an earlier time.
    pub fn majority_clock_ms(&self) -> u64 {
        self.time_ms
    }

    /// The same, but no earlier than when the command was submitted. Count new deadlines from it.
    pub fn now_ms(&self) -> u64 {
        self.time_ms.max(self.terms.clock_ms)
    }

    /// A seed for whatever the command leaves to chance.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The [level](crate::StateMachine::level) that the command runs under.
    pub fn level(&self) -> u32 {
        self.terms.level.0
    }

    /// Adds something that the command wrote to the running digest that replicas compare. One whose
    /// digest differs from a majority's logs an error, and copies their state.
    #[inline]
    pub fn record(&mut self, written: &[u8]) {
        self.record_with(written, 0);
    }

    /// The hash does not wait for the digest so far, so the processor overlaps several.
    #[inline]
    pub(crate) fn record_with(&mut self, written: &[u8], number: u64) {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let value = &mut self.standing.digest.value;
        for word in [xxhash_rust::xxh3::xxh3_64(written), number] {
            *value = (*value ^ word).wrapping_mul(ODD).rotate_left(29);
        }
    }

    /// Makes void every effect that was prepared before this command and is not yet applied, so that
    /// tombstones can go at once. Those updates are [rewound](crate::StateMachine::rewind) and
    /// prepared again.
    pub fn fence(&mut self) {
        self.standing.epoch.0 += 1;
    }

    pub(crate) fn is_before_first_fence(&self) -> bool {
        self.standing.epoch == Epoch(0)
    }

    /// Above every stamp applied so far, and below those of all effects that are prepared later.
    #[inline]
    pub(crate) fn next_stamp(&mut self) -> Stamp {
        self.standing.latest_time += 1;
        Stamp::last_at(self.standing.latest_time)
    }
}
