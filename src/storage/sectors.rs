//! The log's framing: each write is a numbered *group* of whole, separately checksummed sectors.
//!
//! That is what tells a torn tail from damage. A disk writes a sector entirely or not at all, and
//! unwritten space reads as zeros, so an interrupted write leaves only sound sectors of one last
//! group, among zeros. Anything else is damage.

use std::io::Read;

use super::{ReadError, read_up_to};
use crate::base::codec::Reader;
use crate::base::rope::Rope;

pub const SECTOR: usize = 512;
/// What a sector holds before its trailer: group, length, end-of-group flag, checksum.
const DATA: usize = SECTOR - 16;

/// Aligned, so that the disk can take them without a copy.
pub type Sectors = rkyv::util::AlignedVec<SECTOR>;

/// Numbers a snapshot, and the log that starts where it ends. The first is one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(pub u64);

impl Generation {
    pub fn log_name(self) -> String {
        format!("log-{:08}", self.0)
    }

    pub fn snapshot_name(self) -> String {
        format!("snapshot-{:08}", self.0)
    }
}

/// Numbers the writes to a shard's logs, without a break from one log to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group(pub u64);

impl Group {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// Depends on where the sector is, so that one written to the wrong place fails too.
fn checksum(log: Generation, offset: u64, bytes: &[u8]) -> u32 {
    let place = (log.0 as u32).rotate_left(24) ^ (offset / SECTOR as u64) as u32;
    let mut hasher = crc32fast::Hasher::new_with_initial(place);
    hasher.update(bytes);
    hasher.finalize()
}

/// Fills `out` with the sectors of a group that will be written at `offset`.
pub fn encode(records: &Rope, group: Group, log: Generation, offset: u64, out: &mut Sectors) {
    out.clear();
    let (mut slices, mut slice) = (records.slices(0), &[][..]);
    let mut left = records.len();
    out.reserve(left.div_ceil(DATA) * SECTOR);
    while left > 0 {
        let (start, length) = (out.len(), left.min(DATA));
        while out.len() < start + length {
            if slice.is_empty() {
                slice = slices.next().expect("a rope holds as many bytes as it says");
            }
            let (piece, rest) = slice.split_at(slice.len().min(start + length - out.len()));
            out.extend_from_slice(piece);
            slice = rest;
        }
        left -= length;
        out.resize(start + DATA, 0);
        out.extend_from_slice(&group.0.to_le_bytes());
        out.extend_from_slice(&(length as u32 | u32::from(left == 0) << 16).to_le_bytes());
        out.extend_from_slice(&checksum(log, offset + start as u64, &out[start..]).to_le_bytes());
    }
}

/// Passes each whole group to `visit`, and returns the length that they take. `last` is the group
/// that came before, if known, and is left at the last one read.
pub fn read(
    mut input: impl Read,
    log: Generation,
    last: &mut Option<Group>,
    mut visit: impl FnMut(&[u8]) -> Result<(), ReadError>,
) -> Result<u64, ReadError> {
    let (mut buffer, mut records) = (Vec::new(), Vec::new());
    let (mut offset, mut whole, mut torn, mut more) = (0, 0, false, true);
    let mut expected = last.map(Group::next);
    while more {
        more = read_up_to(&mut input, 512 * SECTOR, &mut buffer)?;
        for sector in buffer.as_chunks::<SECTOR>().0 {
            let at = offset;
            offset += SECTOR as u64;
            if *sector == [0; SECTOR] {
                torn = true;
                continue;
            }
            let mut trailer = Reader(&sector[DATA..]);
            let (group, shape) = (Group(trailer.u64()?), trailer.u32()?);
            if trailer.u32()? != checksum(log, at, &sector[..SECTOR - 4]) {
                return Err(ReadError::Damaged(format!("the checksum fails at byte {at}")));
            }
            if group != *expected.get_or_insert(group) {
                return Err(ReadError::Damaged(format!("a write is missing before byte {at}")));
            }
            if torn {
                continue;
            }
            records.extend_from_slice(Reader(&sector[..DATA]).take(usize::from(shape as u16))?);
            if shape >> 16 != 0 {
                visit(&records)?;
                records.clear();
                (*last, expected, whole) = (Some(group), Some(group.next()), offset);
            }
        }
    }
    Ok(whole)
}
