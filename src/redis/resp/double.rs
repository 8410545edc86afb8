//! Doubles as text.

/// As Redis reads a score: never NaN, and nothing before or after the number.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|it: &f64| !it.is_nan())
}
