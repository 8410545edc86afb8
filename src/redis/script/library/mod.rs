//! The globals that a script finds. A file holds one table of functions, or part of one.

mod base;
mod bit;
mod coroutine;
mod format;
mod globals;
mod json;
mod load;
mod math;
mod module;
mod msgpack;
mod packing;
mod pattern;
mod redis;
mod search;
mod string;
mod table;

pub use base::plain_text;
pub use globals::build;
pub use math::random_state;
