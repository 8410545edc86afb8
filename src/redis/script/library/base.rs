//! The basic functions.

use super::module::{Member, Module};
use crate::redis::script::heap::{Fault, NativeId, Outcome, Value, Word};
use crate::redis::script::number::{LUA_DIGITS, is_space};
use crate::redis::script::vm::Machine;

const MAX_UNPACKED: i64 = 1 << 20;
/// How often `xpcall` passes its handler an error of the handler's own.
const MAX_HANDLER_ERRORS: usize = 200;

pub const MODULE: Module = Module {
    name: "_G",
    functions: &[
        ("assert", assert),
        ("collectgarbage", collectgarbage),
        ("error", error),
        ("gcinfo", |lua| lua.give(lua.heap.meter.memory() / 1024)),
        ("getmetatable", getmetatable),
        ("ipairs", |lua| iterator(lua, NativeId::NEXT_ITEM, 0.0.into())),
        ("pairs", |lua| iterator(lua, NativeId::NEXT, Value::Nil)),
        ("pcall", pcall),
        ("rawequal", rawequal),
        ("rawget", rawget),
        ("rawset", rawset),
        ("select", select),
        ("setmetatable", setmetatable),
        ("tonumber", tonumber),
        ("tostring", tostring),
        ("type", |lua| lua.any_argument(1).and_then(|value| lua.give(value.kind()))),
        ("unpack", unpack),
        ("xpcall", xpcall),
    ],
    constants: &[("_VERSION", Member::Text("Lua 5.1"))],
};

fn assert(lua: &mut Machine<'_>) -> Outcome {
    if lua.any_argument(1)?.is_true() {
        return lua.give_arguments(0);
    }
    let message = lua.optional_text_argument(2)?;
    Err(lua.error_at(1, message.as_deref().unwrap_or(b"assertion failed!")))
}

fn error(lua: &mut Machine<'_>) -> Outcome {
    let (error, level) = (lua.argument(1), lua.int_argument_or(2, 1)?);
    if level > 0
        && let Some(message) = lua.text_from(error)?
    {
        lua.charge(lua.thread.frames.len().min(level as usize))?;
        return Err(lua.error_at(level as usize, &message));
    }
    Err(Fault::Error(error))
}

fn pcall(lua: &mut Machine<'_>) -> Outcome {
    lua.any_argument(1)?;
    let status = lua.height();
    lua.push(true);
    lua.give_arguments(0)?;
    let Some(mut error) = lua.protected_call(status + 1)? else { return Ok(()) };
    // Scripts that were written before Redis threw tables expect a string.
    if let Value::Table(_) = error {
        lua.push(error);
        let message = lua.index(error, Word::Error.into())?;
        error = if message.is_textual() { message } else { error };
    }
    give_failure(lua, status, error)
}

fn give_failure(lua: &mut Machine<'_>, status: usize, error: Value) -> Outcome {
    lua.thread.stack.truncate(status);
    lua.push(false);
    lua.give(error)
}

/// Scripts have no `debug`, so a handler cannot tell that the stack is unwound before it runs.
fn xpcall(lua: &mut Machine<'_>) -> Outcome {
    let (handler, status) = (lua.any_argument(2)?, lua.height());
    lua.push(true);
    lua.push(lua.argument(1));
    let Some(mut error) = lua.protected_call(status + 1)? else { return Ok(()) };
    for _ in (0..MAX_HANDLER_ERRORS).take_while(|_| handler.is_function()) {
        lua.thread.stack.extend([handler, error]);
        let Some(again) = lua.protected_call(status + 1)? else {
            let handled = lua.take_first(status + 1);
            return give_failure(lua, status, handled);
        };
        error = again;
    }
    let error = lua.heap.text(b"error in error handling")?;
    give_failure(lua, status, error)
}

/// The collector keeps its own pace, so the options that would tune it only answer.
fn collectgarbage(lua: &mut Machine<'_>) -> Outcome {
    let option = lua.optional_text_argument(1)?;
    lua.int_argument_or(2, 0)?;
    match option.as_deref().unwrap_or(b"collect") {
        b"collect" => lua.collect().and_then(|()| lua.give(0.0)),
        b"step" => lua.collect().and_then(|()| lua.give(true)),
        b"count" => lua.give(lua.heap.meter.memory() as f64 / 1024.0),
        b"stop" | b"restart" => lua.give(0.0),
        b"setpause" | b"setstepmul" => lua.give(200.0),
        other => {
            Err(lua.bad_argument(1, format!("invalid option '{}'", String::from_utf8_lossy(other))))
        }
    }
}

fn getmetatable(lua: &mut Machine<'_>) -> Outcome {
    let value = lua.any_argument(1)?;
    match lua.metamethod(value, Word::Metatable) {
        Value::Nil => lua.give(lua.metatable(value).map_or(Value::Nil, Value::Table)),
        disguise => lua.give(disguise),
    }
}

fn setmetatable(lua: &mut Machine<'_>) -> Outcome {
    let table = lua.table_argument(1)?;
    let metatable = match lua.argument(2) {
        Value::Table(metatable) => Some(metatable),
        Value::Nil if lua.argument_count() >= 2 => None,
        _ => return Err(lua.bad_argument(2, "nil or table expected")),
    };
    if !lua.metamethod(table.into(), Word::Metatable).is_nil() {
        return Err(lua.error("cannot change a protected metatable"));
    }
    lua.check_writable(table)?;
    lua.heap[table].metatable = metatable;
    lua.give(table)
}

