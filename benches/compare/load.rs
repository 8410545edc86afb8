//! One run of a load generator against one system.

use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};
use std::{fmt, thread};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::Args;
use crate::scripts::Script;
use crate::servers::{Servers, System};

const CPU_SAMPLE_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Clone, Copy)]
pub enum Load {
    /// `larsm bench`, or `etcd-load`: clients that each wait for one reply at a time.
    Clients { count: u32, reads: u8 },
    /// The same, with only SETs of values this large, to this many keys.
    Sets { count: u32, bytes: u32, keys: u32 },
    /// Against the first node. It takes a count of requests rather than a time, so `usual_rate`
    /// turns one into the other, the same for every system.
    RedisBenchmark { flags: &'static str, usual_rate: f64 },
    /// The same with EVALSHA. For etcd, the transaction that does what compare-and-swap does.
    Script { script: Script, clients: u32, usual_rate: f64 },
}

/// What one run measured, or the medians of several.
#[derive(Clone, Copy)]
pub struct Figures {
    pub throughput: f64,
    pub mean_ms: f64,
    pub p99_ms: f64,
    /// Of all the servers' processes together.
    pub cpu_us_per_op: f64,
    pub errors: u64,
}

#[derive(Deserialize)]
pub struct Report {
    started_unix_us: u64,
    seconds: f64,
    operations: u64,
    pub errors: u64,
    pub latency_us: Latency,
    pub timeline: Timeline,
}

#[derive(Deserialize)]
pub struct Latency {
    mean: f64,
    #[serde(default)]
    pub p50: f64,
    p99: f64,
}

#[derive(Deserialize)]
pub struct Timeline {
    pub window_ms: u32,
    pub reads: Vec<u64>,
    pub writes: Vec<u64>,
    pub mean_latency_us: Vec<Option<f64>>,
}

impl Report {
    /// Seconds from the start of the measurement to `time`; negative if that was earlier.
    pub fn offset_of(&self, time: SystemTime) -> f64 {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        since_epoch.as_secs_f64() - self.started_unix_us as f64 / 1e6
    }
}

impl Load {
    pub const fn benchmark(flags: &'static str, usual_rate: f64) -> Self {
        Self::RedisBenchmark { flags, usual_rate }
    }

    pub fn run(self, servers: &mut Servers, args: &Args) -> Result<Figures> {
        let figures = match self {
            Self::Clients { count, reads } => {
                run_clients(servers, count, &format!("--reads {reads}"), args)
            }
            Self::Sets { count, bytes, keys } => {
                let flags = format!("--reads 0 --value-size {bytes} --keys {keys}");
                run_clients(servers, count, &flags, args)
            }
            Self::RedisBenchmark { flags, usual_rate } => {
                run_redis_benchmark(servers, flags, (usual_rate * args.seconds) as u64)
            }
            Self::Script { clients, .. } if servers.system == System::Etcd => {
                run_clients(servers, clients, "--reads 0 --swap", args)
            }
            Self::Script { script, clients, usual_rate } => {
                let flags = format!("-c {clients} {}", script.install(&servers.nodes[0])?);
                run_redis_benchmark(servers, &flags, (usual_rate * args.seconds) as u64)
            }
        };
        servers.check_for_crashes().and(figures)
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Clients { count: 1, reads } => write!(f, "1 client, {reads}% reads"),
            Self::Clients { count, reads } => write!(f, "{count} clients, {reads}% reads"),
            Self::Sets { count, bytes, keys } => {
                write!(f, "{count} clients, SETs of {} KiB to {keys} keys", bytes >> 10)
            }
            Self::RedisBenchmark { flags, .. } => write!(f, "`redis-benchmark {flags}`"),
            Self::Script { script, clients, .. } => {
                write!(f, "{clients} clients, {}", script.name())
            }
        }
    }
}

