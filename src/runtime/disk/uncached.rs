//! Reading what is really on the disk.
//!
//! After a failed sync, Linux keeps the pages and marks them clean. After kill -9 they may still be
//! dirty, and their write can fail later. Either way the cache shows more than the disk holds.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rkyv::util::AlignedVec;
use rustix::fs::{Advice, OFlags};

const ALIGNMENT: usize = 4096;
const BUFFER_BYTES: usize = 4 << 20;
/// A read is tried this often before its error counts.
const ATTEMPTS: usize = 3;

/// Only advice to the kernel, which is why reads also go round the cache where they can.
pub fn forget_cache(path: &Path) -> io::Result<()> {
    let file = File::open(path)?;
    // If this fails, the pages are clean now, and what was lost will show as lost.
    let _ = file.sync_data();
    Ok(rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?)
}

pub struct Uncached {
    file: File,
    buffer: AlignedVec<ALIGNMENT>,
    /// What of `buffer` is still to be given out, and where in the file the next fill starts.
    unread: std::ops::Range<usize>,
    offset: u64,
    length: u64,
}

impl Uncached {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let _ = rustix::fs::fcntl_setfl(&file, OFlags::DIRECT);
        let (length, mut buffer) = (file.metadata()?.len(), AlignedVec::new());
        buffer
            .resize(length.min(BUFFER_BYTES as u64).next_multiple_of(ALIGNMENT as u64) as usize, 0);
        Ok(Self { file, buffer, unread: 0..0, offset: 0, length })
    }

    fn fill(&mut self) -> io::Result<usize> {
        let mut outcome = self.file.read_at(&mut self.buffer, self.offset);
        for _ in 1..ATTEMPTS {
            let Err(error) = &outcome else { break };
            if error.kind() == io::ErrorKind::InvalidInput {
                rustix::fs::fcntl_setfl(&self.file, OFlags::empty())?;
            }
            outcome = self.file.read_at(&mut self.buffer, self.offset);
        }
        outcome
    }
}

impl Read for Uncached {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() && self.offset < self.length {
            self.unread = 0..self.fill()?;
            self.offset += self.unread.len() as u64;
        }
        let count = (&self.buffer[self.unread.clone()]).read(into)?;
        self.unread.start += count;
        Ok(count)
    }
}
