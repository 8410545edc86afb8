//! `larsm check`: would `serve` start here, and is anything likely to go wrong later?

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow, ensure};

use super::replica_args::{CONFIG_VARIABLE, DATA_DIR_VARIABLE, ID_VARIABLE, id_of_host};
use crate::config::tls::Tls;
use crate::config::{Config, Durability, IoDriver, ReplicaConfig};
use crate::redis::server::reserved_files;
use crate::runtime::{host, try_io_uring};
use crate::tools::terminal::UsageError;

/// A handshake that was overheard lets a shorter secret be guessed offline.
const SHORTEST_SOUND_SECRET: usize = 16;

/// Validate a config, and examine this machine for what a replica needs
#[derive(clap::Args)]
#[command(after_help = "\
Exit status: 0 if a replica can start, 1 if this machine is not ready, 2 if the config is bad.

Examples:
  larsm check --config larsm.toml
  sudo -u larsm larsm check --config /etc/larsm/larsm.toml --id 2")]
pub struct Args {
    /// The cluster's config
    #[arg(long, value_name = "FILE", env = CONFIG_VARIABLE)]
    config: PathBuf,
    /// Also examine this replica's CPUs, ports and certificate [default: the one named as this host]
    #[arg(long, value_name = "N", env = ID_VARIABLE)]
    id: Option<u32>,
    /// Examine this directory instead of the config's `data_dir`
    #[arg(long, value_name = "DIR", env = DATA_DIR_VARIABLE)]
    data_dir: Option<PathBuf>,
}

enum Finding {
    Fine(String),
    Warning(String),
}

use Finding::{Fine, Warning};

#[derive(Default)]
struct Report {
    failed: bool,
}

impl Report {
    fn add(&mut self, subject: &str, finding: anyhow::Result<Finding>) {
        self.failed |= finding.is_err();
        let (verdict, detail) = match finding {
            Ok(Fine(detail)) => ("ok", detail),
            Ok(Warning(detail)) => ("warn", detail),
            Err(error) => ("FAIL", format!("{error:#}")),
        };
        // The exit status still counts when nobody reads the report.
        let _ = writeln!(io::stdout(), "{verdict:<5} {subject:<15} {detail}");
    }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = Config::load(&args.config)?;
    let id = args.id.or_else(|| id_of_host(&config, &host::name()).ok());
    let replica = id.map(|id| config.index_of(id)).transpose()?.map(|i| &config.replicas[i]);
    if let Some(ReplicaConfig { id, client: None, .. }) = replica {
        let fix = format!("replica {id} has no `client` address, which `serve` needs; add one");
        return Err(UsageError(fix).into());
    }
    let mut report = Report::default();

    report.add("config", Ok(summary(&config)));
    if config.cluster_secret.as_ref().is_some_and(|s| s.expose().len() < SHORTEST_SOUND_SECRET) {
        let advice = "short enough to guess; make one with `openssl rand -hex 32`";
        report.add("cluster secret", Ok(Warning(advice.into())));
    }
    if let Some(tls) = &config.tls {
        report.add("TLS", Tls::load(tls).and_then(|tls| certificate(&tls, replica)));
    }
    for named in config.replicas.iter().filter(|it| it.peer.parse::<SocketAddr>().is_err()) {
        report.add("peer name", Ok(peer_name(named)));
    }
    let executors = replica.unwrap_or(&config.replicas[0]).executors(config.shards).len();
    report.add("I/O", io_driver(config.io, executors));
    report.add("open files", Ok(open_files(&config)));
    report.add("CPUs", cpus(replica.map_or(&[], |replica| &replica.cpus)));

    let data_dir = args.data_dir.as_deref().or(config.data_dir.as_deref());
    let running = config.durability == Durability::Fsync && data_dir.is_some_and(is_locked);
    report.add("data directory", data_directory(config.durability, data_dir, running));
    match replica {
        Some(_) if running => report.add("ports", Ok(Warning("not tried while it runs".into()))),
        Some(replica) => report.add("ports", ports(replica)),
        None => {}
    }
    Ok(ExitCode::from(u8::from(report.failed)))
}

