//! What the store needs of a list, a sorted set or a stream.

use super::kind::Kind;
use crate::base::codec::Malformed;

/// Where an export goes on. It starts from zeros, and each structure gives it a meaning of its own.
#[derive(Clone, Copy, Default)]
pub struct Bookmark(pub [usize; 3]);

/// Whatever a command can see of one must be the same after `export` and `import`.
pub trait Structure: Clone + Default {
    const KIND: Kind;

    /// The number of elements.
    fn len(&self) -> usize;

    /// Roughly the memory that it takes. It depends only on the contents, and costs nothing. Digests
    /// and the limits of scripts count it, so it must not change within a level.
    fn bytes(&self) -> usize;

    /// Whether its key is to be removed.
    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Appends the next part of a snapshot: at least one element, and more until `out` is `enough`
    /// long. Says where to go on from.
    fn export(&self, from: Bookmark, out: &mut Vec<u8>, enough: usize) -> Option<Bookmark>;

    /// Takes what one `export` appended. After any bytes at all, no method may panic.
    fn import(&mut self, part: &[u8]) -> Result<(), Malformed>;
}

/// [`Structure::export`] for elements that stand in one row.
pub fn export_by_rank<I: Iterator>(
    Bookmark([first, ..]): Bookmark,
    elements_from: impl FnOnce(usize) -> I,
    put: impl Fn(I::Item, &mut Vec<u8>),
    out: &mut Vec<u8>,
    enough: usize,
) -> Option<Bookmark> {
    for (rank, element) in (first..).zip(elements_from(first)) {
        if rank > first && out.len() >= enough {
            return Some(Bookmark([rank, 0, 0]));
        }
        put(element, out);
    }
    None
}
