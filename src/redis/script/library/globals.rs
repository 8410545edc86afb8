//! Puts the library together.

use super::module::{Member, Module};
use super::{base, bit, coroutine, format, json, load, math, msgpack, packing, redis, search};
use super::{string, table};
use crate::redis::script::heap::{Heap, NativeId, Outcome, TableId, Value, Word};
use crate::redis::script::vm::{Library, Machine, Native, Workspace};

const MODULES: [Module; 13] = [
    base::MODULE,
    load::MODULE,
    coroutine::MODULE,
    string::MODULE,
    search::MODULE,
    format::MODULE,
    table::MODULE,
    math::MODULE,
    bit::MODULE,
    json::MODULE,
    msgpack::MODULE,
    packing::MODULE,
    redis::MODULE,
];

/// In the order of the constants of `NativeId`.
const HANDED_OUT: [Native; 4] =
    [base::next, base::next_item, search::next_match, coroutine::resume_wrapped];

pub fn build() -> (Library, Workspace) {
    let built = Heap::unlimited().and_then(|heap| Builder::new(heap)?.finish());
    built.expect("nothing limits the heap yet")
}

struct Builder {
    heap: Heap,
    natives: Vec<Native>,
    globals: TableId,
}

impl Builder {
    fn new(mut heap: Heap) -> Outcome<Self> {
        Ok(Self { globals: read_only_table(&mut heap)?, heap, natives: HANDED_OUT.into() })
    }

    fn finish(mut self) -> Outcome<(Library, Workspace)> {
        let globals = self.globals;
        self.define(globals, "_G", globals.into())?;
        self.define(globals, "next", Value::Native(NativeId::NEXT))?;
        // Each run puts its own tables here.
        self.heap.set(globals, Word::Keys, false)?;
        self.heap.set(globals, Word::Arguments, false)?;
        for module in &MODULES {
            self.add(module)?;
        }
        let (guard, strings) = (self.native(refuse_unknown_global), self.table_named("string")?);
        self.heap[globals].metatable = Some(self.metatable(guard)?);
        let string_metatable = self.metatable(strings.into())?;
        let Self { mut heap, natives, .. } = self;
        heap.make_permanent();
        let workspace = Workspace { heap, ..Workspace::default() };
        Ok((Library { natives, globals, string_metatable }, workspace))
    }

    fn add(&mut self, module: &Module) -> Outcome {
        let table = self.table_named(module.name)?;
        for &(name, function) in module.functions {
            let function = self.native(function);
            self.define(table, name, function)?;
        }
        for (name, constant) in module.constants {
            let value = match *constant {
                Member::Number(number) => number.into(),
                Member::Text(text) => self.heap.text(text.as_bytes())?,
                Member::Null => Value::Null,
            };
            self.define(table, name, value)?;
        }
        Ok(())
    }

    fn native(&mut self, function: Native) -> Value {
        self.natives.push(function);
        Value::Native(NativeId(self.natives.len() as u32 - 1))
    }

    fn define(&mut self, table: TableId, name: &str, value: Value) -> Outcome {
        let name = self.heap.text(name.as_bytes())?;
        self.heap.set(table, name, value)
    }

    fn table_named(&mut self, name: &str) -> Outcome<TableId> {
        let name = self.heap.text(name.as_bytes())?;
        if let Value::Table(table) = self.heap[self.globals].get(name) {
            return Ok(table);
        }
        let table = read_only_table(&mut self.heap)?;
        self.heap.set(self.globals, name, table)?;
        Ok(table)
    }

    fn metatable(&mut self, index: Value) -> Outcome<TableId> {
        let table = read_only_table(&mut self.heap)?;
        self.heap.set(table, Word::Index, index)?;
        Ok(table)
    }
}

fn read_only_table(heap: &mut Heap) -> Outcome<TableId> {
    let table = heap.table()?;
    heap[table].is_read_only = true;
    Ok(table)
}

fn refuse_unknown_global(lua: &mut Machine<'_>) -> Outcome {
    let Some(name) = lua.text_from(lua.argument(2))? else {
        return Err(
            lua.error("Second argument to luaProtectedTableError must be a string or number")
        );
    };
    let name = String::from_utf8_lossy(&name);
    Err(lua.error(format!("Script attempted to access nonexistent global variable '{name}'")))
}
