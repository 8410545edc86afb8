//! An incremental request parser that copies nothing and checks each limit before the data comes.

use std::sync::LazyLock;

use super::{Args, Span, inline, parse_integer};
use crate::config::Limits;

/// For an inline command, and for a line that gives a length.
const MAX_LINE: usize = 64 << 10;

/// The limit that a request broke, by its name in the config, and the limit's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub setting: &'static str,
    pub limit: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// More input is needed.
    Incomplete,
    /// A request, whose arguments `Parser::args` gives. It may have none.
    Request,
    /// A request is too large. The rest of it will be skipped.
    Refused(Refusal),
    /// Part of a refused request was skipped.
    Skipped,
    /// The stream cannot be followed any further. The cause is in Redis's words, where it has any.
    Broken(&'static str),
}

#[derive(Default)]
pub struct Parser {
    spans: Vec<Span>,
    /// Arguments still to come in the request under way.
    remaining: u64,
    /// How much of that request has been parsed.
    offset: usize,
    /// How long it is at least, by the lengths read so far.
    announced: usize,
    skipping: bool,
    bytes_to_skip: u64,
}

enum Line {
    Number(i64, usize),
    Incomplete,
    Invalid,
    Endless,
}

fn longest_line(limits: &Limits) -> usize {
    MAX_LINE.min(limits.max_request_size)
}

/// Reads the number after a type byte, and says how long its line is.
#[inline(always)]
fn number_line(input: &[u8], limits: &Limits) -> Line {
    match *input {
        [_, a @ b'0'..=b'9', b'\r', b'\n', ..] => Line::Number((a - b'0').into(), 4),
        [_, a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Line::Number(((a - b'0') * 10 + (b - b'0')).into(), 5)
        }
        _ => long_number_line(input, limits),
    }
}

#[inline(never)]
fn long_number_line(input: &[u8], limits: &Limits) -> Line {
    let longest = longest_line(limits);
    match input.iter().take(longest).position(|&byte| byte == b'\n') {
        Some(end) => input[1..end]
            .strip_suffix(b"\r")
            .and_then(parse_integer)
            .map_or(Line::Invalid, |number| Line::Number(number, end + 1)),
        None if input.len() < longest => Line::Incomplete,
        None => Line::Endless,
    }
}

impl Parser {
    /// The arguments of the request just parsed from `input`.
    #[inline]
    pub fn args<'a>(&'a self, input: &'a [u8]) -> Args<'a> {
        Args { bytes: input, spans: &self.spans }
    }

