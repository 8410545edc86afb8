//! Measures larsm beside redis-server and etcd: `cargo bench --bench compare -- --help`.

mod baseline;
mod failure;
mod lab;
mod load;
mod memory;
mod round_trips;
mod scripts;
mod servers;
mod sweeps;
mod takeover;
mod targets;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum, value_parser};
use larsm::internals::runtime::host;

use crate::lab::Lab;

const ETCD_LOAD_DIR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/etcd-load");
const SCRATCH_DIR: &str = env!("CARGO_TARGET_TMPDIR");

const EXAMPLES: &str = "\
Examples:
  cargo bench --bench compare                                 everything, in about twelve minutes
  cargo bench --bench compare -- targets --seconds 3 --rounds 5
  cargo bench --bench compare -- ordered --cpus 0,1,2         a core for each replica
  cargo bench --bench compare -- baseline --baseline /usr/bin/larsm --no-etcd
  cargo bench --bench compare -- clients reads --no-etcd --larsm /usr/bin/larsm";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Experiment {
    /// Ratios to Redis and etcd, against the project's targets
    Targets,
    /// Only those for ordered commands and scripts
    Ordered,
    /// Round trips for a GET, a SET and an INCR, with 10 ms each way between replicas
    RoundTrips,
    /// Throughput and latency from 1 to 2,000 clients
    Clients,
    /// Five replicas and 100 clients, with one replica killed
    Failure,
    /// From 0 to 100% reads, at 500 clients
    Reads,
    /// 3, 5, 7 and 9 replicas, at 500 clients
    Replicas,
    /// The longest stall of INCRs when each of three replicas is killed or frozen
    Takeover,
    /// GET and SET against the older larsm binary of --baseline
    Baseline,
    /// Resident memory for large collections, and for many small keys of each type, against Redis
    Memory,
}

/// Measure larsm beside redis-server and etcd, all on this host
///
/// Prints Markdown tables and draws SVG plots. It installs nothing, and names what is missing.
#[derive(Parser)]
#[command(name = "compare", bin_name = "cargo bench --bench compare --", after_help = EXAMPLES)]
struct Args {
    /// What to run [default: everything]
    experiments: Vec<Experiment>,

    /// The length of one run; a failure run takes six times as long
    #[arg(long, default_value_t = 1.0, value_parser = seconds)]
    seconds: f64,

    /// Runs of each system at each point, taken in turn; the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=99))]
    rounds: u32,

    /// Shards in each larsm cluster
    #[arg(long, default_value_t = 1)]
    shards: u16,

    /// Pin each replica, in id order, to one of these CPUs, and Redis to the first [default: pin nothing]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    cpus: Vec<usize>,

    /// The config's `io` in each larsm cluster
    #[arg(long, value_parser = ["io_uring", "epoll"])]
    io: Option<String>,

    /// The larsm binary, for the servers and for the load
    #[arg(long, value_name = "FILE", default_value = env!("CARGO_BIN_EXE_larsm"))]
    larsm: PathBuf,

    /// An older larsm binary; without one, `baseline` is left out
    #[arg(long, value_name = "FILE", required_if_eq("experiments", "baseline"))]
    baseline: Option<PathBuf>,

    /// The fields or members that `memory` writes in a large key; it writes a third as many small keys
    #[arg(long, default_value_t = 3_000_000, value_parser = value_parser!(u64).range(10_000..=1_000_000_000))]
    fields: u64,

    /// A built benches/etcd-load [default: build it]
    #[arg(long, value_name = "FILE")]
    etcd_load: Option<PathBuf>,

    /// Leave etcd out
    #[arg(long)]
    no_etcd: bool,

    /// Keep the servers' data on this directory's disk
    #[arg(long, default_value = SCRATCH_DIR)]
    dir: PathBuf,

    /// Where to write results.md and the plots
    #[arg(long, value_name = "DIR", default_value = "target/compare")]
    output: PathBuf,

    /// Cargo passes this under `cargo bench`, and not under `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

impl Args {
    /// Long enough for every client of the slowest system to be answered a few times.
    fn warmup(&self, clients: u32) -> f64 {
        (self.seconds / 4.0).max(f64::from(clients) / 2000.0)
    }

    fn etcd_load_path(&self) -> PathBuf {
        let built = || Path::new(ETCD_LOAD_DIR).join("target/release/etcd-load");
        self.etcd_load.clone().unwrap_or_else(built)
    }
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|s| (0.1..=600.0).contains(s)).ok_or("expected from 0.1 to 600")
}

