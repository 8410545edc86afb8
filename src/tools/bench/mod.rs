//! `larsm bench`: a load generator for any server that speaks the Redis protocol.

mod generator;
mod report;
mod scanner;
mod socket;
mod stats;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};

use self::generator::{Generator, Live, Target};
use self::report::CpuTime;
pub use self::report::Report;
use self::socket::Node;
use self::stats::{Schedule, Stats};
pub use self::workload::Workload;
use super::client::{Client, ConnectArgs, Options, Reply};
use super::terminal::{self, Progress, grouped};
use crate::runtime::host;

const EXAMPLES: &str = "\
Examples:
  larsm bench --nodes 127.0.0.1:7001,127.0.0.1:7002,127.0.0.1:7003 --clients 500
  larsm bench --reads 0 --pipeline 64 --keys 1000000 --distribution zipf
  larsm bench --rate 20000 --duration 1m --plot plots/
  larsm bench --nodes 127.0.0.1:6379 --json";

const PRELOAD_BATCH: usize = 1000;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Open files that the process needs beyond one for each client.
const SPARE_FILES: u64 = 300;

/// Measure throughput and latency of larsm, or of any Redis-protocol server
///
/// Sends GETs and SETs, overwriting the keys under --key-prefix. Each client picks a node at
/// random, and moves to another after a timeout, a lost connection, or a node's refusal to serve.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The servers to load
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', default_value = "127.0.0.1:7001")]
    nodes: Vec<String>,

    /// How long to measure
    #[arg(long, short, default_value = "10s", value_parser = terminal::nonzero_duration)]
    duration: Duration,

    /// Print the result as JSON, with a timeline in steps of 100 ms
    #[arg(long)]
    json: bool,

    /// Write throughput.svg and latency.svg to this directory
    #[arg(long, value_name = "DIR")]
    plot: Option<PathBuf>,

    #[command(flatten)]
    connect: ConnectArgs,

    #[command(flatten, next_help_heading = "Workload")]
    workload: Workload,
}

pub fn run(args: Args) -> Result<ExitCode> {
    args.workload.validate()?;
    if let Some(dir) = &args.plot {
        std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    }
    let stop = terminal::interrupt_flag()?;
    let report =
        measure(&args.nodes, &args.connect.options(), &args.workload, args.duration, &stop)?;
    if args.json {
        println!("{}", serde_json::to_string(&report)?);
    } else {
        print!("{report}");
    }
    if let Some(dir) = &args.plot {
        report.plot(dir)?;
    }
    ensure!(report.operations > 0, "no request succeeded");
    Ok(ExitCode::SUCCESS)
}

/// Warms up, then measures for `duration` or until `stop` is raised.
pub fn measure(
    nodes: &[String],
    options: &Options,
    workload: &Workload,
    duration: Duration,
    stop: &AtomicBool,
) -> Result<Report> {
    let (needed, allowed) = (u64::from(workload.clients) + SPARE_FILES, host::raise_open_files());
    ensure!(needed <= allowed, "these clients need {needed} open files; the limit is {allowed}");
    let resolved = nodes.iter().map(|name| Node::resolve(name)).collect::<Result<Vec<_>>>()?;
    let mut observers = reachable(nodes, &options.clone().with_timeout(workload.timeout))?;
    if workload.preload {
        preload(&mut observers[0], workload, stop).context("cannot preload the keys")?;
    }
    let target = Target { nodes: &resolved, options, workload };
    let share = |thread| (workload.clients + thread) / workload.threads;
    let generators =
        (0..workload.threads).map(|thread| Generator::connect(&target, share(thread) as usize));
    let generators = generators.collect::<Result<Vec<_>>>()?;

    let (warmup, started) = (Instant::now(), SystemTime::now() + workload.warmup);
    let start = warmup + workload.warmup;
    let schedule = Schedule { warmup, start, end: start + duration };
    let live = &Live::default();
    thread::scope(|scope| {
        let threads: Vec<_> = (0..)
            .zip(generators)
            .map(|(thread, generator)| {
                scope.spawn(move || generator.run(thread, schedule, live, stop))
            })
            .collect();
        show_progress("warming up", schedule.start, live, stop);
        let before = (own_cpu_time(), servers_cpu_time(&mut observers));
        show_progress("measuring", schedule.end, live, stop);
        let length = Instant::now().min(schedule.end) - schedule.start;
        let spent = |before: Option<Duration>, after: Option<Duration>| after?.checked_sub(before?);
        let cpu = CpuTime {
            generator: spent(before.0, own_cpu_time()),
            servers: spent(before.1, servers_cpu_time(&mut observers)),
        };
        let mut stats = Stats::new(schedule);
        for thread in threads {
            stats = stats
                .merge(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(Report::new(workload, stats, started, length, cpu))
    })
}

/// A connection to each node that answers. At least one must.
fn reachable(nodes: &[String], options: &Options) -> Result<Vec<Client>> {
    let mut clients = Vec::new();
    for node in nodes {
        let greeted = Client::connect(node, options).and_then(|mut client| {
            let reply = client.call(&["PING"])?;
            if reply.error_code() == Some("NOAUTH") {
                reply.into_result()?;
            }
            Ok(client)
        });
        match greeted {
            Ok(client) => clients.push(client),
            Err(error) if error.to_string().contains(node) => eprintln!("larsm: {error}"),
            Err(error) => eprintln!("larsm: {node}: {error}"),
        }
    }
    ensure!(!clients.is_empty(), "no node can be used");
    Ok(clients)
}

fn preload(client: &mut Client, workload: &Workload, stop: &AtomicBool) -> Result<()> {
    let value = workload.value();
    for first in (0..workload.keys).step_by(PRELOAD_BATCH).take_while(|_| !stop.load(Relaxed)) {
        let keys: Vec<_> =
            (first..workload.keys).take(PRELOAD_BATCH).map(|n| workload.key(n)).collect();
        let replies = client.pipeline(keys.iter().map(|key| ["SET", key, &value]))?;
        replies.into_iter().try_for_each(|reply| Reply::into_result(reply).map(drop))?;
    }
    Ok(())
}

fn show_progress(phase: &str, until: Instant, live: &Live, stop: &AtomicBool) {
    let mut progress = Progress::start();
    let mut shown = live.succeeded.load(Relaxed);
    while let Some(left) =
        until.checked_duration_since(Instant::now()).filter(|_| !stop.load(Relaxed))
    {
        progress.update(|since| {
            let previous = std::mem::replace(&mut shown, live.succeeded.load(Relaxed));
            let rate = grouped(((shown - previous) as f64 / since.as_secs_f64()) as u64);
            let errors = grouped(live.failed.load(Relaxed));
            format!("{phase}, {} s left: {rate} ops/s, {errors} errors", left.as_secs())
        });
        thread::sleep(left.min(PROGRESS_INTERVAL));
    }
}

/// The sum from INFO, unless a node does not tell.
fn servers_cpu_time(observers: &mut [Client]) -> Option<Duration> {
    let seconds = observers.iter_mut().map(|client| {
        let info = client.info().ok()?;
        Some(info.number::<f64>("used_cpu_user")? + info.number::<f64>("used_cpu_sys")?)
    });
    Duration::try_from_secs_f64(seconds.sum::<Option<f64>>()?).ok()
}

fn own_cpu_time() -> Option<Duration> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live local.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    (status == 0).then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}
