//! Names and values end to end, each after its length: two bytes of overhead for a short pair.

use std::ops::Range;

use crate::base::bytes::is_same;
use crate::base::codec::{Put, Reader, length_of_bytes};

pub type Pair<'a> = (&'a [u8], &'a [u8]);

#[derive(Clone, Default)]
pub struct Pack(Vec<u8>);

/// Ends at the first pair that is cut short.
#[derive(Clone, Default)]
pub struct Pairs<'a>(pub &'a [u8]);

impl<'a> Iterator for Pairs<'a> {
    type Item = Pair<'a>;

    #[inline]
    fn next(&mut self) -> Option<Pair<'a>> {
        let mut reader = Reader(self.0);
        let pair = (reader.bytes().ok()?, reader.bytes().ok()?);
        self.0 = reader.0;
        Some(pair)
    }
}

pub fn put_pair((name, value): Pair<'_>, out: &mut Vec<u8>) {
    out.put_bytes(name);
    out.put_bytes(value);
}

fn packed_length(bytes: &[u8]) -> usize {
    length_of_bytes(bytes.len())
}

/// Inserts at an offset the `length` bytes that `append` adds.
#[inline]
pub fn insert_with(
    bytes: &mut Vec<u8>,
    offset: usize,
    length: usize,
    append: impl FnOnce(&mut Vec<u8>),
) {
    let end = bytes.len();
    if end + length > bytes.capacity() {
        grow(bytes, end + length);
    }
    append(bytes);
    bytes[offset..].rotate_right(length);
}

#[inline(never)]
fn grow(bytes: &mut Vec<u8>, needed: usize) {
    // The allocator rounds up at least this far, so it costs no memory.
    let step = if needed < 1 << 15 { (needed.next_power_of_two() / 8).max(8) } else { 1 };
    bytes.reserve_exact(needed.next_multiple_of(step) - bytes.len());
}

#[inline]
pub fn release_slack(bytes: &mut Vec<u8>) {
    if bytes.len() < bytes.capacity() / 2 {
        bytes.shrink_to_fit();
    }
}

impl Pack {
    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn iter(&self) -> Pairs<'_> {
        Pairs(&self.0)
    }

    /// Each pair, with where it lies.
    #[inline]
    pub fn places(&self) -> impl Iterator<Item = (Range<usize>, Pair<'_>)> {
        let mut pairs = self.iter();
        std::iter::from_fn(move || {
            let (start, pair) = (self.0.len() - pairs.0.len(), pairs.next()?);
            Some((start..self.0.len() - pairs.0.len(), pair))
        })
    }

    /// Where the pair with this name lies, and its value.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<(Range<usize>, &[u8])> {
        self.places().find(|(_, it)| is_same(it.0, name)).map(|(place, it)| (place, it.1))
    }

    /// Brings the pair at this offset into the cache.
    #[inline]
    pub fn touch(&self, offset: usize) {
        std::hint::black_box(self.0.get(offset).copied());
    }

    /// The value of this length, in the pair at `place`.
    #[inline]
    pub fn value_mut(&mut self, place: Range<usize>, length: usize) -> &mut [u8] {
        &mut self.0[place.end - length..place.end]
    }

    /// The pair that begins at this offset, with where it lies.
    #[inline]
    pub fn at(&self, offset: usize) -> Option<(Range<usize>, Pair<'_>)> {
        let mut pairs = Pairs(self.0.get(offset..)?);
        let pair = pairs.next()?;
        Some((offset..self.0.len() - pairs.0.len(), pair))
    }

    pub fn insert(&mut self, offset: usize, pair: Pair<'_>) {
        let length = packed_length(pair.0) + packed_length(pair.1);
        insert_with(&mut self.0, offset, length, |out| put_pair(pair, out));
    }

    /// Gives the pair at `place` another value.
    #[inline]
    pub fn replace(&mut self, place: Range<usize>, pair @ (name, value): Pair<'_>) {
        if place.len() == packed_length(name) + packed_length(value) {
            return self.value_mut(place, value.len()).copy_from_slice(value);
        }
        self.remove(place.clone());
        self.insert(place.start, pair);
    }

    pub fn remove(&mut self, place: Range<usize>) {
        self.0.drain(place);
        release_slack(&mut self.0);
    }

    pub fn split_off(&mut self, offset: usize) -> Self {
        let rest = self.0.split_off(offset);
        self.0.shrink_to_fit();
        Self(rest)
    }
}
