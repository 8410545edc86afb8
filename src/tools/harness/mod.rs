//! A cluster of real `larsm serve` processes on loopback, and the faults to inflict on it.
//!
//! Replicas are named by their ids, 1 to n, and spares follow; any other id panics. A replica without state recovers
//! only from n - majority + 1 intact peers, so leave at most a minority without state at a time.

mod links;
mod port;
mod process;
mod reshaping;

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::client::{self, Client};
pub use crate::config::Durability;
pub use links::{Links, Shape};
pub use port::Port;
use process::POLL_INTERVAL;
pub use process::Process;

/// Long enough for a loaded machine: only a failure waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);
const LOG_LINES_IN_ERRORS: usize = 20;

#[derive(Clone, Debug)]
pub struct ClusterSpec {
    pub binary: PathBuf,
    pub replicas: u32,
    /// Further ids, which [`Cluster::set_shape`] can make members.
    pub spares: u32,
    pub shards: u16,
    pub durability: Durability,
    pub request_timeout: Duration,
    /// TOML to put after the top-level settings above and before the `[[replica]]` tables.
    pub extra_config: String,
    /// The `cpus` of each replica in id order. Those left out are unpinned.
    pub cpus: Vec<Vec<usize>>,
    /// Gives each replica a metrics address.
    pub metrics: bool,
    /// Routes peer traffic through proxies, so that [`Cluster::links`] can cut it.
    pub proxied: bool,
    /// How to connect, if `extra_config` sets a password or TLS.
    pub client: client::Options,
    /// Where the cluster's temporary directory goes.
    pub parent_dir: PathBuf,
}

impl ClusterSpec {
    /// Two shards, with fsync and a request timeout of two seconds.
    pub fn new(binary: impl Into<PathBuf>, replicas: u32) -> Self {
        Self {
            binary: binary.into(),
            replicas,
            spares: 0,
            shards: 2,
            durability: Durability::Fsync,
            request_timeout: Duration::from_secs(2),
            extra_config: String::new(),
            cpus: Vec::new(),
            metrics: false,
            proxied: false,
            client: client::Options::default(),
            parent_dir: std::env::temp_dir(),
        }
    }
}

struct Member {
    process: Option<Process>,
    client: Port,
    peer: Port,
    metrics: Port,
}

/// Dropping it kills its processes and deletes its files.
pub struct Cluster {
    spec: ClusterSpec,
    // Before `dir`, so that the processes are gone when it is deleted.
    members: Vec<Member>,
    links: Option<Links>,
    dir: TempDir,
}

impl Cluster {
    /// Starts every replica and waits until all of them serve.
    pub fn launch(spec: ClusterSpec) -> Result<Self> {
        let mut cluster = Self::prepare(spec)?;
        cluster.ids().try_for_each(|id| cluster.start(id))?;
        cluster.wait_until_all_serving()?;
        Ok(cluster)
    }

    /// Reserves the ports and writes the config files, but starts no replica.
    pub fn prepare(spec: ClusterSpec) -> Result<Self> {
        let dir = TempDir::with_prefix_in("larsm-", &spec.parent_dir).with_context(|| {
            format!("cannot create a directory in {}", spec.parent_dir.display())
        })?;
        let mut members = Vec::new();
        for _ in 0..spec.replicas + spec.spares {
            let (client, peer, metrics) = (Port::reserve()?, Port::reserve()?, Port::reserve()?);
            members.push(Member { process: None, client, peer, metrics });
        }
        let peers: Vec<_> = members.iter().map(|member| member.peer.address()).collect();
        let links = spec.proxied.then(|| Links::start(&peers)).transpose()?;
        let cluster = Self { spec, members, links, dir };
        cluster.set_shape(&Vec::from_iter(cluster.ids()), cluster.spec.shards)?;
        Ok(cluster)
    }

    /// Those of the founding members.
    pub fn ids(&self) -> RangeInclusive<u32> {
        1..=self.spec.replicas
    }

    pub fn ids_with_spares(&self) -> RangeInclusive<u32> {
        1..=self.members.len() as u32
    }

    pub fn spec(&self) -> &ClusterSpec {
        &self.spec
    }

    /// Starts a stopped replica, without waiting for it to serve.
    pub fn start(&mut self, id: u32) -> Result<()> {
        if self.is_running(id) {
            bail!("replica {id} is already running");
        }
        let mut command = Command::new(&self.spec.binary);
        command.arg("serve").arg("--config").arg(self.config_path(id));
        command.arg("--id").arg(id.to_string()).arg("--data-dir").arg(self.data_dir(id));
        self.member_mut(id).process = Some(Process::spawn(command, &self.log_path(id))?);
        Ok(())
    }

    /// Sends SIGKILL, if the replica runs, and waits until it is gone.
    pub fn kill(&mut self, id: u32) {
        self.member_mut(id).process = None;
    }

    /// Sends SIGTERM and waits for the exit.
    pub fn terminate(&mut self, id: u32) -> Result<ExitStatus> {
        self.process(id)?.signal(libc::SIGTERM)?;
        self.wait_for_exit(id)
    }

