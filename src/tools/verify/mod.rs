//! `larsm verify`: runs clients against real processes and checks that what they saw is
//! linearizable.

mod changes;
mod check;
mod commands;
mod divergence;
mod faults;
mod history;
mod keys;
mod mix;
mod model;
mod shrink;
mod timeline;
mod verdict;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::value_parser;

use self::check::Answer;
use self::faults::{Fault, FaultRecord, Injector};
use self::history::History;
use self::keys::Keys;
use self::mix::DataType;
use self::verdict::{Findings, Run};
use self::workload::Workload;
use super::client::{Client, ConnectArgs, Options, Reply};
use super::harness::{Cluster, ClusterSpec};
use super::local_cluster::LocalClusterArgs;
use super::terminal::{self, Progress, UsageError, grouped};

const EXAMPLES: &str = "\
Examples:
  larsm verify                                  three replicas, every fault, 30 seconds
  larsm verify --replicas 5 --duration 10m
  larsm verify --replicas 5 --faults kill,pause
  larsm verify --nodes db1:7001,db2:7001,db3:7001

Exit status: 0 pass, 1 violation or broken cluster, 2 bad flag, 3 inconclusive.";

const CLIENTS_PER_NODE: usize = 4;
/// Shorter than most faults, so that writes do time out.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(500);
const CHECKER_QUEUE: usize = 1024;
const MAX_KEPT_VIOLATIONS: usize = 32;
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const AUDIT_INTERVAL: Duration = Duration::from_secs(1);