    /// Parses from the start of `input`, and says how many bytes are done with. The next call's
    /// input must start after those. An inline command is unquoted in place.
    #[inline]
    pub fn parse(&mut self, input: &mut [u8], limits: &Limits) -> (Parsed, usize) {
        if self.skipping {
            return self.skip(input, limits);
        }
        if self.remaining == 0 {
            self.spans.clear();
            self.announced = 0;
            match input.first() {
                None => return (Parsed::Incomplete, 0),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input, limits),
            }
            match number_line(input, limits) {
                Line::Number(count, length) => {
                    (self.remaining, self.offset) = (count.max(0) as u64, length)
                }
                Line::Incomplete => return (Parsed::Incomplete, 0),
                Line::Invalid => return (Parsed::Broken("invalid multibulk length"), 0),
                Line::Endless => return (Parsed::Broken("too big mbulk count string"), 0),
            }
            if self.remaining > limits.max_arguments as u64 {
                return self.refuse("max_arguments", limits.max_arguments);
            }
        }
        while self.remaining > 0 {
            let (length, header) = match bulk_header(&input[self.offset..], limits) {
                Ok(found) => found,
                Err(parsed) => return (parsed, 0),
            };
            if length > limits.max_value_size as u64 {
                return self.refuse("max_value_size", limits.max_value_size);
            }
            let (start, length) = (self.offset + header, length as usize);
            if start + length + 2 > limits.max_request_size {
                return self.refuse("max_request_size", limits.max_request_size);
            }
            match input.get(start + length..start + length + 2) {
                Some(b"\r\n") => self.spans.push(Span::new(start, length)),
                Some(_) => return (Parsed::Broken("a bulk string does not end with CRLF"), 0),
                None => {
                    self.announced = start + length + 2;
                    return (Parsed::Incomplete, 0);
                }
            }
            self.offset = start + length + 2;
            self.remaining -= 1;
        }
        (Parsed::Request, self.offset)
    }

    /// How many bytes the request under way is known to have.
    pub fn announced(&self) -> usize {
        if self.remaining > 0 && !self.skipping { self.announced } else { 0 }
    }

    fn refuse(&mut self, setting: &'static str, limit: usize) -> (Parsed, usize) {
        self.skipping = true;
        (Parsed::Refused(Refusal { setting, limit }), self.offset)
    }

    fn skip(&mut self, input: &[u8], limits: &Limits) -> (Parsed, usize) {
        let mut used = 0;
        if self.bytes_to_skip == 0 {
            match bulk_header(input, limits) {
                Ok((length, header)) => (self.bytes_to_skip, used) = (length + 2, header),
                Err(parsed) => return (parsed, 0),
            }
            self.remaining -= 1;
        }
        let skipped = self.bytes_to_skip.min((input.len() - used) as u64);
        self.bytes_to_skip -= skipped;
        self.skipping = self.remaining > 0 || self.bytes_to_skip > 0;
        used += skipped as usize;
        (if used == 0 { Parsed::Incomplete } else { Parsed::Skipped }, used)
    }

    fn parse_inline(&mut self, input: &mut [u8], limits: &Limits) -> (Parsed, usize) {
        let longest = longest_line(limits);
        let Some(end) = input.iter().take(longest).position(|&byte| byte == b'\n') else {
            let too_long = input.len() >= longest;
            return (
                if too_long {
                    Parsed::Broken("too big inline request")
                } else {
                    Parsed::Incomplete
                },
                0,
            );
        };
        let refusal = |setting, limit| Parsed::Refused(Refusal { setting, limit });
        let parsed = if inline::split(&mut input[..end], &mut self.spans).is_none() {
            Parsed::Broken("unbalanced quotes in request")
        } else if self.spans.len() > limits.max_arguments {
            refusal("max_arguments", limits.max_arguments)
        } else if self.spans.iter().any(|span| span.length as usize > limits.max_value_size) {
            refusal("max_value_size", limits.max_value_size)
        } else {
            Parsed::Request
        };
        (parsed, end + 1)
    }

    /// Gives back the memory that one large request took.
    pub fn shrink(&mut self) {
        if self.remaining == 0 {
            self.spans.clear();
            self.spans.shrink_to(1024);
        }
    }
}

/// A bulk string's length, and the length of the line that gives it.
#[inline(always)]
fn bulk_header(input: &[u8], limits: &Limits) -> Result<(u64, usize), Parsed> {
    match input.first() {
        None => Err(Parsed::Incomplete),
        Some(b'$') => match number_line(input, limits) {
            Line::Number(length @ 0.., header) => Ok((length as u64, header)),
            Line::Incomplete => Err(Parsed::Incomplete),
            Line::Endless => Err(Parsed::Broken("too big bulk count string")),
            _ => Err(Parsed::Broken("invalid bulk length")),
        },
        Some(&other) => Err(Parsed::Broken(expected_bulk(other))),
    }
}

#[cold]
fn expected_bulk(got: u8) -> &'static str {
    static CAUSES: LazyLock<Vec<String>> =
        LazyLock::new(|| ('\0'..='\x7f').map(|got| format!("expected '$', got '{got}'")).collect());
    CAUSES.get(usize::from(got)).map_or("expected '$', got '?'", String::as_str)
}
