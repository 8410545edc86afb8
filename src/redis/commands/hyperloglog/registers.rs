//! A HyperLogLog apart from how it is stored: the hash, the registers and the estimate.

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// For a hash whose other bits are all zero.
const HIGHEST_RANK: usize = (64 - INDEX_BITS + 1) as usize;

/// For each register, the highest rank among the elements that fell to it.
pub type Registers = [u8; REGISTERS];

/// What one element does: it raises a register to at least a rank.
#[derive(Clone, Copy)]
pub struct Observation {
    pub index: usize,
    pub rank: u8,
}

impl Observation {
    pub fn of(element: &[u8]) -> Self {
        let hash = murmur_64a(element);
        let zeros = (hash >> INDEX_BITS).trailing_zeros() as usize;
        Self { index: hash as usize % REGISTERS, rank: HIGHEST_RANK.min(zeros + 1) as u8 }
    }
}

/// Austin Appleby's MurmurHash64A, with the seed that Redis uses.
fn murmur_64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let multiply = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, rest) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ multiply(bytes.len() as u64), |hash, word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))))
    });
    if !rest.is_empty() {
        hash = multiply(hash ^ rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}

/// The improved estimator of Otmar Ertl (arXiv:1702.01284). It takes only operations that IEEE 754
/// defines exactly, so every host gets the same.
pub fn estimate(registers: &Registers) -> i64 {
    let mut with_rank = [0u32; 256];
    registers.iter().for_each(|&rank| with_rank[usize::from(rank)] += 1);
    let all = REGISTERS as f64;
    let share = |rank: usize| f64::from(with_rank[rank]) / all;
    let saturated = all * tau(1.0 - share(HIGHEST_RANK));
    let ranked =
        with_rank[1..HIGHEST_RANK].iter().rfold(saturated, |sum, &it| (sum + f64::from(it)) / 2.0);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * all * all / (ranked + all * sigma(share(0)))).round() as i64
}

/// Adds terms until one makes no difference.
fn series(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// The correction for registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    series(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The correction for registers that can rise no further, given the share of the others.
fn tau(share: f64) -> f64 {
    if share == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = series(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}