fn summary(config: &Config) -> Finding {
    let replicas = config.replicas.len();
    let shape = format!(
        "cluster {}: {}, {}, serves with {} down",
        config.cluster_name,
        count(replicas, "replica"),
        count(config.shards.into(), "shard"),
        (replicas - 1) / 2
    );
    if replicas.is_multiple_of(2) {
        Warning(format!("{shape}, as {} would; prefer an odd number", replicas - 1))
    } else {
        Fine(shape)
    }
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn certificate(tls: &Tls, replica: Option<&ReplicaConfig>) -> anyhow::Result<Finding> {
    let Some(replica) = replica.filter(|_| tls.peer_acceptor().is_some()) else {
        return Ok(Fine("the key matches the certificate".into()));
    };
    tls.require_trusted_by_peers(&replica.peer)?;
    Ok(Fine(format!("peers will accept the certificate at {}", replica.peer)))
}

/// Only a warning: a replica starts without its peers, and some have no name while they are down.
fn peer_name(ReplicaConfig { id, peer, .. }: &ReplicaConfig) -> Finding {
    match peer.to_socket_addrs() {
        Ok(found) => {
            let found: Vec<_> = found.map(|it| it.ip().to_string()).collect();
            Fine(format!("{peer} is at {}", found.join(", ")))
        }
        Err(error) => Warning(format!(
            "cannot resolve {peer}, so replica {id} cannot be called from here: {error}"
        )),
    }
}

fn io_driver(demanded: Option<IoDriver>, executors: usize) -> anyhow::Result<Finding> {
    if demanded == Some(IoDriver::Epoll) {
        return Ok(Fine("epoll, as the config asks".into()));
    }
    match try_io_uring(executors) {
        Ok(()) => Ok(Fine(format!("io_uring, for {}", count(executors, "executor")))),
        Err(cause) if demanded.is_none() => Ok(Warning(format!("epoll, because {cause:#}"))),
        Err(cause) => Err(cause),
    }
}

fn open_files(config: &Config) -> Finding {
    let needed = config.max_clients + reserved_files(config);
    match host::raise_open_files() {
        limit if limit >= needed as u64 => Fine(format!("the limit is {limit}")),
        limit => Warning(format!(
            "the limit is {limit}, and `max_clients` needs {needed}; raise it with `ulimit -n` or \
             LimitNOFILE in systemd"
        )),
    }
}

fn cpus(pinned: &[usize]) -> anyhow::Result<Finding> {
    host::require_cpus(pinned)?;
    Ok(Fine(match pinned {
        [] => format!("{} available", host::allowed_cpus()?.len()),
        _ => format!("{pinned:?} available for pinning"),
    }))
}

fn is_locked(directory: &Path) -> bool {
    File::open(directory.join("lock"))
        .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

fn data_directory(
    durability: Durability,
    directory: Option<&Path>,
    locked: bool,
) -> anyhow::Result<Finding> {
    if durability == Durability::Memory {
        return Ok(Fine("none is used; the data is lost if a majority stops at once".into()));
    }
    let Some(directory) = directory else {
        return Ok(Warning("none is set; add `data_dir`, or give `serve` a --data-dir".into()));
    };
    let directory = std::path::absolute(directory)?;
    let shown = directory.display();
    if locked {
        return Ok(Warning(format!("{shown} is locked by a running larsm; a second cannot start")));
    }
    let exists = |path: &&Path| !path.metadata().is_err_and(|e| e.kind() == ErrorKind::NotFound);
    let nearest = directory.ancestors().find(exists).unwrap_or(&directory);
    ensure!(!nearest.is_file(), "{} is a file; name a directory", nearest.display());
    write_and_sync(nearest).map_err(|cause| {
        anyhow!(
            "cannot write in {}: {cause}; create {shown} on a writable disk, owned by this user",
            nearest.display()
        )
    })?;
    let state = if nearest == directory { "is writable" } else { "can be created" };
    Ok(Fine(format!("{shown} {state}")))
}

fn write_and_sync(directory: &Path) -> io::Result<()> {
    let mut file = tempfile::tempfile_in(directory)?;
    file.write_all(&[0; 4096])?;
    file.sync_data()
}

fn ports(replica: &ReplicaConfig) -> anyhow::Result<Finding> {
    let addresses = [
        ("client", replica.client.as_deref()),
        ("peer", Some(replica.peer.as_str())),
        ("metrics", replica.metrics.as_deref()),
    ];
    let mut free = Vec::new();
    for (what, address) in addresses {
        let Some(address) = address else { continue };
        let bound = host::listen(what, address)?.local_addr().context("cannot read the address")?;
        free.push(format!("{what} {bound}"));
    }
    Ok(Fine(format!("free: {}", free.join(", "))))
}
