//! A score as an integer, which compares in a third of the time.

/// Heights are in the order of their scores, and both zeros have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Height(i64);

impl Height {
    #[inline]
    pub fn of(score: f64) -> Self {
        let magnitude = score.abs().to_bits().cast_signed();
        Self(if score.is_sign_negative() { -magnitude } else { magnitude })
    }

    #[inline]
    pub fn score(self, is_negative: bool) -> f64 {
        f64::from_bits(self.0.unsigned_abs() | u64::from(is_negative) << 63)
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heights_compare_as_their_scores_do_and_give_them_back() {
        let scores = [f64::INFINITY, f64::MAX, 1.5, 1.0, 5e-324, 0.0].map(|it| [it, -it]);
        for &score in scores.as_flattened() {
            let height = Height::of(score);
            assert_eq!(height.score(score.is_sign_negative()).to_bits(), score.to_bits());
            for &other in scores.as_flattened() {
                assert_eq!(Some(height.cmp(&Height::of(other))), score.partial_cmp(&other));
            }
        }
    }
}
