//! The machine that runs bytecode, and what native functions may ask of it.

mod arguments;
mod calls;
mod coroutines;
mod errors;
mod interpreter;
mod machine;
mod operators;
mod settings;

pub use errors::SCRIPT_NAME;
pub use machine::{Library, Machine, Native, Workspace};
pub use settings::{InvalidNumbers, JsonSettings};
