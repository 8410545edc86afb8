//! The numbers of INCRBYFLOAT. Redis adds in x87's 80 bits and prints 17 decimals, which is why 0.1
//! and 0.2 make 0.3 there. Doing that in software gives the same digits on every processor.

use num_bigint::BigUint;
use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float as _, Round, Status};

use super::syntax::Outcome;

const DECIMALS: usize = 17;
const MAX_TEXT: usize = 5 << 10;
/// Of the exponent, for a significand that is read as a whole number.
const BIAS: i32 = 16383 + 63;

#[derive(Clone, Copy, Default)]
pub struct Float(X87DoubleExtended);

impl Float {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|it| it.len() < MAX_TEXT)?.to_ascii_lowercase();
        let magnitude = text.strip_prefix(['+', '-']).unwrap_or(&text);
        let parsed = match magnitude.strip_prefix("0x") {
            _ if matches!(magnitude, "inf" | "infinity") => {
                return Some(Self(X87DoubleExtended::INFINITY));
            }
            Some(hex) if !hex.contains('p') => format!("{text}p0"),
            Some(_) => text,
            // The standard library's grammar is the stricter one.
            None => magnitude.parse::<f64>().is_ok_and(|it| !it.is_nan()).then_some(text)?,
        };
        let parsed = X87DoubleExtended::from_str_r(&parsed, Round::NearestTiesToEven).ok()?;
        let has_vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (parsed.value.is_finite() && !has_vanished).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// Of reading `text` and printing the like, for a script's limit. Both take longer the further
    /// the exponent is from 0, and what could not be read may have been furthest.
    pub fn steps(text: &[u8], parsed: Option<Self>) -> usize {
        let exponent = |it: Self| if it.0.is_finite_non_zero() { it.0.ilogb() } else { 0 };
        let distance = parsed.map_or(BIAS, exponent).unsigned_abs() as usize;
        100 + 4 * text.len().min(MAX_TEXT) + distance / 2
    }

    /// The sum, without an exponent or trailing zeros.
    pub fn plus(self, other: Self) -> Outcome<String> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err("ERR increment would produce NaN or Infinity".into());
        }
        let exponent = ((sum.to_bits() >> 64) as i32 & 0x7fff).max(1) - BIAS;
        let exact = BigUint::from(sum.to_bits() as u64) * 10u64.pow(DECIMALS as u32);
        let scaled = match u64::try_from(-exponent) {
            Ok(shift @ 1..) => {
                let is_tie = exact.trailing_zeros() == Some(shift - 1);
                let rounds_up = exact.bit(shift - 1) && (!is_tie || exact.bit(shift));
                (exact >> shift) + u8::from(rounds_up)
            }
            _ => exact << exponent.unsigned_abs(),
        };
        let sign = if sum.is_negative() && scaled.bits() > 0 { "-" } else { "" };
        let digits = format!("{scaled:0>width$}", width = DECIMALS + 1);
        let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
        Ok(format!("{sign}{whole}.{}", fraction.trim_end_matches('0'))
            .trim_end_matches('.')
            .to_owned())
    }
}
