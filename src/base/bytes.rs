//! Comparing short byte strings, for which a call of `memcmp` costs more than the comparison.

/// As `==`.
#[inline(always)]
pub fn is_same(one: &[u8], other: &[u8]) -> bool {
    one.len() == other.len()
        && match one.len() {
            // On an empty `Vec`, which points at no page, `memcmp` can take a hundred times as long.
            0 => true,
            4..8 => have_same_ends::<4>(one, other),
            8..=16 => have_same_ends::<8>(one, other),
            17..=32 => have_same_ends::<16>(one, other),
            // Names that are as long as each other mostly differ at the end.
            _ => one.last() == other.last() && one == other,
        }
}

#[inline(always)]
fn have_same_ends<const BYTES: usize>(one: &[u8], other: &[u8]) -> bool {
    one.last_chunk::<BYTES>() == other.last_chunk()
        && one.first_chunk::<BYTES>() == other.first_chunk()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_is_found_at_every_place_and_length() {
        for length in 0..70 {
            let one = vec![7; length];
            assert!(is_same(&one, &one.clone()) && !is_same(&one, &vec![7; length + 1]));
            for place in 0..length {
                let mut other = one.clone();
                other[place] = 8;
                assert!(!is_same(&one, &other), "at {place} of {length}");
            }
        }
    }
}
