//! The parts of `string` that need no pattern or format.

use super::module::Module;
use crate::redis::script::heap::{Outcome, Value};
use crate::redis::script::vm::Machine;

pub const MODULE: Module = Module {
    name: "string",
    functions: &[
        ("byte", byte),
        ("char", char),
        ("dump", dump),
        ("len", |lua| lua.text_argument(1).and_then(|text| lua.give(text.len()))),
        ("lower", |lua| transform(lua, <[u8]>::make_ascii_lowercase)),
        ("rep", rep),
        ("reverse", |lua| transform(lua, <[u8]>::reverse)),
        ("sub", sub),
        ("upper", |lua| transform(lua, <[u8]>::make_ascii_uppercase)),
    ],
    constants: &[],
};

/// A position from 1, where a negative one counts from the end.
pub fn absolute(position: i64, length: usize) -> usize {
    (if position < 0 { position + length as i64 + 1 } else { position }).max(0) as usize
}

fn slice(text: &[u8], first: i64, last: i64) -> &[u8] {
    let (first, last) = (absolute(first, text.len()), absolute(last, text.len()));
    text.get(first.max(1) - 1..last.min(text.len())).unwrap_or_default()
}

fn sub(lua: &mut Machine<'_>) -> Outcome {
    let (text, first) = (lua.text_argument(1)?, lua.integer_argument(2)?);
    let last = lua.integer_argument_or(3, -1)?;
    lua.give_text(slice(&text, first, last))
}

fn byte(lua: &mut Machine<'_>) -> Outcome {
    let (text, first) = (lua.text_argument(1)?, lua.integer_argument_or(2, 1)?);
    let bytes = slice(&text, first, lua.integer_argument_or(3, first)?);
    lua.reserve(bytes.len())?;
    lua.thread.stack.extend(bytes.iter().map(|&byte| Value::Number(byte.into())));
    Ok(())
}

fn char(lua: &mut Machine<'_>) -> Outcome {
    lua.charge(3 + lua.argument_count())?;
    let bytes = (1..=lua.argument_count()).map(|position| {
        let code = lua.int_argument(position)?;
        u8::try_from(code).map_err(|_| lua.bad_argument(position, "invalid value"))
    });
    let bytes = bytes.collect::<Outcome<Vec<u8>>>()?;
    lua.give_text(&bytes)
}

/// Nothing can load bytecode, so a dump is only the signature that marks it.
fn dump(lua: &mut Machine<'_>) -> Outcome {
    match lua.function_argument(1)? {
        Value::Closure(_) => lua.give_text(b"\x1bLua"),
        _ => Err(lua.error("unable to dump given function")),
    }
}

fn transform(lua: &mut Machine<'_>, change: fn(&mut [u8])) -> Outcome {
    let text = lua.text_argument(1)?;
    lua.meter().write_scratch(text.len())?;
    lua.charge(3 + text.len() / 16)?;
    let mut bytes = text.to_vec();
    change(&mut bytes);
    lua.give_text(&bytes)
}

fn rep(lua: &mut Machine<'_>) -> Outcome {
    let (text, count) = (lua.text_argument(1)?, lua.integer_argument(2)?.max(0) as usize);
    lua.meter().write_scratch(text.len().saturating_mul(count))?;
    lua.give_text(&text.repeat(if text.is_empty() { 0 } else { count }))
}
