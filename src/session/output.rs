//! Replies that wait for the client, in pieces, so that a large backlog is never copied to grow.

use std::collections::VecDeque;

const PIECE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Output {
    full: VecDeque<Vec<u8>>,
    full_bytes: usize,
    last: Vec<u8>,
    /// Handed over, and not yet sent.
    unsent: usize,
}

impl Output {
    /// The piece to append to, and how many bytes come before it.
    pub(super) fn end(&mut self) -> (&mut Vec<u8>, usize) {
        if self.last.len() >= PIECE_BYTES {
            self.full_bytes += self.last.len();
            self.full.push_back(std::mem::take(&mut self.last));
        }
        (&mut self.last, self.full_bytes + self.unsent)
    }

    /// All that the client has yet to take.
    pub fn bytes(&self) -> usize {
        self.unsent + self.full_bytes + self.last.len()
    }

    pub fn has_piece(&self) -> bool {
        self.bytes() > self.unsent
    }

    /// Hands the next piece over, in exchange for an empty buffer.
    pub fn swap_piece(&mut self, empty: &mut Vec<u8>) {
        match self.full.pop_front() {
            Some(piece) => (self.full_bytes, *empty) = (self.full_bytes - piece.len(), piece),
            None => std::mem::swap(&mut self.last, empty),
        }
    }

    /// Records how much of what was handed over has not left, and says whether that is less now.
    pub fn set_unsent(&mut self, bytes: usize) -> bool {
        bytes < std::mem::replace(&mut self.unsent, bytes)
    }

    #[cfg(feature = "internals")]
    pub fn take_all(&mut self) -> Vec<u8> {
        self.full_bytes = 0;
        self.full.drain(..).chain([std::mem::take(&mut self.last)]).collect::<Vec<_>>().concat()
    }
}
