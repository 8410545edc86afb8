//! The heap: making objects and reaching them.

use std::ops::{Index, IndexMut};
use std::rc::Rc;

use super::arena::Arena;
use super::meter::{Buffer, Meter, Outcome};
use super::objects::{CELL_SIZE, Closure, Coroutine, Status, Thread, Unit};
use super::table::Table;
use super::texts::Texts;
use super::value::{CellId, ClosureId, CoroutineId, TableId, TextId, UnitId, Value, Word};
use crate::redis::script::bytecode::{Chunk, Constant};
use crate::redis::script::number;

const STEPS_TO_ALLOCATE: usize = 6;

/// Making an object never collects, so ids stay good until Lua code next runs.
#[derive(Default)]
pub struct Heap {
    pub meter: Meter,
    pub(super) texts: Texts,
    pub(super) tables: Arena<Table>,
    pub(super) closures: Arena<Closure>,
    pub(super) cells: Arena<Value>,
    pub(super) coroutines: Arena<Coroutine>,
    pub(super) units: Arena<Rc<Unit>>,
}

impl Heap {
    /// A heap without limits, to build the library in.
    pub fn unlimited() -> Outcome<Self> {
        let mut heap = Self { meter: Meter::new(u64::MAX, usize::MAX), ..Self::default() };
        for word in Word::TEXTS {
            heap.text(word.as_bytes())?;
        }
        Ok(heap)
    }

    /// The strings and tables so far will outlive every run.
    pub fn make_permanent(&mut self) {
        self.texts.make_permanent();
        self.tables.make_permanent();
    }

    /// Frees all that a run made.
    pub fn reset(&mut self) {
        self.texts.reset();
        self.tables.reset();
        self.closures.reset();
        self.cells.reset();
        self.coroutines.reset();
        self.units.reset();
    }

    pub fn text(&mut self, bytes: &[u8]) -> Outcome<Value> {
        self.texts.intern(&mut self.meter, bytes, || bytes.into()).map(Value::Text)
    }

    #[inline]
    fn pay_for(&mut self, size: usize) -> Outcome {
        self.meter.charge(STEPS_TO_ALLOCATE)?;
        self.meter.allocate(size)
    }

    pub fn table(&mut self) -> Outcome<TableId> {
        self.list(Vec::new())
    }

    pub fn list(&mut self, items: Vec<Value>) -> Outcome<TableId> {
        let table = Table::of_items(items);
        self.pay_for(table.size())?;
        Ok(TableId(self.tables.insert(table)))
    }

    /// A table with one field.
    pub fn record(&mut self, name: Word, value: impl Into<Value>) -> Outcome<TableId> {
        let table = self.table()?;
        self.set(table, name, value)?;
        Ok(table)
    }

    /// Checks nothing: the key must be neither nil nor NaN.
    #[inline]
    pub fn set(&mut self, id: TableId, key: impl Into<Value>, value: impl Into<Value>) -> Outcome {
        self.resize(id, |table| table.set(key.into(), value.into()))
    }

    /// Stores items, nil included, after the first `stored`, which the table has.
    pub fn set_items(&mut self, id: TableId, stored: usize, items: &[Value]) -> Outcome {
        self.meter.charge(items.len() / 2)?;
        self.meter.check_room(items.len() * Table::ITEM_SIZE)?;
        self.resize(id, |table| table.set_items(stored, items))
    }

    pub fn length(&mut self, id: TableId) -> Outcome<usize> {
        let (length, items) = (self[id].length(), self[id].items().len());
        // Only a table that ends in nil is searched.
        self.meter.charge(if length < items { items.ilog2() as usize / 2 } else { 0 })?;
        Ok(length)
    }

    /// Appends a string or a number, and says whether it was one.
    #[inline]
    pub fn add_text(&mut self, buffer: &mut Buffer, value: Value, digits: usize) -> Outcome<bool> {
        match value {
            Value::Text(text) => buffer.add(&mut self.meter, self.texts.get(text))?,
            Value::Number(number) => {
                self.meter.charge(number::steps_to_write(number))?;
                buffer.add_short(&mut self.meter, |out| number::write(out, number, digits))?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    #[inline(always)]
    fn resize(&mut self, id: TableId, change: impl FnOnce(&mut Table)) -> Outcome {
        let table = self.tables.get_mut(id.0);
        let before = table.size();
        change(table);
        match table.size().checked_sub(before) {
            Some(0) => Ok(()),
            Some(growth) => self.meter.allocate(growth).and(self.meter.charge(growth / 8)),
            None => {
                self.meter.release(before - table.size());
                Ok(())
            }
        }
    }

    pub fn cell(&mut self, value: Value) -> Outcome<CellId> {
        self.meter.allocate(CELL_SIZE)?;
        Ok(CellId(self.cells.insert(value)))
    }

    pub fn closure(&mut self, closure: Closure) -> Outcome<Value> {
        self.meter.charge(closure.upvalues.len() / 2)?;
        self.pay_for(closure.size())?;
        Ok(Value::Closure(ClosureId(self.closures.insert(closure))))
    }

    pub fn coroutine(&mut self, function: Value) -> Outcome<CoroutineId> {
        let thread = Thread { stack: vec![function], ..Thread::default() };
        let coroutine = Coroutine { thread, status: Status::Suspended };
        self.meter.charge(3 * STEPS_TO_ALLOCATE)?;
        self.meter.allocate(coroutine.size())?;
        Ok(CoroutineId(self.coroutines.insert(coroutine)))
    }

    /// Gives the chunk's main function.
    pub fn load(&mut self, chunk: Rc<Chunk>) -> Outcome<Value> {
        self.pay_for(Unit::size_for(&chunk))?;
        let mut constants = Vec::with_capacity(chunk.constants.len());
        for constant in &chunk.constants {
            constants.push(match *constant {
                Constant::Nil => Value::Nil,
                Constant::Bool(truth) => truth.into(),
                Constant::Number { bits } => f64::from_bits(bits).into(),
                Constant::Text(symbol) => {
                    let bytes = &chunk.symbols[symbol.0 as usize];
                    self.texts.intern(&mut self.meter, bytes, || bytes.clone())?.into()
                }
            });
        }
        self.meter.charge(constants.len())?;
        let prototype = chunk.prototypes.len() as u32 - 1;
        let unit = UnitId(self.units.insert(Rc::new(Unit { chunk, constants: constants.into() })));
        self.closure(Closure { unit, prototype, upvalues: Box::default() })
    }
}

impl Index<TextId> for Heap {
    type Output = Rc<[u8]>;

    #[inline]
    fn index(&self, id: TextId) -> &Rc<[u8]> {
        self.texts.get(id)
    }
}

macro_rules! index_by {
    ($($id:ty => $arena:ident: $object:ty,)*) => {$(
        impl Index<$id> for Heap {
            type Output = $object;

            #[inline(always)]
            fn index(&self, id: $id) -> &$object {
                self.$arena.get(id.0)
            }
        }

        impl IndexMut<$id> for Heap {
            #[inline(always)]
            fn index_mut(&mut self, id: $id) -> &mut $object {
                self.$arena.get_mut(id.0)
            }
        }
    )*};
}

index_by! {
    TableId => tables: Table,
    ClosureId => closures: Closure,
    CellId => cells: Value,
    CoroutineId => coroutines: Coroutine,
    UnitId => units: Rc<Unit>,
}
