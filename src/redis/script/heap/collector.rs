//! Marking and sweeping, without recursion.

use super::meter::Outcome;
use super::objects::{CELL_SIZE, Unit};
use super::store::Heap;
use super::value::Value;

impl Heap {
    /// Frees whatever the roots do not lead to.
    pub fn collect(&mut self, roots: impl Iterator<Item = Value>) -> Outcome {
        let slots = self.texts.arena.start_marking()
            + self.tables.start_marking()
            + self.closures.start_marking()
            + self.cells.start_marking()
            + self.coroutines.start_marking()
            + self.units.start_marking();
        let (mut pending, mut visited) = (Vec::from_iter(roots), 0);
        while let Some(value) = pending.pop() {
            visited += 1 + self.mark(value, &mut pending);
        }
        let freed = self.texts.sweep()
            + self.tables.sweep(|_, table| table.size())
            + self.closures.sweep(|_, closure| closure.size())
            + self.cells.sweep(|_, _| CELL_SIZE)
            + self.coroutines.sweep(|_, coroutine| coroutine.size())
            + self.units.sweep(|_, unit| Unit::size_for(&unit.chunk));
        self.meter.release(freed);
        self.meter.plan_collection();
        self.meter.charge(slots + visited)
    }

    /// Adds what an object refers to, if it is new. Gives the number of places searched for that.
    fn mark(&mut self, value: Value, pending: &mut Vec<Value>) -> usize {
        match value {
            Value::Text(id) => drop(self.texts.arena.mark(id.0)),
            Value::Table(id) | Value::Bound(_, id) if self.tables.mark(id.0) => {
                let table = &self[id];
                let contents = table.pairs().flat_map(<[Value; 2]>::from);
                pending.extend(contents.filter(|it| !matches!(it, Value::Number(_))));
                pending.extend(table.metatable.map(Value::Table));
                return table.places();
            }
            Value::Closure(id) if self.closures.mark(id.0) => {
                let closure = self.closures.get(id.0);
                pending.extend(closure.upvalues.iter().copied().map(Value::Cell));
                if self.units.mark(closure.unit.0) {
                    pending.extend_from_slice(&self[closure.unit].constants);
                }
            }
            Value::Cell(id) if self.cells.mark(id.0) => pending.push(self[id]),
            Value::Coroutine(id) if self.coroutines.mark(id.0) => {
                pending.extend_from_slice(&self[id].thread.stack);
            }
            _ => {}
        }
        0
    }
}
