//! Doubles as text, read as C's `strtod` reads them and written as its `%.17g` writes them.

use std::io::Write;
use std::ops::Deref;

use super::reply::{Protocol, Replies};

const DIGITS: usize = 17;
/// Where `%.17g` needs no exponent. None of these doubles is below the power that it stands for.
const POWERS_OF_TEN: [f64; 22] = [
    1e-4, 1e-3, 1e-2, 1e-1, 1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12,
    1e13, 1e14, 1e15, 1e16, 1e17,
];
const FRACTION_BITS: i64 = 52;
/// The power of two that the smallest double is.
const LEAST_EXPONENT: i64 = -1074;

/// As Redis reads a score: never NaN, nothing before or after the number, and nothing that is so
/// large or small that it would become infinity or zero.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    read_whole(text).or_else(|| read(text).filter(|it| !it.is_out_of_range).map(|it| it.value))
}

/// Most scores are counts or times, and a double holds any 15 digits exactly.
#[inline]
fn read_whole(text: &[u8]) -> Option<f64> {
    if !(1..=15).contains(&text.len()) {
        return None;
    }
    let (head, rest) = match text.split_first_chunk() {
        Some((head, rest)) => (read_eight_digits(*head)?, rest),
        None => (0, text),
    };
    let add =
        |sum: i64, byte: &u8| byte.is_ascii_digit().then(|| 10 * sum + i64::from(byte - b'0'));
    rest.iter().try_fold(head, add).map(|it| it as f64)
}

