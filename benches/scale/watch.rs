//! Observers that run beside some work: of memory and disk, and of how long requests wait.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use larsm::internals::tools::client::{Client, Options};
use larsm::internals::tools::harness::Cluster;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);
const PROBE_INTERVAL: Duration = Duration::from_millis(2);
/// Enough to land on every shard of a usual cluster.
const PROBE_KEYS: u32 = 16;

/// In bytes.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub memory: u64,
    pub disk: u64,
}

impl Usage {
    pub fn largest(cluster: &Cluster, ids: &[u32]) -> Result<Self> {
        ids.iter().try_fold(Self::default(), |largest, &id| {
            let memory = resident_bytes(cluster.pid(id).context("a replica has stopped")?)?;
            Ok(largest.max(Self { memory, disk: bytes_under(&cluster.data_dir(id)) }))
        })
    }

    fn max(self, other: Self) -> Self {
        Self { memory: self.memory.max(other.memory), disk: self.disk.max(other.disk) }
    }
}

fn resident_bytes(pid: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    Ok(line.context("a replica has stopped")?.trim().parse::<u64>()? << 10)
}

/// A file that is removed meanwhile counts as empty.
fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

/// The oldest and newest generation among the snapshots of a replica's first shard.
pub fn snapshots(cluster: &Cluster, id: u32) -> Result<RangeInclusive<u64>> {
    let generation =
        |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix("snapshot-")?.parse().ok();
    let found: Vec<u64> = fs::read_dir(cluster.data_dir(id).join("shard-0"))?
        .flatten()
        .filter_map(generation)
        .collect();
    let (&oldest, &newest) = found.iter().min().zip(found.iter().max()).context("no snapshot")?;
    Ok(oldest..=newest)
}

pub fn peak_usage_during(
    cluster: &Cluster,
    ids: &[u32],
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<Usage> {
    thread::scope(|scope| {
        let (worker, mut peak) = (scope.spawn(work), Usage::default());
        loop {
            peak = peak.max(Usage::largest(cluster, ids)?);
            if worker.is_finished() {
                return worker.join().expect("the load panicked").map(|()| peak);
            }
            thread::sleep(SAMPLE_INTERVAL);
        }
    })
}

/// Also returns the longest that a GET or a SET waited meanwhile, at any of the addresses.
pub fn longest_wait_during<T>(
    addresses: &[String],
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, Duration)> {
    let done = &AtomicBool::new(false);
    thread::scope(|scope| {
        let probes: Vec<_> =
            addresses.iter().map(|address| scope.spawn(move || probe(address, done))).collect();
        let outcome = work();
        done.store(true, Relaxed);
        let mut longest = Duration::ZERO;
        for probe in probes {
            longest = longest.max(probe.join().expect("a probe panicked")?);
        }
        Ok((outcome?, longest))
    })
}

fn probe(address: &str, done: &AtomicBool) -> Result<Duration> {
    let (mut client, mut longest) =
        (Client::connect(address, &Options::default())?, Duration::ZERO);
    for number in (0..PROBE_KEYS).cycle().take_while(|_| !done.load(Relaxed)) {
        let key = format!("probe:{number}");
        for command in [&["SET", &key, "value"][..], &["GET", &key]] {
            let called = Instant::now();
            client.call(command)?.into_result()?;
            longest = longest.max(called.elapsed());
        }
        thread::sleep(PROBE_INTERVAL);
    }
    Ok(longest)
}
