//! Numbers as text and as integers, the way C has them on x86-64, but alike on every processor.

/// Digits that Lua shows of a number.
pub const LUA_DIGITS: usize = 14;
/// Digits that are enough to read any number back.
pub const EXACT_DIGITS: usize = 17;

pub fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// What C makes of a string.
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..text.iter().position(|&byte| byte == 0).unwrap_or(text.len())]
}

/// Rounds towards zero. Whatever does not fit becomes the lowest integer.
pub fn to_integer(number: f64) -> i64 {
    if number < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// As `to_integer`, with room for the upper half of the unsigned range.
pub fn to_unsigned(number: f64) -> u64 {
    match number {
        _ if number >= u64::MAX as f64 => 0,
        0.0.. => number as u64,
        _ => to_integer(number) as u64,
    }
}

/// Processors disagree about the sign and payload of a NaN, so its bits must not be seen.
pub fn canonical(number: f64) -> f64 {
    if number.is_nan() { f64::from_bits(0x7ff8 << 48) } else { number }
}

/// A whole text as a number, with any spaces around it.
pub fn parse(text: &[u8]) -> Option<f64> {
    let text = &text[text.iter().position(|&byte| !is_space(byte))?..];
    let (number, length) = parse_prefix(text)?;
    until_nul(&text[length..]).iter().all(|&byte| is_space(byte)).then_some(number)
}

/// The number that a text starts with, and its length, in any form that `strtod` reads.
pub fn parse_prefix(text: &[u8]) -> Option<(f64, usize)> {
    let sign = usize::from(matches!(text.first(), Some(b'+' | b'-')));
    let rest = &text[sign..];
    let (size, length) = hexadecimal(rest).or_else(|| decimal(rest)).or_else(|| named(rest))?;
    Some((if text[0] == b'-' { -size } else { size }, sign + length))
}

fn named(text: &[u8]) -> Option<(f64, usize)> {
    let names = [("infinity", f64::INFINITY), ("inf", f64::INFINITY), ("nan", f64::NAN)];
    names.into_iter().find_map(|(name, number)| {
        let is_named = text.get(..name.len())?.eq_ignore_ascii_case(name.as_bytes());
        is_named.then_some((number, name.len()))
    })
}

fn decimal(text: &[u8]) -> Option<(f64, usize)> {
    let digits = mantissa_length(text, u8::is_ascii_digit)?;
    let length = digits + exponent_length(&text[digits..], b'e');
    Some((str::from_utf8(&text[..length]).ok()?.parse().ok()?, length))
}

fn hexadecimal(text: &[u8]) -> Option<(f64, usize)> {
    let [b'0', b'x' | b'X', text @ ..] = text else { return None };
    let (digits, rest) = text.split_at(mantissa_length(text, u8::is_ascii_hexdigit)?);
    let (mut mantissa, mut scale, mut is_fraction) = (0u64, 0i64, false);
    for &byte in digits {
        match char::from(byte).to_digit(16) {
            None => is_fraction = true,
            Some(digit) if mantissa >> 60 == 0 => {
                mantissa = mantissa * 16 + u64::from(digit);
                scale -= 4 * i64::from(is_fraction);
            }
            // A digit that does not fit can still break a tie in rounding.
            Some(digit) => {
                mantissa |= u64::from(digit != 0);
                scale += 4 * i64::from(!is_fraction);
            }
        }
    }
    let exponent = &rest[..exponent_length(rest, b'p')];
    let power: f64 = match exponent {
        [_, power @ ..] => str::from_utf8(power).ok()?.parse().ok()?,
        [] => 0.0,
    };
    let number = libm::scalbn(mantissa as f64, (power + scale as f64) as i32);
    Some((number, 2 + digits.len() + exponent.len()))
}

fn mantissa_length(text: &[u8], is_digit: fn(&u8) -> bool) -> Option<usize> {
    let run = |from: usize| text[from..].iter().take_while(|byte| is_digit(byte)).count();
    let whole = run(0);
    let has_point = text.get(whole) == Some(&b'.');
    let digits = whole + if has_point { run(whole + 1) } else { 0 };
    (digits > 0).then_some(digits + usize::from(has_point))
}

fn exponent_length(text: &[u8], letter: u8) -> usize {
    if text.first().map(u8::to_ascii_lowercase) != Some(letter) {
        return 0;
    }
    let start = 1 + usize::from(matches!(text.get(1), Some(b'+' | b'-')));
    match text[start..].iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => 0,
        digits => start + digits,
    }
}

fn small_integer(number: f64) -> Option<i64> {
    let integer = number as i64;
    let is_exact = (integer as f64).to_bits() == number.to_bits();
    (is_exact && integer != i64::MAX).then_some(integer)
}

/// The steps that writing a number takes. Exact digits of extreme numbers need long arithmetic.
pub fn steps_to_write(number: f64) -> usize {
    match small_integer(number) {
        Some(integer) if integer.unsigned_abs() < 10u64.pow(LUA_DIGITS as u32) => 3,
        _ if number.is_normal() => 60 + libm::ilogb(number).unsigned_abs() as usize / 2,
        _ => 600,
    }
}

/// Appends a number as `%.{digits}g` would.
pub fn write(out: &mut Vec<u8>, number: f64, digits: usize) {
    let limit = 10u64.saturating_pow(digits as u32);
    if let Some(integer) = small_integer(number).filter(|it| it.unsigned_abs() < limit) {
        return out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
    }
    if is_negative(number) {
        out.push(b'-');
    }
    match name_of(number) {
        Some(name) => out.extend_from_slice(name.as_bytes()),
        None => out.extend_from_slice(general(number.abs(), digits, false).as_bytes()),
    }
}

pub fn is_negative(number: f64) -> bool {
    canonical(number).is_sign_negative()
}

/// What stands for a number that has no digits, without its sign.
pub fn name_of(number: f64) -> Option<&'static str> {
    (!number.is_finite()).then_some(if number.is_nan() { "nan" } else { "inf" })
}

/// `%e` of a finite number that is not negative.
pub fn scientific(size: f64, decimals: usize) -> String {
    let (mantissa, exponent) = mantissa_and_exponent(size, decimals);
    format!("{mantissa}e{exponent:+03}")
}

/// `%g` of a finite number that is not negative.
pub fn general(size: f64, digits: usize, keeps_zeros: bool) -> String {
    let digits = digits.max(1);
    let (mut text, exponent) = mantissa_and_exponent(size, digits - 1);
    let is_plain = (-4..digits as i32).contains(&exponent);
    if is_plain {
        text.retain(|letter| letter != '.');
        match usize::try_from(exponent) {
            Ok(places) => text.insert(places + 1, '.'),
            Err(_) => text.insert_str(0, &"0.000"[..(1 - exponent) as usize]),
        }
    } else if digits == 1 {
        text.push('.');
    }
    if !keeps_zeros {
        text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
    }
    if is_plain { text } else { format!("{text}e{exponent:+03}") }
}

fn mantissa_and_exponent(size: f64, decimals: usize) -> (String, i32) {
    let mut text = format!("{size:.decimals$e}");
    let letter = text.rfind('e').expect("a finite number has an exponent");
    let exponent = text[letter + 1..].parse().expect("an exponent is an integer");
    text.truncate(letter);
    (text, exponent)
}
