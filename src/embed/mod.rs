//! A replica inside the user's program, running the user's state machine.

mod builder;
mod change;
mod handle;
mod pending;
pub mod testing;

pub use builder::Builder;
pub use change::reconfigure;
pub use handle::{Error, Handle};
pub use pending::Pending;
