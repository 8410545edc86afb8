//! The dense encoding: six bits a register, from the lowest bit of the first byte.

use super::registers::{Observation, REGISTERS, Registers};

pub const BYTES: usize = REGISTERS / 4 * 3;
const MASK: u32 = 63;

/// Four registers fill three bytes.
fn unpack([a, b, c]: [u8; 3]) -> [u8; 4] {
    let word = u32::from_le_bytes([a, b, c, 0]);
    [word & MASK, word >> 6 & MASK, word >> 12 & MASK, word >> 18].map(|it| it as u8)
}

fn pack(ranks: [u8; 4]) -> [u8; 3] {
    let [a, b, c, _] = ranks.iter().rfold(0, |word, &it| word << 6 | u32::from(it)).to_le_bytes();
    [a, b, c]
}

pub fn encode(registers: &Registers) -> Vec<u8> {
    registers.as_chunks().0.iter().flat_map(|&ranks| pack(ranks)).collect()
}

pub fn merge_into(registers: &mut Registers, body: &[u8]) {
    for (into, &bytes) in registers.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0) {
        into.iter_mut().zip(unpack(bytes)).for_each(|(into, rank)| *into = rank.max(*into));
    }
}

/// Where an observation changes bytes, if it does, and what they become.
pub fn patch(body: &[u8], seen: Observation) -> Option<(usize, [u8; 3])> {
    let (group, within) = (seen.index / 4, seen.index % 4);
    let mut ranks = unpack(*body.as_chunks().0.get(group)?);
    let old = std::mem::replace(&mut ranks[within], seen.rank);
    (old < seen.rank).then(|| (3 * group, pack(ranks)))
}