fn main() -> Result<()> {
    if !std::env::args().any(|argument| argument == "--bench") {
        eprintln!("compare: nothing to do without --bench; run `cargo bench --bench compare`");
        return Ok(());
    }
    let args = Args::parse();
    // The servers inherit the limit, and must hold 2,000 clients.
    host::raise_open_files();
    let setting = describe_setting(&args)?;
    if !args.no_etcd && args.etcd_load.is_none() {
        build_etcd_load()?;
    }
    for dir in [&args.dir, &args.output] {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    }

    let mut lab = Lab::new(&args);
    lab.say(&setting)?;
    let is_wanted =
        |one: &&Experiment| args.experiments.is_empty() || args.experiments.contains(one);
    for experiment in Experiment::value_variants().iter().filter(is_wanted) {
        match experiment {
            Experiment::Targets => {
                targets::commuting(&mut lab).and_then(|()| targets::ordered(&mut lab))
            }
            Experiment::Ordered if is_wanted(&&Experiment::Targets) => Ok(()),
            Experiment::Ordered => targets::ordered(&mut lab),
            Experiment::RoundTrips => round_trips::run(&mut lab),
            Experiment::Clients => sweeps::clients(&mut lab),
            Experiment::Failure => failure::run(&mut lab),
            Experiment::Reads => sweeps::reads(&mut lab),
            Experiment::Replicas => sweeps::replicas(&mut lab),
            Experiment::Takeover => takeover::run(&mut lab),
            Experiment::Baseline if args.baseline.is_none() => Ok(()),
            Experiment::Baseline => baseline::run(&mut lab),
            Experiment::Memory => memory::run(&mut lab),
        }?;
    }
    eprintln!("The tables and plots are in {}", args.output.display());
    Ok(())
}

/// Names the hardware and the programs, and so fails early if one of those is missing.
fn describe_setting(args: &Args) -> Result<String> {
    let mut programs = vec![
        version(&args.larsm, "check --larsm")?,
        version("redis-server", "on Debian, install redis-server")?,
        version("redis-benchmark", "on Debian, install redis-tools")?,
    ];
    if let Some(baseline) = &args.baseline {
        programs.push(format!("{} as the baseline", version(baseline, "check --baseline")?));
    }
    if !args.no_etcd {
        programs.push(version("etcd", "on Debian, install etcd-server; or pass --no-etcd")?);
    }
    let allowed = host::allowed_cpus()?;
    if let Some(cpu) = args.cpus.iter().find(|it| !allowed.contains(it)) {
        bail!("--cpus names CPU {cpu}, but this process may use only {allowed:?}");
    }
    let pinning = match args.cpus.first() {
        Some(first) => format!("Replicas are pinned to {:?}, and Redis to {first}.", args.cpus),
        None => "Nothing is pinned.".to_owned(),
    };
    let cpu_info = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpu_info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    Ok(format!(
        "The servers and the load share {} CPUs ({}), on Linux {}. {pinning}\n{}.\n\
         Medians of {} alternating runs of {} s; 1,000 keys and 20-byte values unless stated; \
         `shards = {}`.",
        allowed.len(),
        model.map_or("model unknown", |(_, model)| model),
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        programs.join(", "),
        args.rounds,
        args.seconds,
        args.shards,
    ))
}

fn version(program: impl AsRef<Path>, remedy: &str) -> Result<String> {
    let program = program.as_ref();
    let output = Command::new(program).arg("--version").output();
    let output = output.with_context(|| format!("cannot run {}: {remedy}", program.display()))?;
    let text = String::from_utf8_lossy(&output.stdout);
    let number = text.split([' ', '=', '\n']).find(|word| word.contains('.')).unwrap_or("?");
    Ok(format!("{} {number}", program.file_name().unwrap_or_default().display()))
}

fn build_etcd_load() -> Result<()> {
    version("protoc", "on Debian, install protobuf-compiler; or pass --no-etcd")?;
    eprintln!("Building etcd's load generator in {ETCD_LOAD_DIR}; cargo may fetch its crates.");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--release", "--locked", "--target-dir", "target"]);
    ensure!(cargo.current_dir(ETCD_LOAD_DIR).status()?.success(), "cannot build etcd-load");
    Ok(())
}
