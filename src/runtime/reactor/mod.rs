//! An executor's event loop, and what its tasks ask of it: sockets, synced writes and timers.
//!
//! A task never makes a system call for these. It leaves its wishes with the driver, which
//! carries out all of a turn's at once: on io_uring, or on epoll where there is none.

mod channel;
mod epoll;
mod event_loop;
mod file;
mod operations;
mod pacing;
mod provided;
mod ring;
mod socket;
mod tasks;
#[cfg(test)]
mod tests;
mod timeout;
mod timers;

pub use event_loop::{EventLoop, glommio_executor};
pub use file::Writing;
pub use socket::Socket;
pub use tasks::{Stage, spawn};
pub use timers::{Alarm, sleep, within};
