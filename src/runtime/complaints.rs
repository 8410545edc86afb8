//! Logging why a link could not be made.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::base::{lock, printable};

/// The two ends disagree only until one of them has heard from the other's steward.
#[derive(Debug, thiserror::Error)]
#[error("a change of members or shards is under way")]
pub struct InFlux;

/// The failures logged lately, so that a peer that keeps retrying does not fill the log.
#[derive(Default)]
pub struct Complaints(Mutex<Vec<(Instant, String)>>);

impl Complaints {
    pub fn log(&self, address: &str, error: &anyhow::Error) {
        // A peer that is merely down is no news. TLS reports its refusals as invalid data.
        if error.is::<InFlux>()
            || error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|it| it.kind() != std::io::ErrorKind::InvalidData)
        {
            return tracing::debug!(address, %error, "no link");
        }
        let complaint =
            format!("no link with {address}: {}", printable(error.to_string().as_bytes()));
        let mut logged = lock(&self.0);
        logged.retain(|(at, _)| at.elapsed() < Duration::from_secs(60));
        if logged.len() < 32 && logged.iter().all(|(_, before)| *before != complaint) {
            tracing::warn!("{complaint}");
            logged.push((Instant::now(), complaint));
        }
    }
}
