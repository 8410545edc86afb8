//! Replies that wait for the client, in pieces, so that a large backlog is never copied to grow.

use std::collections::VecDeque;
use std::rc::Rc;

use crate::base::rope::Rope;

const PIECE_BYTES: usize = 256 << 10;
/// More than a turn can add, or a client that reads at once would still fall behind.
const SEND_BYTES: usize = 4 << 20;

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

    /// Hands over what comes next, to an empty rope.
    pub fn hand_over(&mut self, out: &mut Rope) {
        if self.full.is_empty() {
            return std::mem::swap(&mut self.last, &mut out.own);
        }
        while out.len() < SEND_BYTES
            && let Some(piece) = self.full.pop_front()
        {
            self.full_bytes -= piece.len();
            out.append(&Rc::new(piece));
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