/// Check that a cluster is linearizable, under faults
///
/// Starts a local cluster of real processes, runs concurrent clients while it kills, pauses, wipes,
/// partitions and replaces replicas, and checks every key's history. With --nodes it checks a running
/// cluster instead, under its own key prefix and without faults.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// How long to run; longer if a kind of fault has not had its turn
    #[arg(long, default_value = "30s", value_parser = terminal::nonzero_duration)]
    duration: Duration,

    /// Concurrent clients, spread over the replicas [default: 4 for each]
    #[arg(long, value_parser = value_parser!(u16).range(2..=1000))]
    clients: Option<u16>,

    /// The most operations a second, over all clients
    #[arg(long, default_value_t = 3000, value_parser = value_parser!(u32).range(100..))]
    rate: u32,

    /// The data types to use [default: all that the servers have]
    #[arg(long, value_delimiter = ',')]
    types: Vec<DataType>,

    /// How long a client waits for a reply
    #[arg(long, default_value = "5s", value_parser = terminal::nonzero_duration)]
    timeout: Duration,

    /// Seeds the choice of commands and faults; timing still varies [default: random]
    #[arg(long)]
    seed: Option<u64>,

    /// Where to write the evidence of a failure [default: larsm-verify-RUN]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,

    #[command(flatten, next_help_heading = "Local cluster")]
    local: LocalClusterArgs,

    /// Shards in the local cluster
    #[arg(long, default_value_t = 2, value_parser = super::local_cluster::shard_count())]
    shards: u16,

    /// The faults to inject [default: all that the cluster can survive]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,

    /// Inject no faults
    #[arg(long, conflicts_with = "faults")]
    no_faults: bool,

    /// The longest that one fault lasts
    #[arg(long, value_name = "DURATION", default_value = "1.5s", value_parser = terminal::nonzero_duration)]
    fault_duration: Duration,

    /// Check these running servers instead of a local cluster
    #[arg(
        long,
        value_name = "HOST:PORT",
        value_delimiter = ',',
        help_heading = "Running cluster",
        conflicts_with_all = ["replicas", "durability", "io", "dir", "shards", "faults", "fault_duration"],
    )]
    nodes: Vec<String>,

    /// What every key starts with, before the run's own random name
    #[arg(long, default_value = "larsm-verify:", help_heading = "Running cluster")]
    key_prefix: String,

    #[command(flatten, next_help_heading = "Running cluster")]
    connect: ConnectArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let faults = args.chosen_faults()?;
    let clients = args.client_count()?;
    let interrupted = terminal::interrupt_flag()?;
    let mut cluster = args.nodes.is_empty().then(|| args.launch(&faults)).transpose()?;
    let (nodes, options) = match &cluster {
        Some(cluster) => (cluster.client_addresses(), Options::default()),
        None => (args.nodes.clone(), args.connect.options()),
    };
    let options = options.with_timeout(args.timeout);

    // Not from the seed: a repeated run must not meet the keys that a failed one left.
    let run_name = format!("{:012x}", fastrand::u64(..1 << 48));
    let prefix = format!("{}{run_name}:", args.key_prefix);
    let data_types = usable_types(&args.types, &nodes, &options, &prefix)?;
    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let type_names: Vec<_> = data_types.iter().map(|data_type| data_type.name()).collect();
    println!("Nodes       {}", nodes.join(", "));
    println!("Workload    {clients} clients, seed {seed}, on {}", type_names.join(", "));

    let workload = &Workload::new(nodes, options, clients, args.rate);
    let (to_checker, histories) = mpsc::sync_channel(CHECKER_QUEUE);
    let keys = Mutex::new(Keys::new(prefix, &data_types, clients, to_checker));
    let checked = &AtomicU64::new(0);
    let mut record = FaultRecord::default();
    let mut rng = fastrand::Rng::with_seed(seed);

    let (findings, breakdown, silent_nodes) = thread::scope(|scope| {
        let checker = scope.spawn(move || check_histories(histories, workload, checked));
        let breakdown = thread::scope(|scope| {
            for client in 0..clients {
                let (keys, rng) = (&keys, rng.fork());
                scope.spawn(move || workload.run_client(client, keys, rng));
            }
            scope.spawn(|| show_progress(workload, checked, args.duration, &interrupted));
            let outcome = match &mut cluster {
                Some(cluster) => {
                    let (record, longest_fault) = (&mut record, args.fault_duration);
                    Injector { cluster, workload, record, longest_fault, rng }
                        .run(&faults, args.duration)
                }
                None => wait_out(workload, args.duration),
            };
            workload.stopping.store(true, Relaxed);
            outcome.err()
        });
        let keys = keys.into_inner().unwrap_or_else(PoisonError::into_inner);
        let silent_nodes = close_keys(workload, keys, breakdown.is_none());
        let breakdown = breakdown.or_else(|| cluster.as_mut()?.check_for_crashes().err());
        let breakdown = breakdown.or_else(|| divergence::require_none(workload).err());
        (join(checker), breakdown, silent_nodes)
    });

    if cluster.is_none() {
        let left = workload.clean_up();
        if left > 0 {
            eprintln!("larsm: could not delete {left} keys under {}{run_name}:", args.key_prefix);
        }
    }
    let evidence_dir = args.output.unwrap_or_else(|| format!("larsm-verify-{run_name}").into());
    Run {
        workload,
        cluster: cluster.as_ref(),
        findings,
        faults: record,
        breakdown,
        silent_nodes,
        interrupted: interrupted.load(Relaxed),
    }
    .conclude(&evidence_dir)
}

impl Args {
    fn chosen_faults(&self) -> Result<Vec<Fault>, UsageError> {
        let unmet = |fault: Fault| fault.unmet_need(self.local.replicas, self.local.durability());
        if let Some((fault, need)) = self.faults.iter().find_map(|&f| Some((f, unmet(f)?))) {
            return Err(UsageError(format!("the fault {} needs {need}", fault.name())));
        }
        let wanted = |fault: &Fault| self.faults.is_empty() || self.faults.contains(fault);
        let possible = |fault: &Fault| !self.no_faults && unmet(*fault).is_none();
        Ok(Fault::ALL.into_iter().filter(wanted).filter(possible).collect())
    }

    fn client_count(&self) -> Result<usize, UsageError> {
        let nodes =
            if self.nodes.is_empty() { self.local.replicas as usize } else { self.nodes.len() };
        let clients = self.clients.map_or(CLIENTS_PER_NODE * nodes, usize::from);
        if clients < nodes {
            return Err(UsageError(format!("{nodes} nodes need at least {nodes} clients")));
        }
        Ok(clients)
    }

