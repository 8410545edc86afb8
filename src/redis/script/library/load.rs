//! Compiling at run time.

use super::module::Module;
use crate::redis::script::bytecode::Chunk;
use crate::redis::script::compiler;
use crate::redis::script::heap::{Buffer, Outcome, Value};
use crate::redis::script::number::until_nul;
use crate::redis::script::vm::Machine;

/// What the densest source takes to compile, for each of its bytes.
const STEPS_PER_BYTE: usize = 16;
const MEMORY_PER_BYTE: usize = 256;
const STEPS_TO_START: usize = 200;
/// How much of its source a chunk's name shows, in syntax errors and in others.
const SHOWN_IN_SYNTAX_ERRORS: usize = 63;
const SHOWN_AT_RUN_TIME: usize = 43;

pub const MODULE: Module =
    Module { name: "_G", functions: &[("load", load), ("loadstring", loadstring)], constants: &[] };

fn loadstring(lua: &mut Machine<'_>) -> Outcome {
    let (source, name) = (lua.text_argument(1)?, lua.optional_text_argument(2)?);
    give_compiled(lua, &source, name.as_ref().unwrap_or(&source))
}

fn load(lua: &mut Machine<'_>) -> Outcome {
    let (name, reader) = (lua.optional_text_argument(2)?, lua.function_argument(1)?);
    let (mut source, slot) = (Buffer::default(), lua.height());
    loop {
        lua.push(reader);
        if let Some(error) = lua.protected_call(slot)? {
            lua.push(Value::Nil);
            return lua.give(error);
        }
        let (piece, before) = (lua.take_first(slot), source.len());
        if !piece.is_nil() && !lua.add_text(&mut source, piece)? {
            lua.push(Value::Nil);
            return lua.give_text(b"reader function must return a string");
        }
        if source.len() == before {
            return give_compiled(lua, &source, name.as_deref().unwrap_or(b"=(load)"));
        }
    }
}

/// Only text is understood, so bytecode is a syntax error.
fn give_compiled(lua: &mut Machine<'_>, source: &[u8], name: &[u8]) -> Outcome {
    lua.charge(STEPS_TO_START + STEPS_PER_BYTE * source.len())?;
    lua.meter().check_room(MEMORY_PER_BYTE * source.len())?;
    match compiler::compile(source, &chunk_name(name, SHOWN_IN_SYNTAX_ERRORS)) {
        Ok(chunk) => {
            let chunk = Chunk { name: chunk_name(name, SHOWN_AT_RUN_TIME), ..chunk };
            let function = lua.heap.load(chunk.into())?;
            lua.give(function)
        }
        Err(message) => {
            lua.push(Value::Nil);
            lua.give_text(message.as_bytes())
        }
    }
}

fn chunk_name(name: &[u8], shown: usize) -> String {
    let name = until_nul(&name[..name.len().min(shown + 1)]);
    if let [b'=' | b'@', name @ ..] = name {
        return String::from_utf8_lossy(name).into_owned();
    }
    let length = name.iter().take(shown).take_while(|byte| !b"\r\n".contains(byte)).count();
    let more = if length < name.len() { "..." } else { "" };
    format!("[string \"{}{more}\"]", String::from_utf8_lossy(&name[..length]))
}