    /// Waits for a replica that is expected to stop by itself.
    pub fn wait_for_exit(&mut self, id: u32) -> Result<ExitStatus> {
        let status = self.process(id)?.wait_for_exit(PATIENCE);
        self.kill(id);
        status.with_context(|| self.complaint(id, "did not exit"))
    }

    /// Sends SIGSTOP, and returns once the replica has stopped.
    pub fn pause(&mut self, id: u32) -> Result<()> {
        Ok(self.process(id)?.pause()?)
    }

    pub fn resume(&mut self, id: u32) -> Result<()> {
        Ok(self.process(id)?.signal(libc::SIGCONT)?)
    }

    /// Kills the replica and deletes its data directory.
    pub fn wipe(&mut self, id: u32) -> Result<()> {
        self.kill(id);
        match fs::remove_dir_all(self.data_dir(id)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// # Panics
    /// Unless the spec is `proxied`.
    pub fn links(&self) -> &Links {
        self.links.as_ref().expect("only a proxied cluster has links to cut")
    }

    pub fn is_running(&mut self, id: u32) -> bool {
        self.process(id).is_ok_and(|process| process.exit_status().is_none())
    }

    /// Fails, quoting its log, if a replica has exited without being told to.
    pub fn check_for_crashes(&mut self) -> Result<()> {
        self.ids_with_spares().try_for_each(|id| self.check_for_crash(id))
    }

    /// Whether the replica answers within `timeout` that all its shards vote.
    pub fn is_serving(&self, id: u32, timeout: Duration) -> bool {
        let options = self.spec.client.clone().with_timeout(timeout);
        Client::connect(&self.client_address(id), &options)
            .and_then(|mut client| client.info())
            .is_ok_and(|info| info.get("larsm_state") == Some("serving"))
    }

    pub fn wait_until_serving(&mut self, id: u32) -> Result<()> {
        self.process(id)?;
        let deadline = Instant::now() + PATIENCE;
        while !self.is_serving(id, Duration::from_secs(2)) {
            self.check_for_crashes()?;
            if Instant::now() > deadline {
                bail!(self.complaint(id, &format!("is not serving after {PATIENCE:?}")));
            }
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    pub fn wait_until_all_serving(&mut self) -> Result<()> {
        self.ids().try_for_each(|id| self.wait_until_serving(id))
    }

    pub fn client(&self, id: u32) -> Result<Client, client::Error> {
        Client::connect(&self.client_address(id), &self.spec.client)
    }

    pub fn client_address(&self, id: u32) -> String {
        self.member(id).client.address().to_string()
    }

    pub fn client_addresses(&self) -> Vec<String> {
        self.ids().map(|id| self.client_address(id)).collect()
    }

    pub fn peer_address(&self, id: u32) -> String {
        self.member(id).peer.address().to_string()
    }

    /// Served only if the spec asks for `metrics`.
    pub fn metrics_address(&self, id: u32) -> String {
        self.member(id).metrics.address().to_string()
    }

    pub fn pid(&self, id: u32) -> Option<u32> {
        self.member(id).process.as_ref().map(Process::pid)
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Each replica has its own file, which may be edited before a [`start`](Self::start).
    pub fn config_path(&self, id: u32) -> PathBuf {
        self.dir().join(format!("replica-{id}.toml"))
    }

    pub fn data_dir(&self, id: u32) -> PathBuf {
        self.dir().join(format!("replica-{id}"))
    }

    pub fn log_path(&self, id: u32) -> PathBuf {
        self.dir().join(format!("replica-{id}.log"))
    }

    /// Everything that the replica has logged, across restarts.
    pub fn log(&self, id: u32) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path(id)).unwrap_or_default()).into_owned()
    }

    fn member(&self, id: u32) -> &Member {
        &self.members[id as usize - 1]
    }

    fn member_mut(&mut self, id: u32) -> &mut Member {
        &mut self.members[id as usize - 1]
    }

    fn process(&mut self, id: u32) -> Result<&mut Process> {
        self.member_mut(id).process.as_mut().with_context(|| format!("replica {id} is stopped"))
    }

    fn check_for_crash(&mut self, id: u32) -> Result<()> {
        match self.member_mut(id).process.as_mut().and_then(Process::exit_status) {
            Some(status) => bail!(self.complaint(id, &format!("stopped by itself ({status})"))),
            None => Ok(()),
        }
    }

    fn complaint(&self, id: u32, problem: &str) -> String {
        let log = self.log(id);
        let lines: Vec<_> = log.lines().collect();
        let tail = &lines[lines.len().saturating_sub(LOG_LINES_IN_ERRORS)..];
        format!("replica {id} {problem}; its log ends:\n{}", tail.join("\n"))
    }
}

impl Drop for Cluster {
    /// A failing test shows the logs that are about to be deleted.
    fn drop(&mut self) {
        if thread::panicking() {
            self.ids_with_spares()
                .for_each(|id| eprintln!("{}", self.complaint(id, "was under test")));
        }
    }
}
