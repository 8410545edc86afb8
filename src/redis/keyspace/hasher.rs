//! The hash of a key.

/// The same on every replica, so that a scan can go on at any of them.
#[derive(Clone, Copy, Default)]
pub struct Hasher(pub u64);

impl Hasher {
    #[inline]
    pub fn hash(self, name: &[u8]) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(name, self.0)
    }
}
