//! `bit`: operations on 32 bits, with signed results.

use super::module::Module;
use crate::redis::script::heap::Outcome;
use crate::redis::script::number::canonical;
use crate::redis::script::vm::Machine;

pub const MODULE: Module = Module {
    name: "bit",
    functions: &[
        ("arshift", |lua| shift(lua, i32::wrapping_shr)),
        ("band", |lua| fold(lua, |left, right| left & right)),
        ("bnot", |lua| map(lua, |bits| !bits)),
        ("bor", |lua| fold(lua, |left, right| left | right)),
        ("bswap", |lua| map(lua, i32::swap_bytes)),
        ("bxor", |lua| fold(lua, |left, right| left ^ right)),
        ("lshift", |lua| shift(lua, i32::wrapping_shl)),
        ("rol", |lua| shift(lua, i32::rotate_left)),
        ("ror", |lua| shift(lua, i32::rotate_right)),
        ("rshift", |lua| shift(lua, |bits, by| (bits as u32).wrapping_shr(by) as i32)),
        ("tobit", |lua| map(lua, |bits| bits)),
        ("tohex", tohex),
    ],
    constants: &[],
};

/// Adding 2^52 + 2^51 rounds to a whole number, and leaves that in the low bits of the mantissa.
fn bits_argument(lua: &mut Machine<'_>, position: usize) -> Outcome<i32> {
    Ok(canonical(lua.number_argument(position)? + (3u64 << 51) as f64).to_bits() as i32)
}

fn map(lua: &mut Machine<'_>, change: fn(i32) -> i32) -> Outcome {
    let bits = bits_argument(lua, 1)?;
    lua.give(f64::from(change(bits)))
}

fn shift(lua: &mut Machine<'_>, change: fn(i32, u32) -> i32) -> Outcome {
    let (bits, by) = (bits_argument(lua, 1)?, bits_argument(lua, 2)?);
    lua.give(f64::from(change(bits, by as u32)))
}

fn fold(lua: &mut Machine<'_>, combine: fn(i32, i32) -> i32) -> Outcome {
    lua.charge(lua.argument_count())?;
    let mut bits = bits_argument(lua, 1)?;
    for position in (2..=lua.argument_count()).rev() {
        bits = combine(bits, bits_argument(lua, position)?);
    }
    lua.give(f64::from(bits))
}

/// A negative number of digits asks for capitals.
fn tohex(lua: &mut Machine<'_>) -> Outcome {
    let bits = bits_argument(lua, 1)?;
    let digits = if lua.argument_count() < 2 { 8 } else { bits_argument(lua, 2)? };
    lua.charge(10)?;
    let hex = if digits < 0 { format!("{bits:08X}") } else { format!("{bits:08x}") };
    lua.give_text(&hex.as_bytes()[8 - digits.unsigned_abs().min(8) as usize..])
}
