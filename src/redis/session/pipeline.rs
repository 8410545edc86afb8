//! What a command that failed may be told, given what it was pipelined with.
//!
//! Stock clients answer `CLUSTERDOWN` and `LOADING` by sending the whole pipeline again. So one
//! pipeline never gets both one of those and a write that took effect, or still may. A pipeline
//! lasts until the client has been sent every reply and has sent nothing more.

use crate::redis::commands::Host;
use crate::replica::Failure;

pub const UNKNOWN: &str =
    "TIMEOUT no majority confirmed the write in time; it may still take effect";

#[derive(Clone, Copy, Default)]
pub enum Pipeline {
    #[default]
    Harmless,
    HasWritten,
    /// It will be sent again, so the rest of it must not run.
    TurnedAway(Failure),
}

impl Pipeline {
    /// The error for the commands that a failure kept from doing anything.
    pub fn refusal(&mut self, failure: Failure, host: &impl Host) -> String {
        const NO_MAJORITY: &str = "no majority of replicas answered in time";
        match (failure, *self) {
            (Failure::Busy, _) => {
                "ERR writes come faster than the replicas can take them; nothing was changed".into()
            }
            (Failure::Loading, Self::HasWritten) => {
                format!("ERR {}; this command changed nothing", host.loading_reason())
            }
            (_, Self::HasWritten) => format!("ERR {NO_MAJORITY}; this command changed nothing"),
            (failure, _) => {
                *self = Self::TurnedAway(failure);
                match failure {
                    Failure::Loading => format!("LOADING {}", host.loading_reason()),
                    _ => format!("CLUSTERDOWN {NO_MAJORITY}; nothing was changed"),
                }
            }
        }
    }
}
