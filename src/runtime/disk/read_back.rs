//! Writes to a loop device, which are checked by reading them back.
//!
//! When its backing store fills in the middle of a write, Linux's loop driver reports success.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::Advice;

use crate::storage::Sectors;

const LOOP_MAJOR: u32 = 7;

pub fn is_needed(directory: &Path) -> bool {
    fs::metadata(directory).is_ok_and(|it| rustix::fs::major(it.dev()) == LOOP_MAJOR)
}

/// The file must have `O_DSYNC`, so that its pages can be dropped.
pub fn write(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    file.write_all_at(bytes, offset)?;
    rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?;
    let mut stored = Sectors::new();
    stored.resize(bytes.len(), 0);
    file.read_exact_at(&mut stored, offset)?;
    if *stored != *bytes {
        return Err(io::Error::new(io::ErrorKind::StorageFull, "the disk kept part of a write"));
    }
    Ok(())
}
