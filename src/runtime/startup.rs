//! A replica from the start of its executors until its shards have read their files.

use std::net::TcpListener;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::access::CurrentAccess;
use super::dialer::Dialer;
use super::driver::Chosen;
use super::mail::ExecutorMail;
use super::net::Acceptor;
use super::preamble::Permit;
use super::threads::{self, ServeClient};
use super::{Server, Service, Shared, host};
use crate::base::lock;
use crate::config::Config;
use crate::lattice::ReplicaIndex;
use crate::storage::DataDir;

pub struct Startup<S: Service> {
    pub server: Server<S>,
    cpus: Vec<Option<usize>>,
    serve_client: ServeClient<S>,
    peer_listener: TcpListener,
    loaded: Receiver<()>,
    /// The executors that have not reported on `loaded`.
    loading: usize,
}

impl<S: Service> Startup<S> {
    pub fn begin(
        config: Config,
        id: u32,
        service: S,
        serve_client: ServeClient<S>,
    ) -> anyhow::Result<Self> {
        let me = config.index_of(id)?;
        let own = &config.replicas[me];
        let cpus = own.executors(config.shards);
        host::require_cpus(&own.cpus)?;
        let io = Chosen::for_host(config.io, cpus.len())?;
        let access = CurrentAccess::new(&config, ReplicaIndex(me as u8))?;
        let peer_listener = host::listen("peer", &own.peer)?;
        let shared = Arc::new(Shared::new(config, me, cpus.len(), service, io, access)?);
        let server = Server { shared, threads: Mutex::default() };
        let dialers = server.config().replicas.iter().map(|replica| Dialer::start(replica.id));
        let dialers: Arc<[Dialer]> = dialers.collect::<Result<_, _>>()?;
        let (report, loaded) = mpsc::sync_channel(cpus.len());
        for (index, &cpu) in cpus.iter().enumerate() {
            let (shared, dialers) = (Arc::clone(&server.shared), Arc::clone(&dialers));
            let thread = threads::spawn(shared, index, cpu, dialers, serve_client, report.clone())?;
            lock(&server.threads).1.push(thread);
        }
        Ok(Self { server, loading: cpus.len(), cpus, serve_client, peer_listener, loaded })
    }

    pub fn loads_within(&mut self, limit: Duration) -> bool {
        let start = Instant::now();
        let left = || limit.saturating_sub(start.elapsed());
        while self.loading > 0 && self.loaded.recv_timeout(left()).is_ok() {
            self.loading -= 1;
        }
        self.loading == 0
    }

    /// They get the clients that are admitted from now until `finish` returns.
    pub fn start_stand_ins(&self) -> anyhow::Result<()> {
        let shared = &self.server.shared;
        for (index, &cpu) in (shared.shard_executors..).zip(&self.cpus) {
            let thread =
                threads::spawn_stand_in(Arc::clone(shared), index, cpu, self.serve_client)?;
            lock(&self.server.threads).1.push(thread);
        }
        *lock(&shared.uses_stand_ins) = true;
        Ok(())
    }

    /// Returns once the shards have loaded their state, which is before they can serve.
    pub fn finish(self) -> anyhow::Result<Server<S>> {
        let Self { server, peer_listener, loaded, loading, .. } = self;
        if loaded.iter().take(loading).count() < loading {
            anyhow::bail!("{}", server.failure().unwrap_or("an executor did not start"));
        }
        let (shared, handshakes) = (Arc::clone(&server.shared), Arc::new(()));
        shared.data_dir.as_ref().map(DataDir::mark_complete).transpose()?;
        if std::mem::take(&mut *lock(&shared.uses_stand_ins)) {
            let stand_ins = &shared.executors[shared.shard_executors..];
            stand_ins.iter().for_each(|it| it.send(ExecutorMail::NoMoreClients));
        }
        shared.stats.finish_loading();
        let acceptor = Acceptor::start("peer", peer_listener, move |socket| {
            if let Some(permit) = Permit::take(&handshakes, &shared.config) {
                shared.executors[0].send(ExecutorMail::Peer { socket, preamble: None, permit });
            }
        })?;
        lock(&server.threads).0 = Some(acceptor);
        Ok(server)
    }
}
