//! The parts of `string` that take a pattern.

use std::ops::Range;

use super::module::Module;
use super::pattern::{self, Capture, Match, Stop};
use super::string::absolute;
use crate::redis::script::heap::{Buffer, NativeId, Outcome, Value};
use crate::redis::script::number::until_nul;
use crate::redis::script::vm::Machine;

pub const MODULE: Module = Module {
    name: "string",
    functions: &[
        ("find", find),
        ("gfind", gmatch),
        ("gmatch", gmatch),
        ("gsub", gsub),
        ("match", match_once),
    ],
    constants: &[],
};

struct Search<'a> {
    subject: &'a [u8],
    pattern: &'a [u8],
    is_anchored: bool,
}

impl<'a> Search<'a> {
    /// A pattern ends at a zero byte, as in Lua 5.1.
    fn unanchored(lua: &mut Machine<'_>, subject: &'a [u8], pattern: &'a [u8]) -> Outcome<Self> {
        lua.charge(4 + pattern.len() / 8)?;
        Ok(Self { subject, pattern: until_nul(pattern), is_anchored: false })
    }

    fn new(lua: &mut Machine<'_>, subject: &'a [u8], pattern: &'a [u8]) -> Outcome<Self> {
        let rest = pattern.strip_prefix(b"^");
        let search = Self::unanchored(lua, subject, rest.unwrap_or(pattern))?;
        Ok(Self { is_anchored: rest.is_some(), ..search })
    }

    fn from(&self, lua: &mut Machine<'_>, start: usize) -> Outcome<Option<Match>> {
        let last = if self.is_anchored { start } else { self.subject.len() };
        pattern::find(lua.meter(), self.subject, self.pattern, start..last + 1).map_err(|stop| {
            match stop {
                Stop::Invalid(message) => lua.error(message),
                Stop::Fault(fault) => fault,
            }
        })
    }

    /// Without captures, the whole match is the first.
    fn capture(&self, lua: &mut Machine<'_>, found: &Match, index: usize) -> Outcome<Value> {
        match found.captures.get(index) {
            Some(Capture::Text(range)) => lua.heap.text(&self.subject[range.clone()]),
            Some(Capture::Position(at)) => Ok((at + 1).into()),
            Some(Capture::Open(_)) => Err(lua.error("unfinished capture")),
            None if index == 0 => lua.heap.text(&self.subject[found.range.clone()]),
            None => Err(lua.error("invalid capture index")),
        }
    }

    fn push_captures(&self, lua: &mut Machine<'_>, found: &Match, at_least: usize) -> Outcome {
        (0..found.captures.len().max(at_least)).try_for_each(|index| {
            self.capture(lua, found, index).and_then(|capture| lua.give(capture))
        })
    }

    fn replace(&self, lua: &mut Machine<'_>, found: &Match, out: &mut Buffer) -> Outcome {
        let replacement = match lua.argument(3) {
            table @ Value::Table(_) => {
                let key = self.capture(lua, found, 0)?;
                lua.index(table, key)?
            }
            function if function.is_function() => {
                let slot = lua.height();
                lua.push(function);
                self.push_captures(lua, found, 1)?;
                lua.call(slot)?;
                lua.take_first(slot)
            }
            _ => return self.expand(lua, found, out),
        };
        if !replacement.is_true() {
            return out.add(lua.meter(), &self.subject[found.range.clone()]);
        }
        if !lua.add_text(out, replacement)? {
            let kind = replacement.type_name();
            return Err(lua.error(format!("invalid replacement value (a {kind})")));
        }
        Ok(())
    }

    fn expand(&self, lua: &mut Machine<'_>, found: &Match, out: &mut Buffer) -> Outcome {
        let template = lua.text_argument(3)?;
        lua.charge(template.len() / 8)?;
        let mut rest = &template[..];
        while let Some(escape) = rest.iter().position(|&byte| byte == b'%') {
            out.add(lua.meter(), &rest[..escape])?;
            match rest.get(escape + 1).copied().unwrap_or(0) {
                b'0' => out.add(lua.meter(), &self.subject[found.range.clone()])?,
                digit @ b'1'..=b'9' => match found.captures.get(usize::from(digit - b'1')) {
                    Some(Capture::Text(range)) => {
                        out.add(lua.meter(), &self.subject[range.clone()])?
                    }
                    _ => {
                        let capture = self.capture(lua, found, usize::from(digit - b'1'))?;
                        lua.add_text(out, capture)?;
                    }
                },
                other => out.add(lua.meter(), &[other])?,
            }
            rest = rest.get(escape + 2..).unwrap_or_default();
        }
        out.add(lua.meter(), rest)
    }
}

