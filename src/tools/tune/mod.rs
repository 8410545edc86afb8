//! `larsm tune`: finds the shard count and CPU placement that suit this host and a workload.

mod placement;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;

use self::placement::{CpuList, Placement, Topology};
use super::bench::{self, Report, Workload};
use super::client::Options;
use super::harness::{Cluster, ClusterSpec};
use super::local_cluster::{LocalClusterArgs, shard_count};
use super::plot::{Axis, Chart, Series};
use super::terminal::{self, UsageError, grouped};
use crate::config::MAX_SHARDS;
use crate::runtime::host;

const EXAMPLES: &str = "\
Examples:
  larsm tune --clients 500 --dir /var/lib/larsm
  larsm tune --goal latency --rate 20000 --durability memory
  larsm tune --replicas 1 --cpus 2-15 --shards 4,7,14 --pipeline 16 --threads 2";

const HOW_TO_APPLY: &str = "
# To change a running cluster's shard count, put `shards` in every copy of its config, and run:
#   larsm reconfigure --config larsm.toml
# A replica takes up new `cpus` when it restarts.";

/// Settings this close to the best count as equal, and the simplest of them wins.
const TOLERANCE: f64 = 0.03;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Goal {
    /// The most operations a second
    Throughput,
    /// The lowest 99th percentile
    Latency,
}

/// Find the shard count and CPU placement that suit this host
///
/// Starts a local cluster for each setting, measures it under the given workload, plots the
/// results and prints the config lines of the best. The replicas and the load share the host.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// What to optimise
    #[arg(long, default_value = "throughput")]
    goal: Goal,

    /// The shard counts to try [default: powers of two, up to twice a replica's CPUs]
    #[arg(long, value_delimiter = ',', value_parser = shard_count())]
    shards: Vec<u16>,

    /// The placements to try [default: all that differ on this host]
    #[arg(long, value_delimiter = ',')]
    placements: Vec<Placement>,

    /// The CPUs to pin executors to, such as 2-15 [default: all that are allowed]
    #[arg(long, value_parser = CpuList::parse)]
    cpus: Option<CpuList>,

    /// How long to measure each run
    #[arg(long, short, default_value = "3s", value_parser = terminal::nonzero_duration)]
    duration: Duration,

    /// Runs of each setting, taken in turn; the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,

    /// Where to write the plot
    #[arg(long, value_name = "FILE", default_value = "larsm-tune.svg")]
    plot: PathBuf,

    #[command(flatten, next_help_heading = "Local cluster")]
    local: LocalClusterArgs,

    #[command(flatten, next_help_heading = "Workload")]
    workload: Workload,
}

struct Candidate {
    shards: u16,
    placement: Placement,
    cpus: Vec<Vec<usize>>,
    runs: Vec<Report>,
}

impl Candidate {
    fn median(&self, figure: impl Fn(&Report) -> f64) -> f64 {
        let mut figures: Vec<_> = self.runs.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures[(figures.len() - 1) / 2].midpoint(figures[figures.len() / 2])
    }

    fn figure(&self, goal: Goal) -> f64 {
        match goal {
            Goal::Throughput => self.median(|run| run.throughput),
            Goal::Latency => self.median(|run| run.latency_us.p99 / 1e3),
        }
    }

