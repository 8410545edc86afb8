//! The functions that set an option if they are given a value, and give the value in force.

use std::ops::RangeInclusive;

use crate::redis::script::heap::{Outcome, Value};
use crate::redis::script::vm::{InvalidNumbers, Machine};

const ANY: usize = i32::MAX as usize;

pub fn decode_invalid_numbers(lua: &mut Machine<'_>) -> Outcome {
    check_at_most(lua, 1)?;
    switch(lua, lua.settings.json.decodes_invalid_numbers)
        .map(|is_on| lua.settings.json.decodes_invalid_numbers = is_on)
}

pub fn encode_keep_buffer(lua: &mut Machine<'_>) -> Outcome {
    check_at_most(lua, 1)?;
    switch(lua, lua.settings.json.keeps_buffer).map(|is_on| lua.settings.json.keeps_buffer = is_on)
}

pub fn encode_invalid_numbers(lua: &mut Machine<'_>) -> Outcome {
    check_at_most(lua, 1)?;
    let current = lua.settings.json.invalid_numbers;
    let is_null = match lua.argument(1) {
        Value::Text(text) => *lua.heap[text] == *b"null",
        other => other.is_nil() && current == InvalidNumbers::Null,
    };
    lua.settings.json.invalid_numbers = if is_null {
        lua.give_text(b"null").map(|()| InvalidNumbers::Null)?
    } else if switch(lua, current == InvalidNumbers::Written)? {
        InvalidNumbers::Written
    } else {
        InvalidNumbers::Refused
    };
    Ok(())
}

pub fn decode_max_depth(lua: &mut Machine<'_>) -> Outcome {
    check_at_most(lua, 1)?;
    integer(lua, 1, 1..=ANY, lua.settings.json.decode_max_depth)
        .map(|depth| lua.settings.json.decode_max_depth = depth)
}

pub fn encode_max_depth(lua: &mut Machine<'_>) -> Outcome {
    check_at_most(lua, 1)?;
    integer(lua, 1, 1..=ANY, lua.settings.json.encode_max_depth)
        .map(|depth| lua.settings.json.encode_max_depth = depth)
}

pub fn encode_number_precision(lua: &mut Machine<'_>) -> Outcome {
    check_at_most(lua, 1)?;
    integer(lua, 1, 1..=14, lua.settings.json.digits)
        .map(|digits| lua.settings.json.digits = digits)
}

pub fn encode_sparse_array(lua: &mut Machine<'_>) -> Outcome {
    check_at_most(lua, 3)?;
    lua.settings.json.converts_sparse = switch(lua, lua.settings.json.converts_sparse)?;
    lua.settings.json.sparse_ratio = integer(lua, 2, 0..=ANY, lua.settings.json.sparse_ratio)?;
    lua.settings.json.sparse_safe = integer(lua, 3, 0..=ANY, lua.settings.json.sparse_safe)?;
    Ok(())
}

fn check_at_most(lua: &mut Machine<'_>, count: usize) -> Outcome {
    if lua.argument_count() > count {
        return Err(lua.bad_argument(count + 1, "found too many arguments"));
    }
    Ok(())
}

/// Pushes the new value too, as does `integer`.
fn switch(lua: &mut Machine<'_>, current: bool) -> Outcome<bool> {
    let is_on = match lua.argument(1) {
        Value::Nil => current,
        Value::Bool(is_on) => is_on,
        _ => match &*lua.text_argument(1)? {
            b"on" => true,
            b"off" => false,
            other => {
                let other = String::from_utf8_lossy(other);
                return Err(lua.bad_argument(1, format!("invalid option '{other}'")));
            }
        },
    };
    lua.push(is_on);
    Ok(is_on)
}

fn integer(
    lua: &mut Machine<'_>,
    position: usize,
    allowed: RangeInclusive<usize>,
    current: usize,
) -> Outcome<usize> {
    let value = usize::try_from(lua.int_argument_or(position, current as i64)?).ok();
    let Some(value) = value.filter(|value| allowed.contains(value)) else {
        let (low, high) = allowed.into_inner();
        return Err(lua.bad_argument(1, format!("expected integer between {low} and {high}")));
    };
    lua.push(value);
    Ok(value)
}
