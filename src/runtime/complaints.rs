//! Logging why a link could not be made.

use std::time::{Duration, Instant};

use crate::base::printable;

/// The failures logged lately, so that a peer that keeps retrying does not fill the log.
#[derive(Default)]
pub struct Complaints(Vec<(Instant, String)>);

impl Complaints {
    pub fn log(&mut self, address: &str, error: &anyhow::Error) {
        // A peer that is merely down is no news. TLS reports its refusals as invalid data.
        if error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|it| it.kind() != std::io::ErrorKind::InvalidData)
        {
            return tracing::debug!(address, %error, "no link");
        }
        let complaint =
            format!("no link with {address}: {}", printable(error.to_string().as_bytes()));
        self.0.retain(|(at, _)| at.elapsed() < Duration::from_secs(60));
        if self.0.len() < 32 && self.0.iter().all(|(_, before)| *before != complaint) {
            tracing::warn!("{complaint}");
            self.0.push((Instant::now(), complaint));
        }
    }
}