    /// Higher is better. A setting that fails requests has none.
    fn score(&self, goal: Goal) -> Option<f64> {
        let sound = self.runs.iter().all(|run| run.errors == 0 && run.operations > 0);
        sound.then(|| {
            if goal == Goal::Latency { self.figure(goal).recip() } else { self.figure(goal) }
        })
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    args.workload.validate()?;
    let mut candidates = args.candidates()?;
    let stop = terminal::interrupt_flag()?;
    let (count, rounds) = (candidates.len(), usize::from(args.rounds));
    for run in 0..count * rounds {
        let candidate = &mut candidates[run % count];
        let report = args.measure(candidate, &stop)?;
        ensure!(!stop.load(Relaxed), "interrupted");
        eprintln!(
            "run {} of {}: shards = {}, {}: {} ops/s",
            run + 1,
            count * rounds,
            candidate.shards,
            candidate.placement.name(),
            grouped(report.throughput as u64),
        );
        candidate.runs.push(report);
    }

    println!("# {}", args.workload.describe());
    print_table(&candidates);
    let scores: Vec<_> = candidates.iter().map(|candidate| candidate.score(args.goal)).collect();
    let best =
        &candidates[simplest_of_the_best(&scores).context("every setting failed requests")?];
    println!("\nshards = {}\ndurability = \"{}\"", best.shards, args.local.durability);
    if best.cpus.is_empty() {
        println!("# Leave `cpus` out of every [[replica]].");
    }
    for (id, cpus) in (1..).zip(&best.cpus) {
        println!("\n[[replica]]\nid = {id}\ncpus = {cpus:?}");
    }
    println!("{HOW_TO_APPLY}");
    args.chart(&candidates).save(&args.plot)?;
    eprintln!("The plot is in {}", args.plot.display());
    Ok(ExitCode::SUCCESS)
}

impl Args {
    /// The settings to try, simplest first.
    fn candidates(&self) -> Result<Vec<Candidate>> {
        let allowed = CpuList(host::allowed_cpus().context("cannot list the CPUs")?);
        let cpus = self.cpus.as_ref().unwrap_or(&allowed);
        if let Some(cpu) = cpus.0.iter().find(|cpu| !allowed.0.contains(cpu)) {
            return Err(UsageError(format!("--cpus: this process cannot run on CPU {cpu}")).into());
        }
        let (topology, replicas) = (Topology::read(cpus), self.local.replicas as usize);
        let mut shard_counts = self.shards.clone();
        if shard_counts.is_empty() {
            let share = (cpus.0.len() / replicas).clamp(1, MAX_SHARDS.into()) as u16;
            shard_counts
                .extend((0..).map(|n| 1 << n).take_while(|&n| n <= MAX_SHARDS.min(2 * share)));
            shard_counts.push(share);
        }
        shard_counts.sort();
        let wanted = |placement: &Placement| {
            self.placements.is_empty() || self.placements.contains(placement)
        };
        let mut candidates: Vec<Candidate> = Vec::new();
        for shards in shard_counts {
            for placement in Placement::ALL.into_iter().filter(wanted) {
                let cpus = topology.assign(placement, replicas, shards.into());
                if !candidates.iter().any(|other| other.shards == shards && other.cpus == cpus) {
                    candidates.push(Candidate { shards, placement, cpus, runs: Vec::new() });
                }
            }
        }
        Ok(candidates)
    }

    fn measure(&self, candidate: &Candidate, stop: &AtomicBool) -> Result<Report> {
        let (shards, cpus) = (candidate.shards, candidate.cpus.clone());
        // The generator and the harness have a few connections of their own.
        let spec = self.local.spec()?;
        let max_clients = self.workload.clients + 100;
        let extra_config = format!("{}\nmax_clients = {max_clients}", spec.extra_config);
        let mut cluster = Cluster::launch(ClusterSpec { shards, cpus, extra_config, ..spec })?;
        let nodes = cluster.client_addresses();
        let report =
            bench::measure(&nodes, &Options::default(), &self.workload, self.duration, stop);
        cluster.check_for_crashes().and(report)
    }

    fn chart(&self, candidates: &[Candidate]) -> Chart {
        let line = |placement: Placement| Series {
            name: placement.name().to_owned(),
            points: candidates
                .iter()
                .filter(|candidate| candidate.placement == placement)
                .map(|candidate| (candidate.shards.into(), candidate.figure(self.goal)))
                .collect(),
        };
        let mut shard_counts: Vec<f64> = candidates.iter().map(|one| one.shards.into()).collect();
        shard_counts.dedup();
        Chart {
            title: self.workload.describe(),
            x: Axis::logarithmic("shards").marked_at(shard_counts),
            y: Axis::linear(match self.goal {
                Goal::Throughput => "operations a second",
                Goal::Latency => "p99 latency, ms",
            }),
            series: Placement::ALL
                .into_iter()
                .map(line)
                .filter(|line| !line.points.is_empty())
                .collect(),
        }
    }
}

/// As TOML comments, so that the whole output can go into a config file.
fn print_table(candidates: &[Candidate]) {
    println!("# shards  placement       ops/s    p50 ms    p99 ms  CPU µs/op  errors");
    for candidate in candidates {
        println!(
            "# {:>6}  {:<9}  {:>10}  {:>8.3}  {:>8.3}  {:>9.2}  {:>6}",
            candidate.shards,
            candidate.placement.name(),
            grouped(candidate.figure(Goal::Throughput) as u64),
            candidate.median(|run| run.latency_us.p50 / 1e3),
            candidate.figure(Goal::Latency),
            candidate.median(|run| run.server_cpu_us_per_op.unwrap_or(f64::NAN)),
            candidate.runs.iter().map(|run| run.errors).sum::<u64>(),
        );
    }
}

fn simplest_of_the_best(scores: &[Option<f64>]) -> Option<usize> {
    let best = scores.iter().flatten().copied().reduce(f64::max)?;
    scores.iter().position(|score| score.is_some_and(|score| score >= best * (1.0 - TOLERANCE)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_simpler_setting_wins_unless_it_is_clearly_worse_or_failed() {
        assert_eq!(simplest_of_the_best(&[None, Some(90.0), Some(98.0), Some(100.0)]), Some(2));
        assert_eq!(simplest_of_the_best(&[None, None]), None);
    }
}
