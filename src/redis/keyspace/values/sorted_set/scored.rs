//! A member of a sorted set, and their order.

/// A name and its score, which is never NaN.
pub type Scored<'a> = (&'a [u8], f64);

#[inline]
pub fn precedes((name, score): Scored<'_>, (other_name, other_score): Scored<'_>) -> bool {
    score < other_score || score == other_score && name < other_name
}
