//! Changing a cluster's members or shard count from a program.

use super::handle::Error;
use crate::config::Config;
use crate::runtime::{self, Wish};

/// Makes the running cluster match `config`, as `larsm reconfigure` does, and blocks until it has.
///
/// Start each new replica with that config first. A removed one stops by itself, and its
/// [`Handle::error`](crate::Handle::error) says so. Progress is logged through `tracing`.
///
/// # Errors
///
/// If the change would leave no live majority, another is under way, or the shard count differs and
/// the machine cannot [`split`](crate::StateMachine::split). A change that has begun goes on even
/// after an error, and calling this again waits for it.
pub fn reconfigure(config: &Config) -> Result<(), Error> {
    let run =
        || runtime::reconfigure(config, Wish::Apply, &mut |line| tracing::info!("{}", line.trim()));
    // It needs a thread's event loop to itself.
    let outcome = std::thread::scope(|scope| scope.spawn(run).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(Error::new)
}
