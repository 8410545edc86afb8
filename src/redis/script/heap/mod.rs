//! Lua's values, and the memory that holds them.
//!
//! An object is a number in an arena, and its size is a formula. So neither addresses nor the
//! allocator can be seen, and the collector runs at the same instruction on every replica.

mod arena;
mod collector;
mod meter;
mod objects;
mod store;
mod table;
mod texts;
mod value;

pub use meter::{Buffer, Fault, Meter, Outcome};
pub use objects::{Closure, Frame, Status, Thread};
pub use store::Heap;
pub use table::Table;
pub use value::{CellId, ClosureId, CoroutineId, NativeId, TableId, TextId, Value, Word};
