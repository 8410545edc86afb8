//! The buffers that the kernel picks from when input arrives, so that an idle socket holds none.

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use memmap2::{MmapMut, MmapRaw};

pub const GROUP: u16 = 0;
const COUNT: u16 = 512;
const BYTES: usize = 16 << 10;

/// Part of a buffer that the kernel has filled. It is ours until it is given back.
pub struct Filled {
    index: u16,
    start: usize,
    end: usize,
}

impl Filled {
    /// # Safety
    /// A completion must just have reported that buffer `index` holds `length` bytes.
    pub unsafe fn new(index: u16, length: usize) -> Self {
        assert!(index < COUNT && length <= BYTES);
        Self { index, start: 0, end: length }
    }

    /// Whether any bytes are left.
    pub fn skip(&mut self, count: usize) -> bool {
        self.start = self.end.min(self.start + count);
        self.start < self.end
    }
}

pub struct Provided {
    /// The queue of free buffers, which the kernel reads.
    queue: MmapRaw,
    tail: u16,
    memory: MmapRaw,
}

impl Provided {
    /// # Safety
    /// The result must outlive every receive on `ring`.
    pub unsafe fn register(ring: &IoUring) -> io::Result<Self> {
        let queue = MmapMut::map_anon(usize::from(COUNT) * size_of::<BufRingEntry>())?.into();
        let memory = MmapMut::map_anon(usize::from(COUNT) * BYTES)?.into();
        let mut provided = Self { queue, tail: 0, memory };
        (0..COUNT).for_each(|index| provided.give_back(Filled { index, start: 0, end: 0 }));
        let address = provided.queue.as_ptr() as u64;
        // SAFETY: the queue is page-aligned and has COUNT entries, and the caller keeps it alive.
        unsafe { ring.submitter().register_buf_ring_with_flags(address, COUNT, GROUP, 0)? };
        Ok(provided)
    }

    fn start_of(&self, index: u16) -> *const u8 {
        self.memory.as_ptr().wrapping_add(usize::from(index) * BYTES)
    }

    pub fn bytes<'a>(&'a self, filled: &'a Filled) -> &'a [u8] {
        let start = self.start_of(filled.index).wrapping_add(filled.start);
        // SAFETY: this lies within one buffer, which the kernel leaves alone while `filled` lives.
        unsafe { std::slice::from_raw_parts(start, filled.end - filled.start) }
    }

    pub fn give_back(&mut self, filled: Filled) {
        let entries = self.queue.as_mut_ptr().cast::<BufRingEntry>();
        // SAFETY: the queue has a place for each buffer, so the one at its tail is not in use, and
        // the kernel reads it only after the tail has moved.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail % COUNT)) };
        entry.set_addr(self.start_of(filled.index) as u64);
        entry.set_len(BYTES as u32);
        entry.set_bid(filled.index);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, and only this thread writes it.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }
}
