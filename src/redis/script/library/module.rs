//! How a part of the library describes itself.

use crate::redis::script::vm::Native;

pub enum Member {
    Number(f64),
    Text(&'static str),
    Null,
}

pub struct Module {
    /// Its table among the globals, or `_G` for that table itself.
    pub name: &'static str,
    pub functions: &'static [(&'static str, Native)],
    pub constants: &'static [(&'static str, Member)],
}
