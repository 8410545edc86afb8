//! Measures memory, disk, restart, transfer and pauses as the data grows:
//! `cargo bench --bench scale -- --help`.

mod changes;
mod load;
mod watch;

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum, value_parser};
use larsm::internals::runtime::host;
use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::load::{Writes, key, write};
use crate::watch::{Usage, longest_wait_during, peak_usage_during};

const EXAMPLES: &str = "\
Examples:
  cargo bench --bench scale                                  everything, at full size
  cargo bench --bench scale -- keys --keys 100000 --shards 2
  cargo bench --bench scale -- overwrites --operations 1000000 --larsm /usr/bin/larsm";

const ADDERS: [&[&str]; 3] =
    [&["RPUSH", "large"], &["ZADD", "large", "score"], &["XADD", "large", "*", "field"]];
const HOT_KEYS: u64 = 1000;
/// Time for the last snapshot to end, and for the allocator to return what is free.
const SETTLING: Duration = Duration::from_secs(3);
const GIVE_UP: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Experiment {
    /// Memory and disk under overwrites of 1,000 keys, with one replica dead
    Overwrites,
    /// Memory and disk under create-and-delete pairs, with all replicas up
    Churn,
    /// The memory that keys set with PX 50 leave behind, with one replica dead
    Expiry,
    /// Bytes per key, restart, transfer, and the longest wait of a request
    Keys,
    /// The longest wait of a request beside one very large list, sorted set or stream
    Collections,
    /// The longest wait of a request, and memory, while members and shard count change
    Reconfigure,
}

/// Measure three replicas with fsync on this host as their data grows, and print Markdown tables
#[derive(Parser)]
#[command(name = "scale", bin_name = "cargo bench --bench scale --", after_help = EXAMPLES)]
struct Args {
    /// What to run [default: everything]
    experiments: Vec<Experiment>,

    /// The number of overwrites, and of create-and-delete pairs
    #[arg(long, default_value_t = 10_000_000, value_parser = value_parser!(u64).range(10..))]
    operations: u64,

    /// The number of keys that expire
    #[arg(long, default_value_t = 5_000_000, value_parser = value_parser!(u64).range(1..))]
    expiring: u64,

    /// The numbers of keys to measure at
    #[arg(long, value_delimiter = ',', default_value = "1000000,10000000", value_parser = value_parser!(u64).range(1..))]
    keys: Vec<u64>,

    /// The number of elements in a large key
    #[arg(long, default_value_t = 10_000_000, value_parser = value_parser!(u64).range(1..))]
    elements: u64,

    /// Shards in the cluster
    #[arg(long, default_value_t = 1)]
    shards: u16,

    /// The larsm binary
    #[arg(long, value_name = "FILE", default_value = env!("CARGO_BIN_EXE_larsm"))]
    larsm: PathBuf,

    /// Keep the replicas' data on this directory's disk
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    dir: PathBuf,

    /// Cargo passes this under `cargo bench`, and not under `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

impl Args {
    fn launch(&self) -> Result<Cluster> {
        Cluster::launch(ClusterSpec {
            shards: self.shards,
            spares: 2,
            parent_dir: self.dir.clone(),
            // A long pause is a result, not a reason to stop.
            request_timeout: Duration::from_secs(20),
            ..ClusterSpec::new(&self.larsm, 3)
        })
    }

