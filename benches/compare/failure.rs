//! The paper's failure experiment: five replicas, 100 clients, and one replica killed mid-run.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use larsm::internals::tools::plot::{Axis, Chart, Series};

use crate::Args;
use crate::lab::{Lab, rounded};
use crate::load::{self, Timeline, median};
use crate::servers::{Servers, System};

const TITLE: &str = "Five replicas, 100 clients, one killed (for etcd, its leader)";
/// Short, as in the paper, so that clients soon leave a node that has stopped answering.
const CLIENT_TIMEOUT: &str = "0.5";
const CLIENTS: u32 = 100;
const TARGET_SHARE: f64 = 0.8;

struct Run {
    timeline: Timeline,
    /// Seconds into the timeline.
    killed_at: f64,
}

impl Run {
    fn measure(system: System, args: &Args) -> Result<Self> {
        let mut servers = Servers::start(system, 5, args)?;
        let (before, after) = ((2.0 * args.seconds).max(1.0), 4.0 * args.seconds);
        let mut command =
            load::generator(&servers, args, CLIENTS, args.warmup(CLIENTS), before + after);
        command.args(["--timeout", CLIENT_TIMEOUT]);
        // Asking etcd for its leader is costly, and would disturb the run.
        let victim = servers.victim()?;
        let due = Instant::now() + Duration::from_secs_f64(args.warmup(CLIENTS) + before);
        let mut killed = None;
        let report = load::drive(command, || {
            if killed.is_none() && Instant::now() >= due {
                killed = Some(SystemTime::now());
                servers.kill(victim);
            }
            Ok(())
        })?;
        servers.check_for_crashes()?;
        let killed_at = report.offset_of(killed.context("the run ended before the kill")?);
        let run = Self { timeline: report.timeline, killed_at };
        let is_inside = (1..run.timeline.writes.len()).contains(&run.window_of_kill());
        ensure!(is_inside, "the kill missed the measurement; raise --seconds");
        Ok(run)
    }

    fn window(&self) -> f64 {
        f64::from(self.timeline.window_ms) / 1e3
    }

    fn window_of_kill(&self) -> usize {
        (self.killed_at / self.window()) as usize
    }

    fn rates(&self) -> Vec<f64> {
        let counts = self.timeline.reads.iter().zip(&self.timeline.writes);
        counts.map(|(reads, writes)| (reads + writes) as f64 / self.window()).collect()
    }

    /// The mean throughput before the kill, and from it to the end.
    fn before_and_after(&self) -> [f64; 2] {
        let rates = self.rates();
        let (before, after) = rates.split_at(self.window_of_kill());
        [before, after].map(|rates| rates.iter().sum::<f64>() / rates.len() as f64)
    }

    fn share_kept(&self) -> f64 {
        let [before, after] = self.before_and_after();
        after / before
    }

    fn writes_after(&self) -> impl Iterator<Item = u64> {
        self.timeline.writes[self.window_of_kill()..].iter().copied()
    }

    fn series(&self, system: System, values: Vec<f64>) -> Series {
        let middle = |index: i32| (f64::from(index) + 0.5) * self.window() - self.killed_at;
        Series { name: system.name().to_owned(), points: (0..).map(middle).zip(values).collect() }
    }
}

pub fn run(lab: &mut Lab) -> Result<()> {
    let systems = lab.available(&[System::LARSM_MEMORY, System::LARSM_FSYNC, System::Etcd]);
    let mut runs: Vec<Vec<Run>> = systems.iter().map(|_| Vec::new()).collect();
    for _ in 0..lab.args.rounds {
        for (&system, runs) in systems.iter().zip(&mut runs) {
            let run = Run::measure(system, lab.args)?;
            eprintln!(
                "one of five killed; {}: {:.0}% kept",
                system.name(),
                100.0 * run.share_kept()
            );
            runs.push(run);
        }
    }

    let (mut rows, mut throughput, mut latency) = (Vec::new(), Vec::new(), Vec::new());
    for (&system, runs) in systems.iter().zip(&mut runs) {
        rows.push(row(system, runs));
        // A median of timelines would blur the outage, so draw the median run.
        runs.sort_by(|a, b| a.share_kept().total_cmp(&b.share_kept()));
        let typical = &runs[(runs.len() - 1) / 2];
        let millis = typical.timeline.mean_latency_us.iter().map(|us| us.unwrap_or(f64::NAN) / 1e3);
        throughput.push(typical.series(system, typical.rates()));
        latency.push(typical.series(system, millis.collect()));
    }
    let headings = [
        "system",
        "ops/s before",
        "ops/s after",
        "kept",
        "100 ms windows without writes, worst run",
        "fewest writes in a window",
        "target: 80% kept, no such window",
    ];
    lab.table(TITLE, &headings, &rows)?;
    let chart = |y, series| Chart {
        title: TITLE.to_owned(),
        x: Axis::linear("seconds from the kill"),
        y,
        series,
    };
    lab.plot("failure-throughput", &chart(Axis::linear("operations a second"), throughput))?;
    lab.plot("failure-latency", &chart(Axis::logarithmic("mean latency, ms"), latency))
}

fn row(system: System, runs: &[Run]) -> Vec<String> {
    let rate = |side: usize| rounded(median(runs.iter().map(|run| run.before_and_after()[side])));
    let kept = median(runs.iter().map(Run::share_kept));
    let empty = |run: &Run| run.writes_after().filter(|&writes| writes == 0).count();
    let fewest = runs.iter().flat_map(Run::writes_after).min().unwrap_or(0);
    let verdict = match system {
        System::Larsm(_) if kept >= TARGET_SHARE && fewest > 0 => "met",
        System::Larsm(_) => "missed",
        _ => "",
    };
    vec![
        system.name().to_owned(),
        rate(0),
        rate(1),
        format!("{:.0}%", 100.0 * kept),
        runs.iter().map(empty).max().unwrap_or(0).to_string(),
        fewest.to_string(),
        verdict.to_owned(),
    ]
}
