//! `coroutine`.

use super::module::Module;
use crate::redis::script::heap::{CoroutineId, Fault, NativeId, Outcome, Value};
use crate::redis::script::vm::Machine;

pub const MODULE: Module = Module {
    name: "coroutine",
    functions: &[
        ("create", |lua| create(lua).and_then(|coroutine| lua.give(coroutine))),
        ("resume", resume),
        ("running", |lua| lua.give(lua.running_coroutine().map_or(Value::Nil, Value::Coroutine))),
        ("status", status),
        ("wrap", wrap),
        ("yield", |lua| lua.suspend()),
    ],
    constants: &[],
};

fn create(lua: &mut Machine<'_>) -> Outcome<Value> {
    match lua.argument(1) {
        function @ Value::Closure(_) => lua.heap.coroutine(function).map(Value::Coroutine),
        _ => Err(lua.bad_argument(1, "Lua function expected")),
    }
}

fn coroutine_argument(lua: &mut Machine<'_>) -> Outcome<CoroutineId> {
    match lua.argument(1) {
        Value::Coroutine(coroutine) => Ok(coroutine),
        _ => Err(lua.bad_argument(1, "coroutine expected")),
    }
}

fn status(lua: &mut Machine<'_>) -> Outcome {
    let coroutine = coroutine_argument(lua)?;
    lua.give_text(lua.status_of(coroutine).as_bytes())
}

fn resume(lua: &mut Machine<'_>) -> Outcome {
    let (coroutine, status) = (coroutine_argument(lua)?, lua.height());
    lua.push(true);
    let Some(error) = lua.resume(coroutine, 1)? else { return Ok(()) };
    lua.thread.stack[status] = false.into();
    lua.give(error)
}

fn wrap(lua: &mut Machine<'_>) -> Outcome {
    let coroutine = create(lua)?;
    let state = lua.heap.list(vec![coroutine])?;
    lua.give(Value::Bound(NativeId::RESUME_WRAPPED, state))
}

pub fn resume_wrapped(lua: &mut Machine<'_>) -> Outcome {
    let [Value::Coroutine(coroutine)] = *lua.bound_state() else {
        unreachable!("`wrap` binds a coroutine")
    };
    let Some(error) = lua.resume(coroutine, 0)? else { return Ok(()) };
    Err(lua.text_from(error)?.map_or(Fault::Error(error), |message| lua.error_at(1, &message)))
}