    fn launch(&self, faults: &[Fault]) -> Result<Cluster> {
        Cluster::launch(ClusterSpec {
            shards: self.shards,
            spares: changes::spares(self.local.replicas),
            request_timeout: REQUEST_TIMEOUT,
            proxied: faults.contains(&Fault::Cut) || faults.contains(&Fault::Split),
            ..self.local.spec()?
        })
    }
}

/// The types that every node has, among those asked for. A type asked for by name must be there.
fn usable_types(
    named: &[DataType],
    nodes: &[String],
    options: &Options,
    prefix: &str,
) -> Result<Vec<DataType>> {
    let mut usable = DataType::ALL.to_vec();
    usable.retain(|data_type| named.is_empty() || named.contains(data_type));
    for node in nodes {
        let mut client = Client::connect(node, options)?;
        for data_type in usable.clone() {
            let reply = client.call(&data_type.probe(prefix)).context(node.clone())?;
            let Reply::Error(message) = &reply else { continue };
            match reply.error_code() {
                Some("LOADING" | "CLUSTERDOWN" | "TIMEOUT") => {}
                Some("ERR") if named.is_empty() && data_type != DataType::String => {
                    usable.retain(|&other| other != data_type);
                }
                _ => bail!("{node} cannot serve a {}: {message}", data_type.name()),
            }
        }
    }
    Ok(usable)
}

/// Checks histories until every key is closed. The first violation ends the run.
fn check_histories(
    histories: Receiver<History>,
    workload: &Workload,
    count: &AtomicU64,
) -> Findings {
    let mut findings = Findings::default();
    for mut history in histories {
        history.operations.sort_by_key(|operation| operation.called);
        match check::check(&history.operations) {
            Answer::Linearizable => {
                findings.linearizable += 1;
                history
                    .data_type
                    .keys(&history.key)
                    .into_iter()
                    .for_each(|it| workload.discard(it));
            }
            Answer::Unknown => findings.undecided += 1,
            Answer::Violation => {
                workload.stopping.store(true, Relaxed);
                findings.violated += 1;
                if findings.violations.len() < MAX_KEPT_VIOLATIONS {
                    findings.violations.push(history);
                }
            }
        }
        count.fetch_add(1, Relaxed);
    }
    findings
}

fn wait_out(workload: &Workload, duration: Duration) -> Result<()> {
    let mut next_audit = AUDIT_INTERVAL;
    while workload.started.elapsed() < duration && !workload.stopping.load(Relaxed) {
        if workload.started.elapsed() >= next_audit {
            divergence::require_none(workload)?;
            next_audit = workload.started.elapsed() + AUDIT_INTERVAL;
        }
        thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

fn show_progress(workload: &Workload, checked: &AtomicU64, of: Duration, interrupted: &AtomicBool) {
    let mut progress = Progress::start();
    while !workload.stopping.fetch_or(interrupted.load(Relaxed), Relaxed) {
        progress.update(|_| {
            let total = workload.total(None);
            format!(
                "{} of {} s: {} succeeded, {} unknown, {} failed; {} keys checked",
                workload.started.elapsed().as_secs(),
                of.as_secs(),
                grouped(total.reads + total.writes),
                grouped(total.unknown_writes),
                grouped(total.failed),
                grouped(checked.load(Relaxed)),
            )
        });
        thread::sleep(POLL_INTERVAL);
    }
}

/// Reads the remaining keys once more through every node, if `read`, and hands them to the
/// checker. Returns the nodes that did not answer.
fn close_keys(workload: &Workload, keys: Keys, read: bool) -> Vec<&str> {
    let remaining = keys.into_remaining();
    let nodes = workload.nodes.iter().enumerate().filter(|_| read);
    // One node at a time, so that any disagreement between two of them is a violation.
    let patience = 2 * workload.options.io_timeout;
    let silent = nodes.filter(|&(node, _)| !workload.read_all(node, &remaining, patience));
    silent.map(|(_, address)| address.as_str()).collect()
}

fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
