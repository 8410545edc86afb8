//! Lattice agreement, with no I/O, clock or thread.

pub mod cuts;
mod gla;
mod instance;
pub mod one_shot;
mod pace;

pub use gla::{Ballot, Gla};
