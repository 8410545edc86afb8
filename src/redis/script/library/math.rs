//! `math`. What is not exact comes from the `libm` crate, because C libraries differ in the last
//! bit, and so does one C library on different processors.

use std::f64::consts::PI;

use super::module::{Member, Module};
use crate::redis::script::heap::Outcome;
use crate::redis::script::vm::Machine;

const STEPS_FOR_FUNCTION: usize = 12;
const RADIANS_PER_DEGREE: f64 = PI / 180.0;

pub const MODULE: Module = Module {
    name: "math",
    functions: &[
        ("abs", |lua| exact(lua, f64::abs)),
        ("acos", |lua| rounded(lua, libm::acos)),
        ("asin", |lua| rounded(lua, libm::asin)),
        ("atan", |lua| rounded(lua, libm::atan)),
        ("atan2", |lua| binary(lua, libm::atan2)),
        ("ceil", |lua| exact(lua, f64::ceil)),
        ("cos", |lua| periodic(lua, libm::cos)),
        ("cosh", |lua| rounded(lua, libm::cosh)),
        ("deg", |lua| exact(lua, |radians| radians / RADIANS_PER_DEGREE)),
        ("exp", |lua| rounded(lua, libm::exp)),
        ("floor", |lua| exact(lua, f64::floor)),
        ("fmod", fmod),
        ("frexp", frexp),
        ("ldexp", ldexp),
        ("log", |lua| rounded(lua, libm::log)),
        ("log10", |lua| rounded(lua, libm::log10)),
        ("max", |lua| extreme(lua, |next, best| next > best)),
        ("min", |lua| extreme(lua, |next, best| next < best)),
        ("mod", fmod),
        ("modf", modf),
        ("pow", |lua| binary(lua, libm::pow)),
        ("rad", |lua| exact(lua, |degrees| degrees * RADIANS_PER_DEGREE)),
        ("random", random),
        ("randomseed", randomseed),
        ("sin", |lua| periodic(lua, libm::sin)),
        ("sinh", |lua| rounded(lua, libm::sinh)),
        ("sqrt", |lua| exact(lua, f64::sqrt)),
        ("tan", |lua| periodic(lua, libm::tan)),
        ("tanh", |lua| rounded(lua, libm::tanh)),
    ],
    constants: &[("huge", Member::Number(f64::INFINITY)), ("pi", Member::Number(PI))],
};

fn exact(lua: &mut Machine<'_>, function: fn(f64) -> f64) -> Outcome {
    let number = lua.number_argument(1)?;
    lua.give(function(number))
}

fn rounded(lua: &mut Machine<'_>, function: fn(f64) -> f64) -> Outcome {
    lua.charge(STEPS_FOR_FUNCTION)?;
    exact(lua, function)
}

/// A large angle takes long arithmetic to reduce.
fn periodic(lua: &mut Machine<'_>, function: fn(f64) -> f64) -> Outcome {
    if lua.number_argument(1)?.abs() > 1e6 {
        lua.charge(4 * STEPS_FOR_FUNCTION)?;
    }
    rounded(lua, function)
}

fn binary(lua: &mut Machine<'_>, function: fn(f64, f64) -> f64) -> Outcome {
    lua.charge(STEPS_FOR_FUNCTION)?;
    let (left, right) = (lua.number_argument(1)?, lua.number_argument(2)?);
    lua.give(function(left, right))
}

fn fmod(lua: &mut Machine<'_>) -> Outcome {
    let (left, right) = (lua.number_argument(1)?, lua.number_argument(2)?);
    if left.is_finite() && right.is_finite() {
        // The division is long in proportion to the bits between them.
        lua.charge((libm::frexp(left).1 - libm::frexp(right).1).max(0) as usize / 16)?;
    }
    binary(lua, libm::fmod)
}

fn frexp(lua: &mut Machine<'_>) -> Outcome {
    let (fraction, exponent) = libm::frexp(lua.number_argument(1)?);
    lua.push(fraction);
    lua.give(f64::from(exponent))
}

fn ldexp(lua: &mut Machine<'_>) -> Outcome {
    let (fraction, exponent) = (lua.number_argument(1)?, lua.int_argument(2)?);
    lua.give(libm::ldexp(fraction, exponent as i32))
}

fn modf(lua: &mut Machine<'_>) -> Outcome {
    let (fraction, whole) = libm::modf(lua.number_argument(1)?);
    lua.push(whole);
    lua.give(fraction)
}

fn extreme(lua: &mut Machine<'_>, is_better: fn(f64, f64) -> bool) -> Outcome {
    lua.charge(lua.argument_count())?;
    let mut best = lua.number_argument(1)?;
    for position in 2..=lua.argument_count() {
        let next = lua.number_argument(position)?;
        best = if is_better(next, best) { next } else { best };
    }
    lua.give(best)
}

/// Spreads a seed, so that neighbouring ones give unrelated numbers.
pub fn random_state(seed: u64) -> u64 {
    let stir = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    stir(stir(seed)) >> 16
}

/// POSIX's `srand48` and `lrand48`, so that a script's own seed gives the numbers of Redis.
fn randomseed(lua: &mut Machine<'_>) -> Outcome {
    lua.settings.random = u64::from(lua.int_argument(1)? as u32) << 16 | 0x330e;
    Ok(())
}

fn random(lua: &mut Machine<'_>) -> Outcome {
    let state = &mut lua.settings.random;
    *state = state.wrapping_mul(0x5_deec_e66d).wrapping_add(11) & ((1 << 48) - 1);
    let fraction = ((*state >> 17) % i32::MAX as u64) as f64 / f64::from(i32::MAX);
    let (low, high) = match lua.argument_count() {
        0 => return lua.give(fraction),
        1 => (1, lua.int_argument(1)?),
        2 => (lua.int_argument(1)?, lua.int_argument(2)?),
        _ => return Err(lua.error("wrong number of arguments")),
    };
    if low > high {
        return Err(lua.bad_argument(lua.argument_count(), "interval is empty"));
    }
    lua.give((fraction * (high - low + 1) as f64).floor() + low as f64)
}
