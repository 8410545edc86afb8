//! The result of a run: as JSON, as a table, and as plots.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::stats::{Stats, WINDOW};
use super::workload::Workload;
use crate::tools::plot::{Axis, Chart, Series};
use crate::tools::terminal::grouped;

const PLOTTED_PERCENTILES: [f64; 9] = [0.0, 50.0, 75.0, 90.0, 95.0, 99.0, 99.5, 99.9, 99.99];

/// CPU time spent during the measurement, where it could be read.
#[derive(Clone, Copy, Default)]
pub struct CpuTime {
    pub generator: Option<Duration>,
    pub servers: Option<Duration>,
}

#[derive(Serialize)]
pub struct Report {
    workload: Workload,
    /// When the measurement began, to line the timeline up with outside events.
    started_unix_us: u64,
    seconds: f64,
    /// Requests that succeeded. Only these have a latency.
    pub operations: u64,
    pub throughput: f64,
    pub latency_us: Latency,
    read_latency_us: Latency,
    write_latency_us: Latency,
    pub errors: u64,
    errors_by_cause: BTreeMap<String, u64>,
    unsent: u64,
    generator_cpu_us_per_op: Option<f64>,
    pub server_cpu_us_per_op: Option<f64>,
    timeline: Timeline,
}

#[derive(Serialize)]
pub struct Latency {
    count: u64,
    mean: f64,
    pub p50: f64,
    pub p99: f64,
    p999: f64,
    max: f64,
    #[serde(skip)]
    plotted: [f64; PLOTTED_PERCENTILES.len()],
}

/// One entry in each list for every whole window, by the time that a request finished.
#[derive(Serialize)]
struct Timeline {
    window_ms: u64,
    reads: Vec<u64>,
    writes: Vec<u64>,
    errors: Vec<u64>,
    mean_latency_us: Vec<Option<f64>>,
}

impl Latency {
    fn of(nanos: &Histogram<u64>) -> Self {
        let at = |percentile| nanos.value_at_percentile(percentile) as f64 / 1e3;
        Self {
            count: nanos.len(),
            mean: nanos.mean().round() / 1e3,
            p50: at(50.0),
            p99: at(99.0),
            p999: at(99.9),
            max: at(100.0),
            plotted: PLOTTED_PERCENTILES.map(at),
        }
    }
}

impl Report {
    pub(super) fn new(
        workload: &Workload,
        stats: Stats,
        started: SystemTime,
        length: Duration,
        cpu: CpuTime,
    ) -> Self {
        let latency_us = Latency::of(&(stats.read_latency.clone() + &stats.write_latency));
        let operations = latency_us.count;
        let micros_each = |total: Duration, count: u64| {
            (count > 0).then(|| (total.as_nanos() / u128::from(count)) as f64 / 1e3)
        };
        let whole_windows = (length.as_nanos() / WINDOW.as_nanos()) as usize;
        let windows = || stats.windows.iter().take(whole_windows);
        let since_epoch = started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self {
            workload: workload.clone(),
            started_unix_us: since_epoch.as_micros() as u64,
            seconds: length.as_secs_f64(),
            operations,
            throughput: if operations == 0 {
                0.0
            } else {
                operations as f64 / length.as_secs_f64()
            },
            latency_us,
            read_latency_us: Latency::of(&stats.read_latency),
            write_latency_us: Latency::of(&stats.write_latency),
            errors: stats.errors.values().sum(),
            unsent: stats.unsent,
            generator_cpu_us_per_op: cpu.generator.and_then(|time| micros_each(time, operations)),
            server_cpu_us_per_op: cpu.servers.and_then(|time| micros_each(time, operations)),
            timeline: Timeline {
                window_ms: WINDOW.as_millis() as u64,
                reads: windows().map(|window| window.reads).collect(),
                writes: windows().map(|window| window.writes).collect(),
                errors: windows().map(|window| window.errors).collect(),
                mean_latency_us: windows()
                    .map(|window| micros_each(window.total_latency, window.reads + window.writes))
                    .collect(),
            },
            errors_by_cause: stats.errors,
        }
    }

    /// Writes throughput.svg and latency.svg.
    pub fn plot(&self, dir: &Path) -> Result<()> {
        let window = WINDOW.as_secs_f64();
        let rate = |name: &str, counts: &[u64]| Series {
            name: name.to_owned(),
            points: (1..)
                .zip(counts)
                .map(|(n, &count)| (f64::from(n) * window, count as f64 / window))
                .collect(),
        };
        let Timeline { reads, writes, errors, .. } = &self.timeline;
        Chart {
            title: self.workload.describe(),
            x: Axis::linear("seconds"),
            y: Axis::linear("requests a second"),
            series: vec![rate("reads", reads), rate("writes", writes), rate("errors", errors)],
        }
        .save(&dir.join("throughput.svg"))?;

        // Each further nine takes the same width.
        let positions = PLOTTED_PERCENTILES.map(|percentile| 100.0 / (100.0 - percentile));
        let labels = PLOTTED_PERCENTILES.map(|percentile| percentile.to_string());
        let curve = |name: &str, latency: &Latency| Series {
            name: name.to_owned(),
            points: positions.into_iter().zip(latency.plotted.map(|micros| micros / 1e3)).collect(),
        };
        Chart {
            title: self.workload.describe(),
            x: Axis::logarithmic("percentile").labelled(positions.into_iter().zip(labels)),
            y: Axis::logarithmic("latency, ms"),
            series: vec![
                curve("reads", &self.read_latency_us),
                curve("writes", &self.write_latency_us),
            ],
        }
        .save(&dir.join("latency.svg"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}, for {:.1} s\n", self.workload.describe(), self.seconds)?;
        write!(f, "{:<7}{:>12}", "", "ops/s")?;
        ["mean ms", "p50 ms", "p99 ms", "p99.9 ms", "max ms"]
            .iter()
            .try_for_each(|heading| write!(f, "{heading:>10}"))?;
        let rows = [
            ("reads", &self.read_latency_us),
            ("writes", &self.write_latency_us),
            ("all", &self.latency_us),
        ];
        for (name, latency) in rows.into_iter().filter(|(_, latency)| latency.count > 0) {
            let rate = (latency.count as f64 / self.seconds).round();
            write!(f, "\n{name:<7}{:>12}", grouped(rate as u64))?;
            [latency.mean, latency.p50, latency.p99, latency.p999, latency.max]
                .iter()
                .try_for_each(|micros| write!(f, "{:>10.3}", micros / 1e3))?;
        }
        writeln!(f, "\n\nErrors: {}", grouped(self.errors))?;
        for (cause, &count) in &self.errors_by_cause {
            writeln!(f, "{:>12}  {}", grouped(count), cause.escape_debug())?;
        }
        if self.unsent > 0 {
            writeln!(f, "Behind the rate: {} requests were never sent", grouped(self.unsent))?;
        }
        let cpu =
            |micros: Option<f64>| micros.map_or("unknown".to_owned(), |n| format!("{n:.2} µs"));
        let (servers, generator) =
            (cpu(self.server_cpu_us_per_op), cpu(self.generator_cpu_us_per_op));
        writeln!(f, "CPU for each operation: servers {servers}, this generator {generator}")
    }
}