/// Joins neighbours three times, all in one word, instead of taking eight steps in a row.
#[inline]
fn read_eight_digits(text: [u8; 8]) -> Option<i64> {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    let ones = u64::from_le_bytes(text) ^ (EACH_BYTE * u64::from(b'0'));
    if (ones | ones.wrapping_add(EACH_BYTE * 6)) & (EACH_BYTE * 0xf0) != 0 {
        return None;
    }
    let twos = (ones * 10 + (ones >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (twos * 100 + (twos >> 16)) & 0x0000_ffff_0000_ffff;
    Some(((fours & 0xffff) * 10_000 + (fours >> 32)).cast_signed())
}

/// As Redis reads an end of a range of scores. It may follow spaces, be out of range or be empty,
/// and a NUL ends it.
pub fn parse_double_leniently(text: &[u8]) -> Option<f64> {
    let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
    let spaces = text.iter().take_while(|it| matches!(it, b' ' | b'\t'..=b'\r')).count();
    if text.is_empty() { Some(0.0) } else { read(&text[spaces..]).map(|it| it.value) }
}

struct Reading {
    value: f64,
    is_out_of_range: bool,
}

#[inline]
fn read(text: &[u8]) -> Option<Reading> {
    let magnitude = if let [b'+' | b'-', rest @ ..] = text { rest } else { text };
    let (value, digits, marker) = match magnitude {
        [b'0', b'x' | b'X', hex @ ..] => {
            (read_hex(hex)? * if text[0] == b'-' { -1.0 } else { 1.0 }, hex, b'p')
        }
        _ => (str::from_utf8(text).ok()?.parse().ok()?, magnitude, b'e'),
    };
    let significand = || digits.iter().take_while(|it| it.to_ascii_lowercase() != marker);
    let is_out_of_range = value == 0.0 && significand().any(|it| !b"0.".contains(it))
        || value.is_infinite() && !matches!(magnitude, [b'i' | b'I', ..]);
    (!value.is_nan()).then_some(Reading { value, is_out_of_range })
}

/// What follows `0x`.
#[cold]
fn read_hex(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let (digits, power) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let unsigned_power = power.strip_prefix(['+', '-']).unwrap_or(power);
    if whole.is_empty() && fraction.is_empty() || unsigned_power.is_empty() {
        return None;
    }
    let size = unsigned_power
        .chars()
        .try_fold(0, |sum, it| Some((10 * sum + i64::from(it.to_digit(10)?)).min(1 << 40)))?;
    let mut exponent = if power.starts_with('-') { -size } else { size };
    exponent -= 4 * fraction.len() as i64;
    let mut significand = 0u64;
    for digit in whole.chars().chain(fraction.chars()) {
        let digit = u64::from(digit.to_digit(16)?);
        if significand >> 60 == 0 {
            significand = significand << 4 | digit;
        } else {
            // So far down, a digit can only break a tie.
            (significand, exponent) = (significand | u64::from(digit > 0), exponent + 4);
        }
    }
    let Some(top) = significand.checked_ilog2() else { return Some(0.0) };
    let last_place = (exponent + i64::from(top) - FRACTION_BITS).max(LEAST_EXPONENT);
    let kept = match last_place - exponent {
        dropped @ 1.. => shift_rounding(significand.into(), dropped.min(127) as u32),
        spare => significand << -spare,
    };
    // The leading bit, and any carry, add themselves to the exponent's field.
    let bits = ((last_place - LEAST_EXPONENT).min(2047) as u64) << FRACTION_BITS;
    Some(f64::from_bits((bits + kept).min(f64::INFINITY.to_bits())))
}

/// Divides by a power of two above 1. A tie goes to the even neighbour.
fn shift_rounding(number: u128, bits: u32) -> u64 {
    ((number + (1 << (bits - 1)) - 1 + (number >> bits & 1)) >> bits) as u64
}

/// A double as Redis shows it.
pub struct DoubleText {
    bytes: [u8; 24],
    len: usize,
}

impl Deref for DoubleText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DoubleText {
    #[inline]
    pub fn new(number: f64) -> Self {
        let (mut text, size) = (Self { bytes: [0; 24], len: 0 }, number.abs());
        if number.is_sign_negative() && !number.is_nan() {
            text.push(b"-");
        }
        if size < 1e17 && size as u64 as f64 == size {
            text.push(itoa::Buffer::new().format(size as u64).as_bytes());
        } else if (1e-4..1e17).contains(&size) {
            text.push_fraction(size);
        } else if size.is_finite() {
            text.push_scientific(size);
        } else {
            text.push(if size.is_nan() { b"nan" } else { b"inf" });
        }
        text
    }

    #[inline]
    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    /// After a point.
    fn trim_zeros(&mut self) {
        self.len -= self.iter().rev().take_while(|&&it| it == b'0').count();
        self.len -= usize::from(self.ends_with(b"."));
    }

    /// In this range 128 bits hold the exact product with a power of ten.
    fn push_fraction(&mut self, size: f64) {
        let decimals = DIGITS + 4 - POWERS_OF_TEN.partition_point(|&it| it <= size);
        let significand = size.to_bits() & ((1 << FRACTION_BITS) - 1) | 1 << FRACTION_BITS;
        let exponent = (size.to_bits() >> FRACTION_BITS) as i64 - 1 + LEAST_EXPONENT;
        let scaled = u128::from(significand) * 10u128.pow(decimals as u32);
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(shift_rounding(scaled, -exponent as u32)).as_bytes();
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(decimals));
        self.push(whole);
        self.push(if whole.is_empty() { &b"0.000"[..2 + decimals - fraction.len()] } else { b"." });
        self.push(fraction);
        self.trim_zeros();
    }

    fn push_scientific(&mut self, size: f64) {
        let mut buffer = std::io::Cursor::new([0; 24]);
        _ = write!(buffer, "{size:.16e}");
        let written = &buffer.get_ref()[..buffer.position() as usize];
        self.push(&written[..DIGITS + 1]);
        self.trim_zeros();
        let (marker, power) = match &written[DIGITS + 2..] {
            [b'-', power @ ..] => (b"e-0", power),
            power => (b"e+0", power),
        };
        self.push(&marker[..if power.len() == 1 { 3 } else { 2 }]);
        self.push(power);
    }
}

impl Replies<'_> {
    #[inline]
    pub fn double(&mut self, number: f64) {
        let text = DoubleText::new(number);
        if self.protocol == Protocol::Resp2 {
            return self.bulk(&*text);
        }
        self.out.push(b',');
        self.out.extend_from_slice(&text);
        self.out.extend_from_slice(b"\r\n");
    }

    pub fn double_or_null(&mut self, number: Option<f64>) {
        match number {
            Some(number) => self.double(number),
            None => self.bulk_or_null(None),
        }
    }
}

#[cfg(test)]
mod tests;
