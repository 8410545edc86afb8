//! When `larsm serve` reads its config again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use signal_hook::consts::SIGHUP;

use super::replica_args::ReplicaArgs;
use crate::runtime::{Server, Service};

/// However often a caller with the wrong certificate tries.
const BETWEEN_LOOKS: Duration = Duration::from_secs(1);

pub struct Reloader {
    hung_up: Arc<AtomicBool>,
    next_look: Instant,
}

impl Reloader {
    pub fn listen() -> std::io::Result<Self> {
        let hung_up = Arc::default();
        signal_hook::flag::register(SIGHUP, Arc::clone(&hung_up))?;
        Ok(Self { hung_up, next_look: Instant::now() })
    }

    pub fn poll(&mut self, args: &ReplicaArgs, server: &Server<impl Service>) {
        if self.hung_up.swap(false, Ordering::Relaxed) {
            match args.load().and_then(|config| server.reload(&config)) {
                Ok(()) => tracing::info!("reloaded the password, certificates and peer addresses"),
                Err(error) => tracing::error!("cannot reload, so nothing has changed: {error:#}"),
            }
        }
        if Instant::now() >= self.next_look && server.take_suspicion_of_move() {
            self.next_look = Instant::now() + BETWEEN_LOOKS;
            match args.load() {
                Ok(config) => server.move_peers(&config),
                Err(error) => tracing::debug!("cannot look for a peer's new address: {error:#}"),
            }
        }
    }
}
