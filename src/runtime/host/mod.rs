//! What a replica needs from its machine. Each refusal says what to change.

mod cpus;
mod draft;
mod io_uring;
mod limits;
mod listen;
mod names;
pub mod stderr;

pub use cpus::{allowed_cpus, pin_this_thread, require_cpus};
pub use draft::Draft;
pub use io_uring::require_io_uring;
pub use limits::{basic_files, open_files, raise_open_files, require_memlock, resident_bytes};
pub use listen::listen;
pub use names::{is_same, name};
