//! The backup file: the chunks of every shard's snapshot, one shard after another.

use std::io::{self, Read, Write};

use super::ReadError;
use super::blocks::{BlockReader, BlockWriter};
use crate::base::codec::Malformed;

const MAGIC: &[u8; 8] = b"larsmBAK";

pub struct BackupWriter<W> {
    output: W,
    blocks: BlockWriter,
    buffer: Vec<u8>,
}

impl<W: Write> BackupWriter<W> {
    /// `id` tells this backup from any other.
    pub fn new(output: W, id: u64) -> Self {
        let mut buffer = Vec::new();
        Self { output, blocks: BlockWriter::start(MAGIC, id, &mut buffer), buffer }
    }

    pub fn chunk(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.blocks.block(chunk, &mut self.buffer);
        self.output.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.blocks.end(&mut self.buffer);
        self.output.write_all(&self.buffer).map(|()| self.output)
    }
}

/// Passes on each chunk of a backup, and returns the seed that names it.
pub fn read(
    input: impl Read,
    mut take: impl FnMut(&[u8]) -> Result<(), Malformed>,
) -> Result<u64, ReadError> {
    let (mut blocks, id) = BlockReader::start(MAGIC, input)?;
    while let Some(block) = blocks.next_block()? {
        take(block)?;
    }
    Ok((id ^ u64::from(blocks.checksum())).max(1))
}