    fn wants(&self, experiment: Experiment) -> bool {
        self.experiments.is_empty() || self.experiments.contains(&experiment)
    }
}

fn main() -> Result<()> {
    if !std::env::args().any(|argument| argument == "--bench") {
        eprintln!("scale: nothing to do without --bench; run `cargo bench --bench scale`");
        return Ok(());
    }
    let args = Args::parse();
    fs::create_dir_all(&args.dir)
        .with_context(|| format!("cannot create {}", args.dir.display()))?;
    println!(
        "Three replicas and the load share {} CPUs, with fsync and `shards = {}`. \
         Keys have 16 bytes and values 20.",
        host::allowed_cpus()?.len(),
        args.shards
    );
    if args.wants(Experiment::Overwrites) {
        let mut cluster = args.launch()?;
        cluster.kill(3);
        println!("\n## Overwrites of 1,000 keys, with one replica dead\n");
        growth(&cluster, &[1, 2], Writes::SetAmong(HOT_KEYS), args.operations)?;
    }
    if args.wants(Experiment::Churn) {
        println!("\n## Create-and-delete pairs, with all replicas up\n");
        growth(&args.launch()?, &[1, 2, 3], Writes::CreateAndDelete, args.operations)?;
    }
    if args.wants(Experiment::Expiry) {
        let mut cluster = args.launch()?;
        cluster.kill(3);
        println!("\n## {} keys set with `PX 50`, with one replica dead\n", args.expiring);
        expiry(&cluster, &[1, 2], args.expiring)?;
    }
    if args.wants(Experiment::Keys) {
        println!(
            "\n## Many keys\n\n\
             | Keys | Memory per key | Restart | Transfer | Longest wait: growing | snapshot | transfer |\n\
             |---|---|---|---|---|---|---|"
        );
        args.keys.iter().try_for_each(|&keys| many_keys(args.launch()?, keys))?;
        println!(
            "\nMemory is the largest replica's whole resident set, after the keys are written. \
             Restart (after kill -9) and transfer (to an empty disk) end at the first answered GET. \
             The waits are of single GETs and SETs, beside pipelined writes except in the transfer."
        );
    }
    if args.wants(Experiment::Collections) {
        println!(
            "\n## One key of {} elements\n\n\
             | Command | Memory per element | Longest wait: growing | snapshot | transfer | freeing |\n\
             |---|---|---|---|---|---|",
            args.elements
        );
        ADDERS.into_iter().try_for_each(|words| large_key(args.launch()?, words, args.elements))?;
    }
    if args.wants(Experiment::Reconfigure) {
        println!("\n## Changes of members and shards\n\n{}", changes::HEADER);
        args.keys.iter().try_for_each(|&keys| changes::measure(args.launch()?, keys))?;
    }
    Ok(())
}

/// Logs grow and are trimmed, so only the peaks of two periods can be compared.
fn growth(cluster: &Cluster, ids: &[u32], writes: Writes, operations: u64) -> Result<()> {
    println!("| Operations | Peak memory | Peak disk |\n|---|---|---|");
    for tenth in 0..10 {
        let (from, to) = (operations * tenth / 10, operations * (tenth + 1) / 10);
        let Usage { memory, disk } =
            peak_usage_during(cluster, ids, || write(cluster, ids, writes, from..to))?;
        println!("| {from} to {to} | {:.1} MiB | {:.1} MiB |", mebibytes(memory), mebibytes(disk));
    }
    Ok(())
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

fn expiry(cluster: &Cluster, ids: &[u32], keys: u64) -> Result<()> {
    let before = Usage::largest(cluster, ids)?;
    let peak = peak_usage_during(cluster, ids, || write(cluster, ids, Writes::Expiring, 0..keys))?;
    // The last tombstones wait for a fence, and only then can their memory go.
    thread::sleep(2 * SETTLING);
    let after = Usage::largest(cluster, ids)?;
    let most = |name: &str| {
        ids.iter().try_fold(0, |most: u64, &id| -> Result<u64> {
            let figure = cluster.client(id)?.info()?.number(name);
            Ok(most.max(figure.with_context(|| format!("INFO has no {name}"))?))
        })
    };
    let [before, peak, after] = [before, peak, after].map(|usage| mebibytes(usage.memory));
    println!(
        "| Memory before | Peak | {:?} after | Of that, data | Tombstones left |\n\
         |---|---|---|---|---|\n\
         | {before:.1} MiB | {peak:.1} MiB | {after:.1} MiB | {:.1} MiB | {} |",
        2 * SETTLING,
        mebibytes(most("used_memory")?),
        most("larsm_tombstones")?,
    );
    Ok(())
}

fn many_keys(mut cluster: Cluster, keys: u64) -> Result<()> {
    let (all, writes) = ([1, 2, 3], Writes::SetAmong(keys));
    let addresses = cluster.client_addresses();
    let (_, growing) = longest_wait_during(&addresses, || write(&cluster, &all, writes, 0..keys))?;
    thread::sleep(SETTLING);
    let memory = Usage::largest(&cluster, &all)?.memory;

    cluster.kill(3);
    let restart = start_and_read(&mut cluster, 3, keys)?;
    cluster.wipe(3)?;
    let (transfer, transferring) =
        longest_wait_during(&addresses[..2], || start_and_read(&mut cluster, 3, keys))?;

    let (_, snapshotting) = longest_wait_during(&addresses, || write_a_snapshot(&cluster, writes))?;
    let [growing, snapshotting, transferring] =
        [growing, snapshotting, transferring].map(|wait| wait.as_millis());
    println!(
        "| {keys} | {} B | {restart:.2?} | {transfer:.2?} | {growing} ms | {snapshotting} ms | {transferring} ms |",
        memory / keys
    );
    Ok(())
}

fn write_a_snapshot(cluster: &Cluster, writes: Writes) -> Result<()> {
    let (newest, mut next) = (*watch::snapshots(cluster, 1)?.end(), 0);
    while *watch::snapshots(cluster, 1)?.start() <= newest {
        write(cluster, &[1, 2, 3], writes, next..next + 100_000)?;
        next += 100_000;
    }
    Ok(())
}

fn large_key(mut cluster: Cluster, words: &'static [&'static str], elements: u64) -> Result<()> {
    let (all, addresses) = ([1, 2, 3], cluster.client_addresses());
    let grow = || write(&cluster, &all, Writes::Element(words), 0..elements);
    let (_, growing) = longest_wait_during(&addresses, grow)?;
    thread::sleep(SETTLING);
    let memory = Usage::largest(&cluster, &all)?.memory;
    let (_, snapshotting) =
        longest_wait_during(&addresses, || write_a_snapshot(&cluster, Writes::SetAmong(HOT_KEYS)))?;
    cluster.wipe(3)?;
    let (_, transferring) =
        longest_wait_during(&addresses[..2], || start_and_read(&mut cluster, 3, HOT_KEYS))?;
    let (_, freeing) = longest_wait_during(&addresses, || {
        ensure!(
            cluster.client(3)?.call(&["DEL", "large"])? == Reply::Integer(1),
            "the key was not copied"
        );
        thread::sleep(SETTLING);
        Ok(())
    })?;
    let waits =
        [growing, snapshotting, transferring, freeing].map(|it| format!("{} ms", it.as_millis()));
    println!("| {} | {} B | {} |", words[0], memory / elements, waits.join(" | "));
    Ok(())
}

/// How long a stopped replica takes to answer with the last key, and a count from every shard.
fn start_and_read(cluster: &mut Cluster, id: u32, keys: u64) -> Result<Duration> {
    let started = Instant::now();
    cluster.start(id)?;
    loop {
        let commands = [vec![b"GET".to_vec(), key(keys - 1).to_vec()], vec![b"DBSIZE".to_vec()]];
        let replies = cluster.client(id).and_then(|mut client| client.pipeline(commands));
        if let Ok([Reply::Bulk(_), Reply::Integer(count)]) = replies.as_deref() {
            ensure!(*count as u64 >= keys, "replica {id} came back with {count} of {keys} keys");
            return Ok(started.elapsed());
        }
        cluster.check_for_crashes()?;
        ensure!(started.elapsed() < GIVE_UP, "replica {id} still answers {replies:?}");
        thread::sleep(Duration::from_millis(10));
    }
}
