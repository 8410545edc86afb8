//! The container of snapshots and backups: blocks of `length, checksum, bytes`, then an end mark.
//!
//! Each checksum continues the one before, so a block cannot be lost, repeated or moved unnoticed.

use std::io::Read;

use super::{FORMAT, ReadError, read_up_to};
use crate::base::codec::{Put, Reader};

const END: u32 = u32::MAX;

fn chain(before: u32, length: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(before);
    hasher.update(&length.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize()
}

#[derive(Default)]
pub struct BlockWriter {
    checksum: u32,
}

impl BlockWriter {
    /// Writes the first block: what kind of file it is, its format, and a number of its own.
    pub fn start(magic: &[u8; 8], number: u64, out: &mut Vec<u8>) -> Self {
        let mut head = magic.to_vec();
        head.put_u32(FORMAT);
        head.put_u64(number);
        let mut writer = Self::default();
        writer.block(&head, out);
        writer
    }

    pub fn block(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        self.put(bytes.len() as u32, bytes, out);
    }

    pub fn end(&mut self, out: &mut Vec<u8>) {
        self.put(END, &[], out);
    }

    fn put(&mut self, length: u32, bytes: &[u8], out: &mut Vec<u8>) {
        self.checksum = chain(self.checksum, length, bytes);
        out.put_u32(length);
        out.put_u32(self.checksum);
        out.extend_from_slice(bytes);
    }
}

pub struct BlockReader<R> {
    input: R,
    buffer: Vec<u8>,
    checksum: u32,
    pub bytes_read: u64,
}

impl<R: Read> BlockReader<R> {
    /// Also returns the number that the file was started with.
    pub fn start(magic: &[u8; 8], input: R) -> Result<(Self, u64), ReadError> {
        let mut blocks = Self { input, buffer: Vec::new(), checksum: 0, bytes_read: 0 };
        let mut head = Reader(blocks.next_block()?.unwrap_or_default());
        if head.array() != Ok(*magic) {
            return Err(ReadError::damaged("it is another kind of file"));
        }
        ReadError::require_format(head.u32()?)?;
        let number = head.u64()?;
        Ok((blocks, number))
    }

    pub fn next_block(&mut self) -> Result<Option<&[u8]>, ReadError> {
        self.fill(8)?;
        let mut header = Reader(&self.buffer);
        let (length, checksum) = (header.u32()?, header.u32()?);
        self.fill(if length == END { 0 } else { length as usize })?;
        self.checksum = chain(self.checksum, length, &self.buffer);
        if checksum != self.checksum {
            return Err(ReadError::Damaged(format!(
                "a checksum fails before byte {}",
                self.bytes_read
            )));
        }
        if length == END && read_up_to(&mut self.input, 1, &mut self.buffer)? {
            return Err(ReadError::damaged("something follows its end"));
        }
        Ok((length != END).then_some(&self.buffer))
    }

    pub fn checksum(&self) -> u32 {
        self.checksum
    }

    fn fill(&mut self, length: usize) -> Result<(), ReadError> {
        self.bytes_read += length as u64;
        let whole = read_up_to(&mut self.input, length, &mut self.buffer)?;
        if whole { Ok(()) } else { Err(ReadError::damaged("it ends too soon")) }
    }
}
