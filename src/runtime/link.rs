//! One connection between a shard and the same shard on a peer.

use std::io;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::stream::Stream;
use crate::base::codec::Malformed;
use crate::base::rope::Rope;
use crate::replica::frames::{Body, Deframer};

/// Peers send something five times a second, so this much silence means a dead connection.
const SILENCE: Duration = Duration::from_secs(5);
/// Reads from one link in one turn, before the shard's other work gets its chance.
const READS_PER_TURN: usize = 8;
const READ_BYTES: usize = 1 << 20;
/// No more frames are added to a send that is this large.
const SEND_BYTES: usize = 256 << 10;

pub struct Link {
    stream: Stream,
    peer_boot: u64,
    dialled_by_lower: bool,
    frames: Deframer,
    heard: Instant,
}

impl Link {
    pub fn new(stream: Stream, peer_boot: u64, dialled_by_lower: bool) -> Box<Self> {
        stream.socket().trust();
        let (frames, heard) = (Deframer::default(), Instant::now());
        Box::new(Self { stream, peer_boot, dialled_by_lower, frames, heard })
    }

    /// Either end may dial, so that a replica at a new address needs no change to the others. If
    /// both do at once, both keep the same connection.
    pub fn gives_way_to(&self, newer: &Self) -> bool {
        newer.dialled_by_lower || !self.dialled_by_lower || newer.peer_boot != self.peer_boot
    }

    /// Passes on the body of each frame that has arrived, and says whether part of a large one has.
    pub fn read(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        mut receive: impl FnMut(Body<'_>) -> Result<(), Malformed>,
    ) -> io::Result<bool> {
        let mut has_part = false;
        for _ in 0..READS_PER_TURN {
            let mut verdict = Ok(());
            let polled = self.stream.poll_receive(cx, READ_BYTES, |bytes| {
                verdict = verdict.and_then(|()| self.frames.feed(bytes, &mut receive));
            });
            verdict
                .map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "a frame was damaged"))?;
            match polled? {
                Poll::Ready(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Poll::Ready(_) => (self.heard, has_part) = (now, self.frames.is_in_large_frame()),
                Poll::Pending if now > self.heard + SILENCE => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
                Poll::Pending => return Ok(has_part),
            }
        }
        cx.waker().wake_by_ref();
        Ok(has_part)
    }

    /// Asks `fill` for frames only once the last ones have left, which is the backpressure.
    pub fn write(
        &mut self,
        cx: &mut Context<'_>,
        mut fill: impl FnMut(&mut Rope),
    ) -> io::Result<()> {
        let mut is_full = false;
        let _ = self.stream.poll_send(cx, |out| {
            while !is_full {
                let before = out.len();
                fill(out);
                if out.len() == before {
                    break;
                }
                is_full = out.len() >= SEND_BYTES;
            }
        })?;
        if is_full && self.stream.poll_sent(cx)?.is_ready() {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }
}
