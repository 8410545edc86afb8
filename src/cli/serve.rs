//! `larsm serve`: one replica, until a signal or a failure.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};

use super::logging;
use super::reload::Reloader;
use super::replica_args::ReplicaArgs;
use crate::config::Durability;
use crate::redis::server::RedisServer;
use crate::runtime::{host, metrics};
use crate::tools::terminal::UsageError;

/// Less than the second after which mimalloc has whichever thread comes by do it.
const BETWEEN_PURGES: Duration = Duration::from_millis(600);

/// Run one replica of a cluster
#[derive(clap::Args)]
#[command(after_help = "\
SIGTERM answers the requests under way and exits with status 0. A bad flag or config gives status
2, removal from the cluster 3, and any other failure 1. SIGHUP reloads the password, the certificates
and the peers' addresses.

Examples:
  larsm serve --config larsm.toml --id 1
  larsm serve --config larsm.toml --id 2 --data-dir /mnt/ssd/larsm")]
pub struct Args {
    #[command(flatten)]
    replica: ReplicaArgs,
    /// Refuse writes from this replica's clients, as before a last backup
    #[arg(long)]
    read_only: bool,
    /// With durability "memory": if the cluster is new, start it from this backup
    #[arg(long, value_name = "BACKUP")]
    restore: Option<PathBuf>,
    /// For a new replica whose config lists no present member: the peer address of one
    #[arg(long, value_name = "HOST:PORT", value_parser = super::target::address, conflicts_with = "restore")]
    join: Option<String>,
}

/// A flag that SIGTERM and SIGINT raise.
pub fn stop_flag() -> std::io::Result<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    Ok(stop)
}

/// This takes about 0.1 s for each gigabyte, so it must not fall to an executor. Without it, a
/// quiet replica would also keep its peak.
fn return_free_memory() {
    // SAFETY: it takes no pointer, and may be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) };
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut reloader = Reloader::listen()?;
    let config = args.replica.load()?;
    let id = args.replica.id(&config)?;
    let own = config.replicas[config.index_of(id)?].clone();
    let Some(client) = &own.client else {
        return Err(UsageError(format!(
            "replica {id} has no `client` address, which `serve` needs; add one"
        ))
        .into());
    };
    if args.restore.is_some() && config.durability == Durability::Fsync {
        return Err(UsageError(
            "--restore is for durability \"memory\"; use `larsm restore` instead".to_owned(),
        )
        .into());
    }
    logging::init(&config)?;
    let stop = stop_flag()?;
    // A file-size limit must fail the write, as a full disk does, and not kill us without a word.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let http = own.metrics.as_ref().map(|address| host::listen("metrics", address)).transpose()?;
    let loading = RedisServer::begin(config, (id, args.join), args.read_only, args.restore)?;
    let (stats, config) = (Arc::clone(loading.server().stats()), loading.server().config());
    let _endpoint = http.map(|listener| metrics::serve(listener, stats, config)).transpose()?;
    let redis = loading.finish()?;
    tracing::info!(id, client, peer = own.peer, "listening");
    // Not when it first serves: that takes other machines, and systemd would give up waiting.
    let _ = sd_notify::notify(false, &[NotifyState::Ready]);
    let mut next_purge = Instant::now();
    while !stop.load(Ordering::Relaxed) && redis.server().failure().is_none() {
        reloader.poll(&args.replica, redis.server());
        if Instant::now() >= next_purge {
            return_free_memory();
            next_purge = Instant::now() + BETWEEN_PURGES;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    let _ = sd_notify::notify(false, &[NotifyState::Stopping]);
    redis.drain()?;
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}
