//! The buffers that the kernel picks from when input arrives, so that an idle socket holds none.

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use memmap2::{MmapMut, MmapRaw};

use super::channel::STRANGER_BYTES;

/// The two pools, each of which is a buffer group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    Small,
    Large,
}

impl Pool {
    const fn count(self) -> u16 {
        match self {
            Self::Small => 512,
            Self::Large => 64,
        }
    }

    pub const fn bytes(self) -> usize {
        match self {
            Self::Small => STRANGER_BYTES,
            Self::Large => 128 << 10,
        }
    }
}

/// Part of a buffer that the kernel has filled. It is ours until it is given back.
pub struct Filled {
    pool: Pool,
    index: u16,
    start: usize,
    end: usize,
}

impl Filled {
    /// # Safety
    /// A completion must just have reported that this buffer holds `length` bytes.
    pub unsafe fn new(pool: Pool, index: u16, length: usize) -> Self {
        assert!(index < pool.count() && length <= pool.bytes());
        Self { pool, index, start: 0, end: length }
    }

    /// Whether any bytes are left.
    pub fn skip(&mut self, count: usize) -> bool {
        self.start = self.end.min(self.start + count);
        self.start < self.end
    }
}

struct Group {
    /// The queue of free buffers, which the kernel reads.
    queue: MmapRaw,
    tail: u16,
    memory: MmapRaw,
}

/// By pool.
pub struct Provided([Group; 2]);

impl Provided {
    /// # Safety
    /// The result must outlive every receive on `ring`.
    pub unsafe fn register(ring: &IoUring) -> io::Result<Self> {
        let map = |pool: Pool, each| MmapMut::map_anon(usize::from(pool.count()) * each);
        let group = |pool| {
            let (queue, memory) = (map(pool, size_of::<BufRingEntry>())?, map(pool, pool.bytes())?);
            io::Result::Ok(Group { queue: queue.into(), tail: 0, memory: memory.into() })
        };
        let mut provided = Self([group(Pool::Small)?, group(Pool::Large)?]);
        for pool in [Pool::Small, Pool::Large] {
            for index in 0..pool.count() {
                provided.give_back(Filled { pool, index, start: 0, end: 0 });
            }
            let (address, count) = (provided.0[pool as usize].queue.as_ptr() as u64, pool.count());
            // SAFETY: the queue is page-aligned, has that many entries, and is kept by the caller.
            unsafe {
                ring.submitter().register_buf_ring_with_flags(address, count, pool as u16, 0)?
            };
        }
        Ok(provided)
    }

    fn start_of(&self, Filled { pool, index, .. }: &Filled) -> *const u8 {
        self.0[*pool as usize].memory.as_ptr().wrapping_add(usize::from(*index) * pool.bytes())
    }

    pub fn bytes<'a>(&'a self, filled: &'a Filled) -> &'a [u8] {
        let start = self.start_of(filled).wrapping_add(filled.start);
        // SAFETY: this lies within one buffer, which the kernel leaves alone while `filled` lives.
        unsafe { std::slice::from_raw_parts(start, filled.end - filled.start) }
    }

    pub fn give_back(&mut self, filled: Filled) {
        let (start, group) = (self.start_of(&filled), &mut self.0[filled.pool as usize]);
        let entries = group.queue.as_mut_ptr().cast::<BufRingEntry>();
        // SAFETY: the queue has a place for each buffer, so the one at its tail is not in use, and
        // the kernel reads it only after the tail has moved.
        let entry = unsafe { &mut *entries.add(usize::from(group.tail % filled.pool.count())) };
        entry.set_addr(start as u64);
        entry.set_len(filled.pool.bytes() as u32);
        entry.set_bid(filled.index);
        group.tail = group.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, and only this thread writes it.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) };
        tail.store(group.tail, Ordering::Release);
    }
}
