//! Strings that hold numbers.

use std::ops::Deref;

use super::float::Float;
use super::row::{Group, write};
use super::syntax::{Outcome, integer};
use crate::redis::keyspace::{Edit, Served};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Numbers", name: "string", commands: &[
    write("incr", 2, "key", "Adds one, and gives the sum.", |edit| add(edit, 1)),
    write("decr", 2, "key", "Subtracts one.", |edit| add(edit, -1)),
    write("incrby", 3, "key increment", "Adds an integer.", |edit| add(edit, integer(edit.args.at(1))?)),
    write("decrby", 3, "key decrement", "Subtracts an integer.", decrby),
    write("incrbyfloat", 3, "key increment", "Adds a floating-point number.", incrbyfloat),
] };

pub fn sum(a: i64, b: i64) -> Outcome<i64> {
    a.checked_add(b).ok_or("ERR increment or decrement would overflow".into())
}

pub const NOT_A_FLOAT: &str = "ERR value is not a valid float";

/// With the steps that it took, even if it is none.
pub fn float(text: &[u8]) -> (Option<Float>, usize) {
    let parsed = Float::parse(text);
    (parsed, Float::steps(text, parsed))
}

/// An integer's text, off the heap.
struct Digits([u8; 20], usize);

impl Digits {
    #[inline]
    fn of(number: i64) -> Self {
        let (mut buffer, mut bytes) = (itoa::Buffer::new(), [0; 20]);
        let text = buffer.format(number).as_bytes();
        bytes[..text.len()].copy_from_slice(text);
        Self(bytes, text.len())
    }
}

impl Deref for Digits {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

fn add(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, delta: i64) -> Served {
    let mut total = 0;
    keys.revise_string(args.at(0), |old| {
        total = sum(old.map_or(Ok(0), integer)?, delta)?;
        Ok(Digits::of(total))
    })?;
    reply.integer(total);
    Ok(())
}

fn decrby(edit: &mut Edit<'_, '_, '_>) -> Served {
    add(edit, integer(edit.args.at(1))?.checked_neg().ok_or("ERR decrement would overflow")?)
}

fn incrbyfloat(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let found = keys.find(args.at(0));
    let ([(before, steps), (delta, more)], deadline) =
        ([found.string()?.unwrap_or(b"0"), args.at(1)].map(float), found.deadline);
    keys.charge(steps + more);
    let sum = before.ok_or(NOT_A_FLOAT)?.plus(delta.ok_or(NOT_A_FLOAT)?)?;
    keys.set_string(args.at(0), sum.as_bytes(), deadline);
    reply.bulk(sum);
    Ok(())
}
