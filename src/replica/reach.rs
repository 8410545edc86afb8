//! What the batches that wait for a cut could touch. A request that is clear of it need not wait.

const WORDS: usize = 256;

/// It errs on the side of too much. Not part of the API.
#[derive(Clone)]
pub struct Reach {
    /// One bit for each class of hashes.
    keys: [u64; WORDS],
    has_every_key: bool,
    may_fence: bool,
    /// The highest logical time among the effects.
    pub(super) latest_time: u64,
}

impl Reach {
    pub(super) const NOTHING: Self =
        Self { keys: [0; WORDS], has_every_key: false, may_fence: false, latest_time: 0 };

    #[inline]
    pub(crate) fn add_key(&mut self, hash: u64) {
        self.keys[(hash / 64) as usize % WORDS] |= 1 << (hash % 64);
    }

    pub(crate) fn add_fence(&mut self) {
        self.may_fence = true;
    }

    pub(crate) fn add_everything(&mut self) {
        (self.has_every_key, self.may_fence) = (true, true);
    }

    #[inline]
    pub(crate) fn has_key(&self, hash: u64) -> bool {
        self.has_every_key || self.keys[(hash / 64) as usize % WORDS] >> (hash % 64) & 1 == 1
    }

    pub(crate) fn has_everything(&self) -> bool {
        self.has_every_key
    }

    pub(super) fn may_fence(&self) -> bool {
        self.may_fence
    }
}
