//! A replica from the start of its executors until its shards have read their files.

use std::net::TcpListener;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::anyhow;

use super::access::CurrentAccess;
use super::driver::Chosen;
use super::mail::ExecutorMail;
use super::net::Acceptor;
use super::preamble::Permit;
use super::server::Server;
use super::service::Service;
use super::shared::Shared;
use super::tenancy::Tenancy;
use super::threads::{self, ServeClient};
use super::{host, stewardship};
use crate::base::lock;
use crate::config::Config;

pub struct Startup<S: Service> {
    pub server: Server<S>,
    cpus: Vec<Option<usize>>,
    join: Option<String>,
    serve_client: ServeClient<S>,
    peer_listener: TcpListener,
    loaded: Receiver<()>,
    /// The executors that have not reported on `loaded`.
    loading: usize,
}

impl<S: Service> Startup<S> {
    /// `join` is the peer address of a member, for a new replica whose config lists none.
    pub fn begin(
        config: Config,
        (id, join): (u32, Option<String>),
        service: S,
        serve_client: ServeClient<S>,
    ) -> anyhow::Result<Self> {
        let own = config.replicas[config.index_of(id)?].clone();
        host::require_cpus(&own.cpus)?;
        let io = Chosen::for_host(config.io, own.executors(config.shards).len())?;
        let access = CurrentAccess::new(&config, &own)?;
        let peer_listener = host::listen("peer", &own.peer)?;
        let tenancy = Tenancy::open(&config, id, join.is_some())?;
        let cpus = own.executors(tenancy.record.roster.shape.shards);
        let shared = Arc::new(Shared::new(config, own, tenancy, service, io, access));
        let server = Server { shared, threads: Mutex::default() };
        let (report, loaded) = mpsc::sync_channel(cpus.len());
        for place in cpus.iter().copied().enumerate() {
            let thread =
                threads::spawn_executor(&server.shared, place, serve_client, Some(report.clone()))?;
            lock(&server.threads).1.push(thread);
        }
        Ok(Self { server, loading: cpus.len(), cpus, join, serve_client, peer_listener, loaded })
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
        for place in (shared.first_stand_in()..).zip(self.cpus.iter().copied()) {
            let thread = threads::spawn_stand_in(shared, place, self.serve_client)?;
            lock(&self.server.threads).1.push(thread);
        }
        *lock(&shared.uses_stand_ins) = true;
        Ok(())
    }

    /// Returns once the shards have loaded their state, which is before they can serve.
    pub fn finish(self) -> anyhow::Result<Server<S>> {
        let Self { server, peer_listener, loaded, loading, join, serve_client, .. } = self;
        let failure = |who| server.failure().unwrap_or_else(|| anyhow!("{who} did not start"));
        if loaded.iter().take(loading).count() < loading {
            return Err(failure("an executor"));
        }
        let (shared, handshakes) = (Arc::clone(&server.shared), Arc::new(()));
        if let Some(dir) = &shared.data_dir {
            // A complete directory without a record is taken for a founder's.
            if !dir.is_complete() {
                dir.store_record(&shared.station.get().record)?;
            }
            dir.mark_complete()?;
        }
        if std::mem::take(&mut *lock(&shared.uses_stand_ins)) {
            let stand_ins = &shared.executors[shared.first_stand_in()..];
            stand_ins.iter().for_each(|it| it.send(ExecutorMail::NoMoreClients));
        }
        shared.stats.finish_loading();
        let (report, started) = mpsc::sync_channel(1);
        let steward = move |shared: &_| stewardship::run(shared, join, serve_client, &report);
        lock(&server.threads).1.push(threads::spawn("steward".to_owned(), &shared, steward)?);
        started.recv().map_err(|_| failure("the steward"))?;
        let acceptor = Acceptor::start("peer", peer_listener, move |socket| {
            let shape = &shared.station.get().record.roster.shape;
            if let Some(permit) =
                Permit::take(&handshakes, shape.members.len() * usize::from(shape.shards))
            {
                shared.steward.send((socket, permit));
            }
        })?;
        lock(&server.threads).0 = Some(acceptor);
        Ok(server)
    }
}
