//! What is kept on disk, in the formats that `docs/storage.md` describes.
//!
//! A shard's files are reached only through [`Disk`], so the simulator runs this code too.

mod allowance;
mod appender;
pub mod backup;
mod blocks;
mod budget;
mod data_dir;
mod draft;
mod identity;
mod journal;
mod load;
mod manifest;
mod sectors;

use std::io;

pub use allowance::{Allowance, MIN_LOG_BYTES};
pub use budget::Space;
pub use data_dir::{DataDir, create_durably};
pub use identity::Identity;
pub use journal::Journal;
pub use load::{Found, open};
#[cfg(feature = "internals")]
pub use manifest::Owner;
pub use sectors::{SECTOR, Sectors};

/// The writers, with which the fuzz targets get past the checksums.
#[cfg(feature = "internals")]
pub mod formats {
    pub use super::blocks::BlockWriter;
    pub use super::draft::SNAPSHOT_MAGIC;
    pub use super::manifest::{Manifest, NAME as MANIFEST};
    pub use super::sectors::{Generation, Group, encode as encode_group};
}

pub const FORMAT: u32 = 2;

/// Which of [`Disk`]'s two ways of writing a file will get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Commits,
    Writes,
}

/// One shard's directory. Whatever an operation has done when it returns survives a power cut.
/// One that a power cut interrupts may leave each 512-byte sector either old or new.
#[allow(async_fn_in_trait, reason = "executors are single-threaded, so nothing needs to be Send")]
pub trait Disk: 'static {
    type File: Clone + 'static;
    /// Gives its bytes back.
    type Commit: Future<Output = (Sectors, io::Result<()>)> + Unpin;

    /// May block: it is used only at start-up, as are the next three.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Has `read` give what is on the medium. After a failed sync, a cache shows more than that.
    fn forget_cache(&self, name: &str) -> io::Result<()>;
    fn read(&self, name: &str) -> io::Result<impl io::Read>;
    /// Moves all the files out of the way, and says where to.
    fn set_aside(&self) -> io::Result<String>;

    /// Records that this shard's next snapshot needs this much more room, and says how much there is.
    fn claim(&self, bytes: u64) -> Space;
    /// A write has found no room.
    fn on_full(&self) {}

    /// Makes an empty file, replacing any of that name.
    async fn create(&self, name: &str, usage: Usage) -> io::Result<Self::File>;
    /// Opens a file for commits, cut to `length`, with all that it holds made durable.
    async fn reopen(&self, name: &str, length: u64) -> io::Result<Self::File>;
    /// Writes whole sectors, with as little delay as it can.
    fn commit(&self, file: &Self::File, offset: u64, sectors: Sectors) -> Self::Commit;
    async fn write(&self, file: &Self::File, offset: u64, bytes: Vec<u8>) -> io::Result<()>;
    async fn remove(&self, name: &str) -> io::Result<()>;
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    /// The file is not what was written.
    #[error("{0}")]
    Damaged(String),
    /// The file is sound, but not one that this replica may use.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl ReadError {
    fn damaged(cause: &str) -> Self {
        Self::Damaged(cause.to_owned())
    }

    fn require_format(format: u32) -> Result<(), Self> {
        if (1..=FORMAT).contains(&format) {
            return Ok(());
        }
        Err(Self::Refused(format!(
            "it is in format {format}, and this larsm reads formats up to {FORMAT}; upgrade it"
        )))
    }
}

impl From<crate::base::codec::Malformed> for ReadError {
    fn from(_: crate::base::codec::Malformed) -> Self {
        Self::damaged("its contents do not make sense")
    }
}

/// Reads up to `length` bytes into `buffer`, which grows only as they come.
fn read_up_to(input: &mut impl io::Read, length: usize, buffer: &mut Vec<u8>) -> io::Result<bool> {
    buffer.clear();
    io::Read::read_to_end(&mut io::Read::take(input, length as u64), buffer)
        .map(|got| got == length)
}
