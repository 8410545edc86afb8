//! Serving Redis clients on the runtime: the port, and a task for each connection.

mod client;
mod info;
mod patience;
mod service;

use std::io::Write;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;

use service::Redis;
pub use service::restore;

use crate::config::Config;
use crate::runtime::net::Acceptor;
use crate::runtime::{Server, Shared, Startup, host, shape_of};

/// Clients wait this long for a replica to load, before they are told that it is loading.
const QUICK_LOAD: Duration = Duration::from_millis(100);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

pub struct RedisServer {
    acceptor: Acceptor,
    server: Server<Redis>,
}

impl RedisServer {
    #[cfg(feature = "internals")]
    pub fn start(
        config: Config,
        id: u32,
        read_only: bool,
        restore: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        Self::begin(config, (id, None), read_only, restore)?.finish()
    }

    /// Returns while the data is still loading.
    pub fn begin(
        config: Config,
        (id, join): (u32, Option<String>),
        read_only: bool,
        restore: Option<PathBuf>,
    ) -> anyhow::Result<Loading> {
        let address = config.replicas[config.index_of(id)?]
            .client
            .as_deref()
            .context("no `client` address")?;
        let listener = host::listen("client", address)?;
        let max_clients = clients_that_fit(&config);
        let service = Redis { read_only, restore, max_clients, ..Redis::new(&config) };
        Ok(Loading {
            startup: Startup::begin(config, (id, join), service, client::spawn)?,
            listener,
        })
    }

    pub fn server(&self) -> &Server<Redis> {
        &self.server
    }

    /// Takes no more clients or commands, answers those that it has, and stops.
    pub fn drain(self) -> anyhow::Result<()> {
        let Self { acceptor, server } = self;
        drop(acceptor);
        let (stats, deadline) = (
            server.stats(),
            Instant::now() + 2 * server.config().request_timeout + Duration::from_secs(1),
        );
        server.start_draining();
        while stats.clients.load(Relaxed) > 0
            && Instant::now() < deadline
            && server.failure().is_none()
        {
            std::thread::sleep(Duration::from_millis(2));
        }
        server.stop();
        server.failure().map_or(Ok(()), Err)
    }
}

pub struct Loading {
    startup: Startup<Redis>,
    listener: TcpListener,
}

impl Loading {
    pub fn server(&self) -> &Server<Redis> {
        &self.startup.server
    }

    /// Answers clients until the data has loaded.
    pub fn finish(self) -> anyhow::Result<RedisServer> {
        let Self { mut startup, listener } = self;
        let shared = Arc::clone(&startup.server.shared);
        if startup.loads_within(QUICK_LOAD) {
            let server = startup.finish()?;
            return Ok(RedisServer { acceptor: accept_clients(shared, listener)?, server });
        }
        tracing::info!("{}", shared.stats.loading_reason());
        startup.start_stand_ins()?;
        let acceptor = accept_clients(shared, listener)?;
        Ok(RedisServer { acceptor, server: startup.finish()? })
    }
}

fn accept_clients(shared: Arc<Shared<Redis>>, listener: TcpListener) -> std::io::Result<Acceptor> {
    let (mut admitted, mut next_warning) = (0usize, Instant::now());
    Acceptor::start("client", listener, move |mut socket| {
        let max_clients = shared.service.max_clients;
        if shared.stats.clients.load(Relaxed) >= max_clients {
            shared.stats.connections_rejected.fetch_add(1, Relaxed);
            if Instant::now() >= next_warning {
                next_warning = Instant::now() + BETWEEN_WARNINGS;
                tracing::warn!("turning clients away, because max_clients is {max_clients}");
            }
            // Clients match this text exactly.
            return drop(socket.write_all(b"-ERR max number of clients reached\r\n"));
        }
        shared.stats.clients.fetch_add(1, Relaxed);
        admitted = admitted.wrapping_add(1);
        shared.admit(admitted, socket);
    })
}

/// The descriptors that links, logs, handshakes and the metrics endpoint may need.
pub fn reserved_files(config: &Config) -> usize {
    host::basic_files() + shape_of(config).files()
}

/// Clients must never take the reserved descriptors.
fn clients_that_fit(config: &Config) -> usize {
    let open_files = host::raise_open_files() as usize;
    let fit = open_files.saturating_sub(reserved_files(config)).max(1);
    if fit < config.max_clients {
        tracing::warn!(
            "the limit of {open_files} open files leaves room for {fit} clients, not max_clients ({}); \
             raise it with `ulimit -n` or LimitNOFILE",
            config.max_clients
        );
    }
    fit.min(config.max_clients)
}
