//! `string.format`.

use super::module::Module;
use crate::redis::script::heap::{Buffer, Outcome};
use crate::redis::script::number::{self, until_nul};
use crate::redis::script::vm::Machine;

const FLAGS: &[u8] = b"-+ #0";
/// Lua passes a string of this length whole, zero bytes and all.
const LONG_STRING: usize = 100;
const STEPS_FOR_DIRECTIVE: usize = 16;

pub const MODULE: Module =
    Module { name: "string", functions: &[("format", format)], constants: &[] };

/// `%`, then flags, a width, a precision and a letter.
struct Directive<'a> {
    flags: &'a [u8],
    width: usize,
    precision: Option<usize>,
    letter: u8,
}

fn format(lua: &mut Machine<'_>) -> Outcome {
    let template = lua.text_argument(1)?;
    lua.charge(4 + template.len() / 8)?;
    let (mut rest, mut out, mut position) = (&template[..], Buffer::default(), 1);
    while let Some(percent) = rest.iter().position(|&byte| byte == b'%') {
        out.add(lua.meter(), &rest[..percent])?;
        rest = &rest[percent + 1..];
        if let [b'%', after @ ..] = rest {
            out.add(lua.meter(), b"%")?;
            rest = after;
            continue;
        }
        position += 1;
        if position > lua.argument_count() {
            return Err(lua.bad_argument(position, "no value"));
        }
        lua.charge(STEPS_FOR_DIRECTIVE)?;
        let directive = Directive::take(&mut rest).map_err(|problem| lua.error(problem))?;
        directive.write(lua, position, &mut out)?;
    }
    out.add(lua.meter(), rest)?;
    lua.give_text(&out)
}

fn take_two_digits(rest: &mut &[u8]) -> usize {
    let digits;
    (digits, *rest) =
        rest.split_at(rest.iter().take(2).take_while(|it| it.is_ascii_digit()).count());
    digits.iter().fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0'))
}

impl<'a> Directive<'a> {
    fn take(rest: &mut &'a [u8]) -> Result<Self, &'static str> {
        let flags;
        (flags, *rest) = rest.split_at(rest.iter().take_while(|it| FLAGS.contains(it)).count());
        if flags.len() > FLAGS.len() {
            return Err("invalid format (repeated flags)");
        }
        let width = take_two_digits(rest);
        let precision = rest.strip_prefix(b".").map(|digits| {
            *rest = digits;
            take_two_digits(rest)
        });
        match rest.split_off_first().copied().unwrap_or(0) {
            b'0'..=b'9' => Err("invalid format (width or precision too long)"),
            letter => Ok(Self { flags, width, precision, letter }),
        }
    }

    fn has(&self, flag: u8) -> bool {
        self.flags.contains(&flag)
    }

    fn write(&self, lua: &mut Machine<'_>, position: usize, out: &mut Buffer) -> Outcome {
        let text = match self.letter {
            b'c' => {
                let byte = lua.integer_argument(position)? as u8;
                self.padded("", &[byte], false)
            }
            b'd' | b'i' | b'o' | b'u' | b'x' | b'X' => self.integer(lua.number_argument(position)?),
            b'e' | b'E' | b'f' | b'g' | b'G' => {
                let number = lua.number_argument(position)?;
                lua.charge(40 + number::steps_to_write(number) + 8 * self.precision.unwrap_or(0))?;
                self.float(number)
            }
            b'q' => return lua.text_argument(position).and_then(|text| quote(lua, &text, out)),
            b's' => {
                let text = lua.text_argument(position)?;
                if self.precision.is_none() && text.len() >= LONG_STRING {
                    return out.add(lua.meter(), &text);
                }
                let length = text.len().min(self.precision.unwrap_or(LONG_STRING));
                self.padded("", until_nul(&text[..length]), false)
            }
            other => {
                let letter = String::from_utf8_lossy(until_nul(&[other])).into_owned();
                return Err(lua.error(format!("invalid option '%{letter}' to 'format'")));
            }
        };
        out.add(lua.meter(), until_nul(&text))
    }

    fn sign(&self, is_negative: bool) -> &'static str {
        match () {
            () if is_negative => "-",
            () if self.has(b'+') => "+",
            () if self.has(b' ') => " ",
            () => "",
        }
    }

    fn integer(&self, number: f64) -> Vec<u8> {
        let (signed, unsigned) = (number::to_integer(number), number::to_unsigned(number));
        let is_marked = self.has(b'#') && unsigned != 0;
        let (prefix, mut digits) = match self.letter {
            b'u' => ("", unsigned.to_string()),
            b'o' => ("", format!("{unsigned:o}")),
            b'x' => (if is_marked { "0x" } else { "" }, format!("{unsigned:x}")),
            b'X' => (if is_marked { "0X" } else { "" }, format!("{unsigned:X}")),
            _ => (self.sign(signed < 0), signed.unsigned_abs().to_string()),
        };
        if let Some(precision) = self.precision {
            digits = format!("{:0>precision$}", digits.trim_start_matches('0'));
        }
        if self.letter == b'o' && self.has(b'#') && !digits.starts_with('0') {
            digits.insert(0, '0');
        }
        self.padded(prefix, digits.as_bytes(), self.precision.is_none())
    }

    fn float(&self, number: f64) -> Vec<u8> {
        let (size, precision) = (number.abs(), self.precision.unwrap_or(6));
        let mut digits = match (number::name_of(number), self.letter) {
            (Some(name), _) => name.to_owned(),
            (None, b'f') => format!("{size:.precision$}"),
            (None, b'e' | b'E') => number::scientific(size, precision),
            (None, _) => number::general(size, precision, self.has(b'#')),
        };
        if self.has(b'#') && number.is_finite() && !digits.contains('.') {
            digits.insert(digits.find('e').unwrap_or(digits.len()), '.');
        }
        if self.letter.is_ascii_uppercase() {
            digits.make_ascii_uppercase();
        }
        self.padded(self.sign(number::is_negative(number)), digits.as_bytes(), number.is_finite())
    }

    fn padded(&self, prefix: &str, body: &[u8], takes_zeros: bool) -> Vec<u8> {
        let (prefix, missing) =
            (prefix.as_bytes(), self.width.saturating_sub(prefix.len() + body.len()));
        match () {
            () if self.has(b'-') => [prefix, body, &b" ".repeat(missing)].concat(),
            () if self.has(b'0') && takes_zeros => [prefix, &b"0".repeat(missing), body].concat(),
            () => [&b" ".repeat(missing), prefix, body].concat(),
        }
    }
}

/// Writes a string as Lua would read it.
fn quote(lua: &mut Machine<'_>, text: &[u8], out: &mut Buffer) -> Outcome {
    out.add(lua.meter(), b"\"")?;
    for &byte in text {
        match byte {
            b'"' | b'\\' | b'\n' => out.add(lua.meter(), &[b'\\', byte]),
            b'\r' => out.add(lua.meter(), b"\\r"),
            0 => out.add(lua.meter(), b"\\000"),
            _ => out.add(lua.meter(), &[byte]),
        }?;
    }
    out.add(lua.meter(), b"\"")
}
