//! A HyperLogLog as a string, in Redis's format.
//!
//! The header is `HYLL`, the encoding, three unused bytes and a cached count, which is little-endian
//! and stale if its highest bit is set. The registers follow.

use super::registers::{Observation, REGISTERS, Registers, estimate};
use super::sparse::{Corrupt, Raised};
use super::{dense, sparse};

pub const HEADER_BYTES: usize = 16;
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u8 = 0x80;

#[derive(Clone, Copy)]
pub struct Sketch<'a> {
    header: &'a [u8; HEADER_BYTES],
    pub body: &'a [u8],
}

impl<'a> Sketch<'a> {
    pub const EMPTY: Self =
        Self { header: b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0", body: &sparse::EMPTY };

    /// The runs of a sparse one are checked only as they are read.
    pub fn of(string: &'a [u8]) -> Option<Self> {
        let (header, body) = string.split_first_chunk()?;
        let encoding = header[ENCODING_AT];
        let fits = encoding == SPARSE || encoding == DENSE && body.len() == dense::BYTES;
        (header.starts_with(b"HYLL") && fits).then_some(Self { header, body })
    }

    pub fn is_dense(self) -> bool {
        self.header[ENCODING_AT] == DENSE
    }

    pub fn merge_into(self, registers: &mut Registers) -> Result<(), Corrupt> {
        if self.is_dense() {
            dense::merge_into(registers, self.body);
            return Ok(());
        }
        sparse::merge_into(registers, self.body)
    }

    pub fn count(self) -> Result<i64, Corrupt> {
        let cached = (i128::from_le_bytes(*self.header) >> 64) as i64;
        if cached >= 0 {
            return Ok(cached);
        }
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers).map(|()| estimate(&registers))
    }

    /// The header for registers that have changed.
    pub fn stale_header(self, is_dense: bool) -> [u8; HEADER_BYTES] {
        let mut header = *self.header;
        header[ENCODING_AT] = if is_dense { DENSE } else { SPARSE };
        header[HEADER_BYTES - 1] |= STALE;
        header
    }

    fn with_body(self, body: &[u8], is_dense: bool) -> Vec<u8> {
        [&self.stale_header(is_dense), body].concat()
    }

    /// The string with other registers.
    pub fn with_registers(self, registers: &Registers, may_be_sparse: bool) -> Vec<u8> {
        match may_be_sparse.then(|| sparse::encode(registers)).flatten() {
            Some(body) => self.with_body(&body, false),
            None => self.with_body(&dense::encode(registers), true),
        }
    }

    /// The string that a sparse one becomes, and whether any register has risen.
    pub fn with_added(
        self,
        mut observations: impl Iterator<Item = Observation>,
    ) -> Result<(Vec<u8>, bool), Corrupt> {
        let (mut body, mut has_risen) = (self.body.to_vec(), false);
        while let Some(seen) = observations.next() {
            match sparse::raise(&mut body, seen)? {
                Raised::No => {}
                Raised::Yes => has_risen = true,
                Raised::Outgrown => {
                    let mut registers = [0; REGISTERS];
                    sparse::merge_into(&mut registers, &body)?;
                    for Observation { index, rank } in [seen].into_iter().chain(observations) {
                        registers[index] = rank.max(registers[index]);
                    }
                    return Ok((self.with_registers(&registers, false), true));
                }
            }
        }
        Ok((self.with_body(&body, false), has_risen))
    }
}
