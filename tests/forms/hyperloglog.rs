//! HyperLogLogs.

use fastrand::Rng;

use super::family::Family;

/// Redis's PFCOUNT of one key leaves its count in the string. That is therefore asked only of keys
/// that nothing reads as strings, and all the others must be equal byte for byte.
#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "hyperloglog",
    forms: &[
        "PFADD key", "PFADD key name+", "PFADD key value+ value+ value+ value+", "PFADD key letters+ letters+",
        "PFMERGE key", "PFMERGE key key+", "PFCOUNT key key key+", "GET key", "GET key", "SET key sketch",
        "PFADD counted value+", "PFMERGE counted key", "SET counted sketch", "PFCOUNT counted", "PFCOUNT counted",
        "SET broken damaged", "PFADD broken value", "PFCOUNT broken broken broken", "PFMERGE key broken",
        "SET unread damaged", "PFCOUNT unread",
    ],
    keys: &[b"p", b"p{b}", b"pa{b}", b"pb{b}"],
    argument: |rng, word| match word {
        "counted" | "broken" | "unread" => Some(format!("p:{word}{{b}}").into_bytes()),
        "sketch" => Some(if rng.u8(..3) == 0 { dense(rng) } else { sparse(rng) }),
        "damaged" => Some(damaged(rng)),
        _ => None,
    },
    ..Family::PLAIN
};

fn header(rng: &mut Rng, encoding: u8) -> Vec<u8> {
    let stale = if rng.u8(..4) == 0 { 0 } else { 1 << 63 };
    [&b"HYLL"[..], &[encoding, 0, 0, 0], &(stale | rng.u64(..1000)).to_le_bytes()].concat()
}

fn dense(rng: &mut Rng) -> Vec<u8> {
    let (mut string, least) = (header(rng, 0), rng.u32(..3).pow(4));
    for _ in 0..4096 {
        let mut rank =
            || if rng.u16(..999) == 0 { 51 } else { least + rng.u16(..).leading_zeros() };
        string.extend(&(0..4).fold(0, |word, _| word << 6 | rank()).to_le_bytes()[..3]);
    }
    string
}

/// Some are a few elements short of becoming dense.
fn sparse(rng: &mut Rng) -> Vec<u8> {
    let (mut string, mut left) = (header(rng, 1), 16384u16);
    for _ in 0..[1, 30, 1485][rng.usize(..3)] {
        let zeros = rng.u8(4..10);
        string.extend([zeros - 1, 0x80 | rng.u8(..3) << 2]);
        left -= u16::from(zeros) + 1;
    }
    string.extend((0x4000 | (left - 1)).to_be_bytes());
    string
}

fn damaged(rng: &mut Rng) -> Vec<u8> {
    let mut string = sparse(rng);
    match rng.u8(..5) {
        0 => string.truncate(rng.usize(14..18)),
        1 => string[rng.usize(..4)] = b'x',
        2 => string[4] = rng.u8(..2) * 2,
        _ => string = [header(rng, 1), vec![0x7f, 0xff, rng.u8(..64)]].concat(),
    }
    string
}
