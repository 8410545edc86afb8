//! Lua's patterns, matched by backtracking, with a step for each thing that is tried.

use std::ops::Range;

use crate::redis::script::heap::{Fault, Meter};
use crate::redis::script::number::is_space;

const MAX_CAPTURES: usize = 32;
/// Of choices that are open at once. Each takes native stack.
const MAX_DEPTH: usize = 500;

pub enum Stop {
    Invalid(&'static str),
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

/// Where the match ends, if there is one.
type Attempt = Result<Option<usize>, Stop>;

#[derive(Clone)]
pub enum Capture {
    Open(usize),
    Text(Range<usize>),
    Position(usize),
}

pub struct Match {
    pub range: Range<usize>,
    pub captures: Vec<Capture>,
}

/// The first match that starts within `starts`. An anchor must be off the pattern already.
pub fn find(
    meter: &mut Meter,
    subject: &[u8],
    pattern: &[u8],
    starts: Range<usize>,
) -> Result<Option<Match>, Stop> {
    let mut matcher = Matcher { meter, subject, captures: Vec::new() };
    for start in starts {
        if let Some(end) = matcher.sequence(start, pattern, 0)? {
            return Ok(Some(Match { range: start..end, captures: matcher.captures }));
        }
    }
    Ok(None)
}

struct Matcher<'a> {
    meter: &'a mut Meter,
    subject: &'a [u8],
    captures: Vec<Capture>,
}

impl Matcher<'_> {
    fn sequence(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Attempt {
        if depth > MAX_DEPTH {
            return Err(Stop::Invalid("pattern too complex"));
        }
        let depth = depth + 1;
        loop {
            self.meter.charge(1)?;
            let (end, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), at, rest, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Stop::Invalid("unbalanced pattern")),
                [b'%', b'f', rest @ ..] => {
                    let (set, rest) = self.split_class(rest, true)?;
                    (self.is_frontier(at, set).then_some(at), rest)
                }
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match self.split_class(pattern, false)? {
                    (class, [b'*', rest @ ..]) => return self.longest(at, class, 0, rest, depth),
                    (class, [b'+', rest @ ..]) => return self.longest(at, class, 1, rest, depth),
                    (class, [b'-', rest @ ..]) => return self.shortest(at, class, rest, depth),
                    (class, [b'?', rest @ ..]) => {
                        if self.is_at(at, class)
                            && let Some(end) = self.sequence(at + 1, rest, depth)?
                        {
                            return Ok(Some(end));
                        }
                        (Some(at), rest)
                    }
                    (class, rest) => (self.is_at(at, class).then_some(at + 1), rest),
                },
            };
            let Some(end) = end else { return Ok(None) };
            (at, pattern) = (end, rest);
        }
    }

    /// Takes off what stands for one byte: itself, `.`, `%a` or `[set]`.
    fn split_class<'p>(
        &mut self,
        pattern: &'p [u8],
        needs_set: bool,
    ) -> Result<(&'p [u8], &'p [u8]), Stop> {
        let length = match pattern {
            [b'[', ..] => {
                let length = set_length(pattern);
                self.meter.charge(length.unwrap_or(pattern.len()) / 2)?;
                length.ok_or(Stop::Invalid("malformed pattern (missing ']')"))?
            }
            _ if needs_set => return Err(Stop::Invalid("missing '[' after '%f' in pattern")),
            [b'%'] => return Err(Stop::Invalid("malformed pattern (ends with '%')")),
            [b'%', ..] => 2,
            _ => 1,
        };
        Ok(pattern.split_at(length))
    }

    fn is_at(&self, at: usize, class: &[u8]) -> bool {
        self.subject.get(at).is_some_and(|&byte| is_in_class(byte, class))
    }

    /// The subject counts as having a zero byte at each end.
    fn is_frontier(&self, at: usize, set: &[u8]) -> bool {
        let (before, after) = self.subject.split_at(at);
        let is_in = |byte: Option<&u8>| is_in_class(byte.copied().unwrap_or(0), set);
        !is_in(before.last()) && is_in(after.first())
    }

    fn longest(
        &mut self,
        at: usize,
        class: &[u8],
        least: usize,
        rest: &[u8],
        depth: usize,
    ) -> Attempt {
        let mut last = at;
        while self.is_at(last, class) {
            self.meter.charge(1 + class.len() / 4)?;
            last += 1;
        }
        for next in (at + least..last + 1).rev() {
            if let Some(end) = self.sequence(next, rest, depth)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn shortest(&mut self, mut at: usize, class: &[u8], rest: &[u8], depth: usize) -> Attempt {
        loop {
            let end = self.sequence(at, rest, depth)?;
            if end.is_some() || !self.is_at(at, class) {
                return Ok(end);
            }
            self.meter.charge(1 + class.len() / 4)?;
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8], depth: usize) -> Attempt {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Stop::Invalid("too many captures"));
        }
        self.captures.push(capture);
        let end = self.sequence(at, rest, depth)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> Attempt {
        let innermost = self.captures.iter().enumerate().rev().find_map(|(index, it)| match it {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = innermost.ok_or(Stop::Invalid("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(start..at);
        let end = self.sequence(at, rest, depth)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Attempt {
        if self.subject.get(at) != Some(&open) {
            return Ok(None);
        }
        let (inside, mut unclosed) = (&self.subject[at + 1..], 1);
        let length = inside.iter().position(|&byte| {
            unclosed += if byte == close { -1 } else { i64::from(byte == open) };
            unclosed == 0
        });
        self.meter.charge(length.unwrap_or(inside.len()) / 4)?;
        Ok(length.map(|length| at + length + 2))
    }

    /// `%1` and the like.
    fn repeated(&mut self, at: usize, digit: u8) -> Attempt {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(Capture::Text(range)) => {
                self.meter.charge_bytes(range.len())?;
                let is_repeated = self.subject[at..].starts_with(&self.subject[range.clone()]);
                Ok(is_repeated.then_some(at + range.len()))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Stop::Invalid("invalid capture index")),
        }
    }
}

/// The first member of a set may be `]`.
fn set_length(pattern: &[u8]) -> Option<usize> {
    let mut at = if pattern.get(1) == Some(&b'^') { 2 } else { 1 };
    loop {
        at += if *pattern.get(at)? == b'%' { 2 } else { 1 };
        if *pattern.get(at)? == b']' {
            return Some(at + 1);
        }
    }
}

#[inline]
fn is_in_class(byte: u8, class: &[u8]) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_in_named_class(byte, *letter),
        [b'[', b'^', members @ .., b']'] => !is_in_set(byte, members),
        [b'[', members @ .., b']'] => is_in_set(byte, members),
        _ => class == [byte],
    }
}

fn is_in_set(byte: u8, mut members: &[u8]) -> bool {
    loop {
        let is_member;
        (is_member, members) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_in_named_class(byte, *letter), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_member {
            return true;
        }
    }
}

fn is_in_named_class(byte: u8, letter: u8) -> bool {
    let is_member = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => is_space(byte),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == letter,
    };
    is_member != letter.is_ascii_uppercase()
}
