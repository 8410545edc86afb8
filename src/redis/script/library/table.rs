//! `table`.

use std::mem;

use super::module::Module;
use crate::redis::script::bytecode::Comparison;
use crate::redis::script::heap::{Buffer, Outcome, Table, TableId, Value};
use crate::redis::script::vm::Machine;

/// Items that are shifted along in one step.
const SHIFTS_PER_STEP: usize = 16;

pub const MODULE: Module = Module {
    name: "table",
    functions: &[
        ("concat", concat),
        ("foreach", foreach),
        ("foreachi", foreachi),
        ("getn", |lua| list_argument(lua).and_then(|(_, length)| lua.give(length))),
        ("insert", insert),
        ("maxn", maxn),
        ("remove", remove),
        ("setn", |lua| lua.table_argument(1).and_then(|_| Err(lua.error("'setn' is obsolete")))),
        ("sort", sort),
    ],
    constants: &[],
};

fn list_argument(lua: &mut Machine<'_>) -> Outcome<(TableId, i64)> {
    let table = lua.table_argument(1)?;
    Ok((table, lua.heap.length(table)? as i64))
}

fn concat(lua: &mut Machine<'_>) -> Outcome {
    let (separator, (table, length)) = (lua.optional_text_argument(2)?, list_argument(lua)?);
    let (first, last) = (lua.int_argument_or(3, 1)?, lua.int_argument_or(4, length)?);
    let mut out = Buffer::default();
    for index in first..=last {
        let item = lua.heap[table].get(index);
        if !lua.add_text(&mut out, item)? {
            let kind = item.type_name();
            let message = format!("invalid value ({kind}) at index {index} in table for 'concat'");
            return Err(lua.error(message));
        }
        out.add(lua.meter(), separator.as_deref().filter(|_| index < last).unwrap_or_default())?;
    }
    lua.give_text(&out)
}

fn insert(lua: &mut Machine<'_>) -> Outcome {
    let (table, length) = list_argument(lua)?;
    let position = match lua.argument_count() {
        2 => length + 1,
        3 => lua.int_argument(2)?,
        _ => return Err(lua.error("wrong number of arguments to 'insert'")),
    };
    lua.check_writable(table)?;
    if position.max(1) <= length {
        let first = position.max(1) as usize - 1;
        lua.charge((length as usize - first) / SHIFTS_PER_STEP)?;
        lua.heap.set(table, length + 1, lua.heap[table].get(length))?;
        lua.heap[table].items_mut().copy_within(first..length as usize - 1, first + 1);
    }
    // Keys below 1 move up too.
    for index in (position..1).rev() {
        lua.charge(4)?;
        lua.heap.set(table, index + 1, lua.heap[table].get(index))?;
    }
    lua.heap.set(table, position, lua.argument(lua.argument_count()))
}

fn remove(lua: &mut Machine<'_>) -> Outcome {
    let (table, length) = list_argument(lua)?;
    let position = lua.int_argument_or(2, length)?;
    if !(1..=length).contains(&position) {
        return Ok(());
    }
    lua.check_writable(table)?;
    lua.charge((length - position) as usize / SHIFTS_PER_STEP)?;
    let items = &mut lua.heap[table].items_mut()[position as usize - 1..length as usize];
    let removed = mem::take(&mut items[0]);
    items.rotate_left(1);
    lua.give(removed)
}

fn maxn(lua: &mut Machine<'_>) -> Outcome {
    let table = lua.table_argument(1)?;
    lua.charge(lua.heap[table].places())?;
    let highest = lua.heap[table].pairs().fold(0.0, |highest, pair| match pair.0 {
        Value::Number(key) if key > highest => key,
        _ => highest,
    });
    lua.give(highest)
}

fn foreach(lua: &mut Machine<'_>) -> Outcome {
    let (table, function) = (lua.table_argument(1)?, lua.function_argument(2)?);
    let mut key = Value::Nil;
    while let Some((next, value)) = lua.next(table, key)? {
        key = next;
        // The function may remove the key, which must still not be collected.
        lua.push(key);
        let result = lua.call_with(function, &[key, value])?;
        lua.thread.stack.pop();
        if !result.is_nil() {
            return lua.give(result);
        }
    }
    Ok(())
}

fn foreachi(lua: &mut Machine<'_>) -> Outcome {
    let ((table, length), function) = (list_argument(lua)?, lua.function_argument(2)?);
    for index in 1..=length {
        let result = lua.call_with(function, &[index.into(), lua.heap[table].get(index)])?;
        if !result.is_nil() {
            return lua.give(result);
        }
    }
    Ok(())
}

/// A merge sort, which ends after n log n comparisons whatever they answer.
fn sort(lua: &mut Machine<'_>) -> Outcome {
    let (table, length) = list_argument(lua)?;
    let (length, has_order) = (length as usize, !lua.argument(2).is_nil());
    let order = has_order.then(|| lua.function_argument(2)).transpose()?;
    if length < 2 {
        return Ok(());
    }
    lua.check_writable(table)?;
    lua.meter().write_scratch(2 * length * Table::ITEM_SIZE)?;
    let mut items = lua.heap[table].items()[..length].to_vec();
    // The order may empty the table, so a copy keeps the items from the collector.
    let copy = lua.heap.list(items.clone())?;
    lua.push(copy);
    let (mut merged, mut run) = (Vec::with_capacity(length), 1);
    while run < length {
        for pair in items.chunks(2 * run) {
            merge(lua, order, pair.split_at(run.min(pair.len())), &mut merged)?;
        }
        mem::swap(&mut items, &mut merged);
        merged.clear();
        run *= 2;
    }
    lua.thread.stack.pop();
    lua.heap.set_items(table, 0, &items)
}

fn merge(
    lua: &mut Machine<'_>,
    order: Option<Value>,
    (mut left, mut right): (&[Value], &[Value]),
    merged: &mut Vec<Value>,
) -> Outcome {
    lua.charge(2 * (left.len() + right.len()))?;
    while let (&[earlier, ..], &[later, ..]) = (left, right) {
        let is_reversed = match order {
            Some(order) => lua.call_with(order, &[later, earlier])?.is_true(),
            None => lua.compare(Comparison::Less, later, earlier)?,
        };
        merged.extend(if is_reversed { &mut right } else { &mut left }.split_off_first());
    }
    merged.extend(left.iter().chain(right));
    Ok(())
}