fn start_argument(lua: &mut Machine<'_>, length: usize) -> Outcome<usize> {
    Ok(absolute(lua.integer_argument_or(3, 1)?, length).saturating_sub(1).min(length))
}

fn find(lua: &mut Machine<'_>) -> Outcome {
    let (subject, pattern) = (lua.text_argument(1)?, lua.text_argument(2)?);
    let (start, search) =
        (start_argument(lua, subject.len())?, Search::new(lua, &subject, &pattern)?);
    let is_special = |byte: &u8| {
        matches!(byte, b'^' | b'$' | b'*' | b'+' | b'?' | b'.' | b'(' | b'[' | b'%' | b'-')
    };
    let found = if lua.argument(4).is_true() || !until_nul(&pattern).iter().any(is_special) {
        find_plain(lua, &subject, &pattern, start)?
            .map(|range| Match { range, captures: Vec::new() })
    } else {
        search.from(lua, start)?
    };
    let Some(found) = found else { return lua.give(Value::Nil) };
    lua.push(found.range.start + 1);
    lua.push(found.range.end);
    search.push_captures(lua, &found, 0)
}

fn find_plain(
    lua: &mut Machine<'_>,
    subject: &[u8],
    needle: &[u8],
    mut start: usize,
) -> Outcome<Option<Range<usize>>> {
    let Some(first) = needle.first() else { return Ok(Some(start..start)) };
    loop {
        let skipped = subject[start..].iter().position(|byte| byte == first);
        lua.charge(1 + skipped.unwrap_or(subject.len() - start) / 8 + needle.len() / 64)?;
        let Some(skipped) = skipped else { return Ok(None) };
        start += skipped;
        if subject[start..].starts_with(needle) {
            return Ok(Some(start..start + needle.len()));
        }
        start += 1;
    }
}

fn match_once(lua: &mut Machine<'_>) -> Outcome {
    let (subject, pattern) = (lua.text_argument(1)?, lua.text_argument(2)?);
    let (start, search) =
        (start_argument(lua, subject.len())?, Search::new(lua, &subject, &pattern)?);
    match search.from(lua, start)? {
        Some(found) => search.push_captures(lua, &found, 1),
        None => lua.give(Value::Nil),
    }
}

fn gmatch(lua: &mut Machine<'_>) -> Outcome {
    let mut state = Vec::with_capacity(3);
    for position in [1, 2] {
        state.push(match lua.argument(position) {
            text @ Value::Text(_) => text,
            _ => lua.text_argument(position).and_then(|digits| lua.heap.text(&digits))?,
        });
    }
    state.push(0.0.into());
    let state = lua.heap.list(state)?;
    lua.give(Value::Bound(NativeId::NEXT_MATCH, state))
}

pub fn next_match(lua: &mut Machine<'_>) -> Outcome {
    let [Value::Text(subject), Value::Text(pattern), Value::Number(start)] = *lua.bound_state()
    else {
        unreachable!("`gmatch` binds these")
    };
    let (subject, pattern) = (lua.heap[subject].clone(), lua.heap[pattern].clone());
    let search = Search::unanchored(lua, &subject, &pattern)?;
    let Some(found) = search.from(lua, start as usize)? else { return Ok(()) };
    lua.bound_state()[2] = next_start(&found).into();
    search.push_captures(lua, &found, 1)
}

fn next_start(found: &Match) -> usize {
    found.range.end + usize::from(found.range.is_empty())
}

fn gsub(lua: &mut Machine<'_>) -> Outcome {
    let (subject, pattern) = (lua.text_argument(1)?, lua.text_argument(2)?);
    let (most, replacement) = (lua.int_argument_or(4, i32::MAX.into())?, lua.argument(3));
    if !(replacement.is_textual()
        || replacement.is_function()
        || matches!(replacement, Value::Table(_)))
    {
        return Err(lua.bad_argument(3, "string/function/table expected"));
    }
    let search = Search::new(lua, &subject, &pattern)?;
    let most = if search.is_anchored { most.min(1) } else { most };
    let (mut out, mut copied, mut start, mut count) = (Buffer::default(), 0, 0, 0);
    while count < most
        && let Some(found) = search.from(lua, start)?
    {
        lua.charge(3)?;
        out.add(lua.meter(), &subject[copied..found.range.start])?;
        search.replace(lua, &found, &mut out)?;
        (copied, start, count) = (found.range.end, next_start(&found), count + 1);
    }
    out.add(lua.meter(), &subject[copied..])?;
    lua.give_text(&out)?;
    lua.give(count)
}
