//! Bytes on their way to a socket or a log, among which large pieces are shared and not copied.

use std::rc::Rc;

#[derive(Default)]
pub struct Rope {
    /// Everything but the shared pieces. Only append to it.
    pub own: Vec<u8>,
    /// Each with the length of `own` that comes before it.
    shared: Vec<(usize, Rc<Vec<u8>>)>,
    shared_bytes: usize,
}

impl Rope {
    /// A smaller piece is cheaper to copy than to gather.
    pub const WORTH_SHARING: usize = 16 << 10;

    pub fn len(&self) -> usize {
        self.own.len() + self.shared_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn append(&mut self, piece: &Rc<Vec<u8>>) {
        if piece.len() < Self::WORTH_SHARING {
            return self.own.extend_from_slice(piece);
        }
        self.shared_bytes += piece.len();
        self.shared.push((self.own.len(), Rc::clone(piece)));
    }

    /// Empties it, and keeps at most this much memory.
    pub fn clear(&mut self, kept_bytes: usize) {
        self.own.clear();
        self.own.shrink_to(kept_bytes);
        self.shared.clear();
        self.shared_bytes = 0;
    }

    /// The bytes from `offset` on, in order. No slice is empty.
    pub fn slices(&self, mut offset: usize) -> impl Iterator<Item = &[u8]> {
        let mut done = 0;
        let with_shared = self.shared.iter().flat_map(move |(at, piece)| {
            [&self.own[std::mem::replace(&mut done, *at)..*at], piece.as_slice()]
        });
        let rest = &self.own[self.shared.last().map_or(0, |(at, _)| *at)..];
        with_shared.chain([rest]).filter_map(move |slice| {
            let skipped = offset.min(slice.len());
            offset -= skipped;
            Some(&slice[skipped..]).filter(|it| !it.is_empty())
        })
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn to_vec(&self) -> Vec<u8> {
        self.slices(0).collect::<Vec<_>>().concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_as_if_every_piece_had_been_copied() {
        let (mut rope, mut plain) = (Rope::default(), Vec::new());
        let large = Rope::WORTH_SHARING;
        for (byte, length) in (0..).zip([large, large + 1, 3, 0, large, 5]) {
            rope.append(&Rc::new(vec![byte; length]));
            plain.extend(vec![byte; length]);
        }
        assert_eq!((rope.len(), rope.own.len()), (plain.len(), 8));
        for offset in [0, 1, large, 2 * large + 2, plain.len() - 1, plain.len()] {
            assert!(rope.slices(offset).collect::<Vec<_>>().concat() == plain[offset..]);
        }
    }
}
