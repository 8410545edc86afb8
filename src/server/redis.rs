//! The key-value store as a service, with its port for Redis clients.

use std::fs::File;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;

use super::disk::Workers;
use super::driver::Chosen;
use super::executor::Executor;
use super::mailbox::Mailbox;
use super::net::Acceptor;
use super::reactor::Stage;
use super::startup::Startup;
use super::{DataSize, Server, Service, Shared, client, disk, entropy, reactor, shard};
use crate::config::Config;
use crate::host;
use crate::lattice::ReplicaIndex;
use crate::replica::{MachineFactory, Replica, StateMachine};
use crate::storage::{DataDir, Identity, backup};
use crate::store::{Census, ShardId, Store};

/// Clients wait this long for a replica to load, before they are told that it is loading.
const QUICK_LOAD: Duration = Duration::from_millis(100);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

pub struct Redis {
    hash_seed: u64,
    shards: u16,
    /// A backup for a replica without a disk to start from.
    restore: Option<PathBuf>,
    pub read_only: bool,
    pub max_clients: usize,
}

impl Redis {
    fn new(config: &Config) -> Self {
        // Clients cannot pick colliding keys without knowing the cluster's secret.
        let secret = config
            .cluster_secret
            .as_ref()
            .map(|secret| crate::security::prove(secret, b"hash seed"));
        let hash_seed = xxhash_rust::xxh3::xxh3_64(&secret.unwrap_or_default());
        Self {
            hash_seed,
            shards: config.shards,
            restore: None,
            read_only: false,
            max_clients: config.max_clients,
        }
    }

    fn read_backup(&self, path: &Path, shards: &[ShardId]) -> anyhow::Result<(u64, Vec<Store>)> {
        let all = (0..self.shards).map(ShardId);
        let mut stores: Vec<_> =
            all.map(|shard| shards.contains(&shard).then(|| self.new_machine())).collect();
        let seed =
            File::open(path).map_err(Into::into).and_then(|file| backup::read(file, &mut stores));
        let seed =
            seed.with_context(|| format!("cannot read {} as a larsm backup", path.display()))?;
        Ok((seed, stores.into_iter().flatten().collect()))
    }
}

impl Service for Redis {
    type Machine = Store;

    fn new_machine(&self) -> Store {
        Store::new(self.hash_seed)
    }

    fn restored(&self, shards: &[ShardId]) -> anyhow::Result<Option<(u64, Vec<Store>)>> {
        self.restore.as_ref().map(|path| self.read_backup(path, shards)).transpose()
    }

    fn measure(store: &Store) -> DataSize {
        let Census { keys, tombstones, bytes } = store.query(&());
        let (expiring, deadlines_ms) = store.deadlines();
        DataSize { keys, tombstones, bytes, expiring, deadlines_ms }
    }

    fn serve_client(executor: &Rc<Executor<Self>>, socket: TcpStream) {
        reactor::spawn(Stage::Feeding, client::serve(Rc::clone(executor), socket));
    }
}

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
        Self::begin(config, id, read_only, restore)?.finish()
    }

    /// Returns while the data is still loading.
    pub fn begin(
        config: Config,
        id: u32,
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
        Ok(Loading { startup: Server::begin(config, id, service)?, listener })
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
        stats.start_draining();
        server.shared.executors.iter().for_each(Mailbox::wake);
        while stats.clients.load(Relaxed) > 0
            && Instant::now() < deadline
            && server.failure().is_none()
        {
            std::thread::sleep(Duration::from_millis(2));
        }
        server.stop();
        server.failure().map_or(Ok(()), |failure| Err(anyhow::anyhow!("{failure}")))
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
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    116 + usize::from(config.shards) * (6 + 3 * config.replicas.len()) + 8 * cores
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

/// Fills an empty data directory from a backup, and returns the number of keys.
pub fn restore(config: &Config, id: u32, data_dir: &Path, backup: &Path) -> anyhow::Result<usize> {
    let settings = shard::settings(config, ReplicaIndex(config.index_of(id)? as u8));
    let (service, shards) = (Rc::new(Redis::new(config)), (0..config.shards).map(ShardId));
    let io = Chosen::for_host(config.io, 1)?;
    let (seed, stores) = service.read_backup(backup, &shards.clone().collect::<Vec<_>>())?;
    let keys = stores.iter().map(|store| store.query(&()).keys).sum();
    let dir = DataDir::open_for_restore(data_dir, Identity::of(config, id))?;
    let factory: MachineFactory<_> = Rc::new(move || service.new_machine());
    let workers = Workers::start(io.driver())?;
    io.event_loop(None)?.run(async {
        for (shard, store) in shards.zip(stores) {
            let mut store = Some(store);
            let seeded = || {
                let blank = Replica::<_, ()>::blank(settings, Rc::clone(&factory), entropy());
                store.take().into_iter().fold(blank, |blank, store| blank.seeded(store, seed))
            };
            disk::open_shard(&dir, shard, &workers, seeded).await?;
        }
        anyhow::Ok(())
    })?;
    drop(workers);
    dir.mark_complete()?;
    Ok(keys)
}
