//! A snapshot that is being written, a step at a time.

use std::io;

use super::blocks::BlockWriter;
use super::sectors::Generation;
use super::{Disk, Usage};
use crate::replica::Checkpoint;

pub const SNAPSHOT_MAGIC: &[u8; 8] = b"larsmSNP";
const STEP_BYTES: usize = 512 << 10;

pub struct Draft<D: Disk> {
    pub generation: Generation,
    pub checkpoint: Checkpoint,
    pub written: u64,
    pub is_whole: bool,
    file: Option<D::File>,
    blocks: BlockWriter,
}

impl<D: Disk> Draft<D> {
    pub fn new(generation: Generation, checkpoint: Checkpoint) -> Self {
        let blocks = BlockWriter::default();
        Self { generation, checkpoint, written: 0, is_whole: false, file: None, blocks }
    }

    /// After an error the draft is of no more use.
    pub async fn write_some(&mut self, disk: &D) -> io::Result<()> {
        let mut bytes = Vec::new();
        let file = match &self.file {
            Some(file) => file,
            None => {
                self.blocks = BlockWriter::start(SNAPSHOT_MAGIC, self.generation.0, &mut bytes);
                let name = self.generation.snapshot_name();
                self.file.insert(disk.create(&name, Usage::Writes).await?)
            }
        };
        while bytes.len() < STEP_BYTES && !self.is_whole {
            match self.checkpoint.snapshot.next() {
                Some(chunk) => self.blocks.block(&chunk, &mut bytes),
                None => {
                    self.blocks.end(&mut bytes);
                    self.is_whole = true;
                }
            }
        }
        let offset = self.written;
        self.written += bytes.len() as u64;
        disk.write(file, offset, bytes).await
    }
}