impl Figures {
    /// The median of each figure by itself, and the sum of the errors.
    pub fn median_of(runs: &[Self]) -> Self {
        Self {
            throughput: median(runs.iter().map(|run| run.throughput)),
            mean_ms: median(runs.iter().map(|run| run.mean_ms)),
            p99_ms: median(runs.iter().map(|run| run.p99_ms)),
            cpu_us_per_op: median(runs.iter().map(|run| run.cpu_us_per_op)),
            errors: runs.iter().map(|run| run.errors).sum(),
        }
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// The generator for these servers. Both generators take the same flags.
pub fn generator(
    servers: &Servers,
    args: &Args,
    clients: u32,
    warmup: f64,
    seconds: f64,
) -> Command {
    let mut command = match servers.system {
        System::Etcd => Command::new(args.etcd_load_path()),
        _ => Command::new(&args.larsm),
    };
    if servers.system != System::Etcd {
        command.args(["bench", "--json"]).env_remove("LARSM_PASSWORD");
    }
    command.args(["--nodes", &servers.nodes.join(","), "--clients", &clients.to_string()]);
    command.args(["--warmup", &warmup.to_string(), "--duration", &seconds.to_string()]);
    command
}

/// Runs a generator to its end, calling `meanwhile` every few milliseconds.
pub fn drive(mut command: Command, mut meanwhile: impl FnMut() -> Result<()>) -> Result<Report> {
    // A file, because a long timeline would fill a pipe that nobody is reading yet.
    let mut output = tempfile::tempfile()?;
    let mut child = command.stdin(Stdio::null()).stdout(output.try_clone()?).spawn()?;
    let mut outcome = Ok(());
    while child.try_wait()?.is_none() {
        thread::sleep(CPU_SAMPLE_INTERVAL);
        outcome = outcome.and_then(|()| meanwhile());
    }
    outcome?;
    let mut json = String::new();
    output.rewind()?;
    output.read_to_string(&mut json)?;
    // A run in which nothing succeeded still reports, and counts as no throughput.
    serde_json::from_str(&json).with_context(|| format!("{command:?} gave no report"))
}

/// Writes every key once, so that no read misses.
pub fn preload(servers: &Servers, args: &Args) -> Result<()> {
    let mut command = generator(servers, args, 1, 0.0, 0.2);
    command.arg("--preload");
    drive(command, || Ok(())).map(drop)
}

fn run_clients(servers: &Servers, clients: u32, flags: &str, args: &Args) -> Result<Figures> {
    let mut command = generator(servers, args, clients, args.warmup(clients), args.seconds);
    command.args(flags.split(' '));
    let mut samples = vec![(SystemTime::now(), servers.cpu_time())];
    let report = drive(command, || {
        samples.push((SystemTime::now(), servers.cpu_time()));
        Ok(())
    })?;
    // Connecting and warming up take CPU too, so use the samples from within the measurement.
    samples.retain(|&(time, _)| (0.0..=report.seconds).contains(&report.offset_of(time)));
    let cores_busy = match samples[..] {
        [first, .., last] => (last.1 - first.1).div_duration_f64(last.0.duration_since(first.0)?),
        _ => f64::NAN,
    };
    let throughput = report.operations as f64 / report.seconds;
    Ok(Figures {
        throughput,
        mean_ms: report.latency_us.mean / 1e3,
        p99_ms: report.latency_us.p99 / 1e3,
        cpu_us_per_op: cores_busy * 1e6 / throughput,
        errors: report.errors,
    })
}

fn run_redis_benchmark(servers: &Servers, flags: &str, requests: u64) -> Result<Figures> {
    let (host, port) = servers.nodes[0].rsplit_once(':').context("an address without a port")?;
    let mut command = Command::new("redis-benchmark");
    command.args(["-h", host, "-p", port, "--csv", "-n", &requests.to_string()]);
    let before = servers.cpu_time();
    // It exits at the first error reply, which makes the run count as no throughput.
    let output = command.args(flags.split(' ')).output()?;
    let cpu_time = servers.cpu_time().saturating_sub(before);
    let (csv, complaint) = (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
    if complaint.contains("Error from server") {
        eprint!("{complaint}");
        let nan = f64::NAN;
        return Ok(Figures {
            throughput: 0.0,
            mean_ms: nan,
            p99_ms: nan,
            cpu_us_per_op: nan,
            errors: 1,
        });
    }
    ensure!(output.status.success(), "{command:?} failed: {complaint}");

    let row = |line: Option<&str>| -> Vec<String> {
        line.unwrap_or_default().split(',').map(|cell| cell.trim_matches('"').to_owned()).collect()
    };
    let mut lines = csv.lines().rev();
    let (values, headings) = (row(lines.next()), row(lines.next()));
    let column = |name: &str| {
        let value = headings.iter().zip(&values).find(|(heading, _)| *heading == name);
        value
            .and_then(|(_, value)| value.parse().ok())
            .with_context(|| format!("no {name} in {csv}"))
    };
    Ok(Figures {
        throughput: column("rps")?,
        mean_ms: column("avg_latency_ms")?,
        p99_ms: column("p99_latency_ms")?,
        cpu_us_per_op: cpu_time.as_secs_f64() * 1e6 / requests as f64,
        errors: 0,
    })
}