fn iterator(lua: &mut Machine<'_>, step: NativeId, start: Value) -> Outcome {
    let table = lua.table_argument(1)?;
    lua.thread.stack.extend([Value::Native(step), table.into(), start]);
    Ok(())
}

pub fn next(lua: &mut Machine<'_>) -> Outcome {
    let table = lua.table_argument(1)?;
    let Some((key, value)) = lua.next(table, lua.argument(2))? else { return lua.give(Value::Nil) };
    lua.push(key);
    lua.give(value)
}

pub fn next_item(lua: &mut Machine<'_>) -> Outcome {
    let (index, table) = (lua.int_argument(2)? + 1, lua.table_argument(1)?);
    let item = lua.heap[table].get(index);
    if !item.is_nil() {
        lua.thread.stack.extend([index.into(), item]);
    }
    Ok(())
}

fn rawequal(lua: &mut Machine<'_>) -> Outcome {
    let is_equal = lua.any_argument(1)? == lua.any_argument(2)?;
    lua.give(is_equal)
}

fn rawget(lua: &mut Machine<'_>) -> Outcome {
    let (table, key) = (lua.table_argument(1)?, lua.any_argument(2)?);
    lua.give(lua.heap[table].get(key))
}

fn rawset(lua: &mut Machine<'_>) -> Outcome {
    let (table, key, value) = (lua.table_argument(1)?, lua.any_argument(2)?, lua.any_argument(3)?);
    lua.raw_set(table, key, value)?;
    lua.give(table)
}

fn select(lua: &mut Machine<'_>) -> Outcome {
    let count = lua.argument_count() as i64;
    if matches!(lua.argument(1), Value::Text(text) if lua.heap[text].starts_with(b"#")) {
        return lua.give(count - 1);
    }
    let index = lua.int_argument(1)?;
    match if index < 0 { count + index } else { index } {
        skipped @ 1.. => lua.give_arguments(skipped as usize),
        _ => Err(lua.bad_argument(1, "index out of range")),
    }
}

fn unpack(lua: &mut Machine<'_>) -> Outcome {
    let table = lua.table_argument(1)?;
    let length = lua.heap.length(table)? as i64;
    let (first, last) = (lua.int_argument_or(2, 1)?, lua.int_argument_or(3, length)?);
    let count = (last - first + 1).max(0);
    if count > MAX_UNPACKED {
        return Err(lua.error("too many results to unpack"));
    }
    lua.reserve(count as usize)?;
    lua.charge(count as usize / 2)?;
    let table = &lua.heap[table];
    lua.thread.stack.extend((first..last + 1).map(|index| table.get(index)));
    Ok(())
}

fn tonumber(lua: &mut Machine<'_>) -> Outcome {
    let number = match lua.int_argument_or(2, 10)? {
        10 => lua.any_argument(1).and_then(|value| lua.number_from(value))?,
        base => {
            let text = lua.text_argument(1)?;
            if !(2..=36).contains(&base) {
                return Err(lua.bad_argument(2, "base out of range"));
            }
            lua.charge(text.len())?;
            parse_unsigned(&text, base as u32).map(|number| number as f64)
        }
    };
    lua.give(number.map_or(Value::Nil, Value::Number))
}

/// As `strtoul`, which stops at its maximum and lets a minus wrap around.
fn parse_unsigned(text: &[u8], base: u32) -> Option<u64> {
    let start = text.iter().position(|&byte| !is_space(byte))?;
    let text = &text[start..=text.iter().rposition(|&byte| !is_space(byte))?];
    let digits = match &text[usize::from(matches!(text[0], b'+' | b'-'))..] {
        [] => return None,
        [b'0', b'x' | b'X', digits @ ..] if base == 16 && !digits.is_empty() => digits,
        digits => digits,
    };
    let mut size = Some(0u64);
    for &digit in digits {
        let digit = char::from(digit).to_digit(base)?;
        size = size.and_then(|size| size.checked_mul(base.into())?.checked_add(digit.into()));
    }
    Some(size.map_or(u64::MAX, |size| if text[0] == b'-' { size.wrapping_neg() } else { size }))
}

fn tostring(lua: &mut Machine<'_>) -> Outcome {
    let value = lua.any_argument(1)?;
    let text = match lua.metamethod(value, Word::ToString) {
        Value::Nil => plain_text(lua, value)?,
        handler => lua.call_with(handler, &[value])?,
    };
    lua.give(text)
}

/// `tostring` without metamethods. An object shows its number in place of an address.
pub fn plain_text(lua: &mut Machine<'_>, value: Value) -> Outcome<Value> {
    match value {
        Value::Text(_) => Ok(value),
        Value::Nil => Ok(Word::Nil.into()),
        Value::Bool(truth) => lua.heap.text(if truth { b"true" } else { b"false" }),
        Value::Null => lua.heap.text(b"userdata: (nil)"),
        Value::Number(_) => {
            lua.heap.add_text(&mut lua.buffer, value, LUA_DIGITS)?;
            let text = lua.heap.text(&lua.buffer);
            lua.buffer.clear();
            text
        }
        _ => {
            lua.charge(20)?;
            lua.heap.text(format!("{}: {:#014x}", value.type_name(), value.identity()).as_bytes())
        }
    }
}
