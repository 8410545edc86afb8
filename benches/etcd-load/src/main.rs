//! The closed-loop load of `larsm bench`, for etcd: one thread, one connection for each client,
//! linearizable reads, and the fields of the same JSON that the comparison reads.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use clap::Parser;
use etcd_client::{Client, Compare, CompareOp, KvClient, Txn, TxnOp};
use hdrhistogram::Histogram;
use serde_json::json;
use tokio::time::{sleep, sleep_until, timeout};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const KEYS: u32 = 1000;
const VALUE: [u8; 20] = [b'x'; 20];
const WINDOW: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
const CONNECT_BATCH: usize = 100;

/// Load etcd with GETs and PUTs of 1,000 keys and 20-byte values. Durations are in seconds.
#[derive(Parser)]
#[command(after_help = "Example:\n  etcd-load --nodes 127.0.0.1:2379 --clients 500 --duration 5")]
struct Args {
    #[arg(long, value_delimiter = ',', required = true)]
    nodes: Vec<String>,
    #[arg(long, default_value_t = 50)]
    clients: usize,
    /// The percentage of requests that are reads
    #[arg(long, default_value_t = 50)]
    reads: u8,
    #[arg(long, default_value = "1", value_parser = seconds)]
    warmup: Duration,
    #[arg(long, default_value = "10", value_parser = seconds)]
    duration: Duration,
    #[arg(long, default_value = "2", value_parser = seconds)]
    timeout: Duration,
    /// Write every key first
    #[arg(long)]
    preload: bool,
    /// Make each write a transaction that first compares the key's value
    #[arg(long)]
    swap: bool,
}

fn seconds(text: &str) -> Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?)?;
    ensure!(duration.as_secs() <= 24 * 3600, "longer than a day");
    Ok(duration)
}

#[derive(Clone, Copy, Default)]
struct Window {
    reads: u64,
    writes: u64,
    latency: Duration,
}

struct Stats {
    start: Instant,
    length: Duration,
    nanos: Histogram<u64>,
    windows: Vec<Window>,
    errors: u64,
}

impl Stats {
    fn record(&mut self, sent: Instant, is_read: bool, succeeded: bool) {
        let now = Instant::now();
        let Some(at) = now.checked_duration_since(self.start).filter(|&at| at < self.length) else {
            return;
        };
        if !succeeded {
            self.errors += 1;
            return;
        }
        let window = &mut self.windows[whole_windows(at)];
        *if is_read { &mut window.reads } else { &mut window.writes } += 1;
        window.latency += now - sent;
        self.nanos.saturating_record((now - sent).as_nanos() as u64);
    }
}

fn whole_windows(time: Duration) -> usize {
    (time.as_nanos() / WINDOW.as_nanos()) as usize
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Arc::new(Args::parse());
    if args.preload {
        let mut client = connect(&args.nodes[0]).await?;
        for index in 0..KEYS {
            client.put(key(index), VALUE, None).await?;
        }
    }
    let connections = connect_all(&args).await?;

    let (start, started) = (Instant::now() + args.warmup, SystemTime::now() + args.warmup);
    let stats = Arc::new(Mutex::new(Stats {
        start,
        length: args.duration,
        nanos: Histogram::new_with_max(3600 * 1_000_000_000, 3)?,
        windows: vec![Window::default(); whole_windows(args.duration) + 1],
        errors: 0,
    }));
    for (node, client) in connections {
        tokio::spawn(run_client(args.clone(), stats.clone(), node, client));
    }
    sleep_until((start + args.duration).into()).await;

    let stats = stats.lock().expect("no client panics");
    let Stats { nanos, errors, .. } = &*stats;
    let windows = || stats.windows.iter().take(whole_windows(args.duration));
    let mean = |window: &Window| {
        let count = window.reads + window.writes;
        (count > 0).then(|| window.latency.as_secs_f64() * 1e6 / count as f64)
    };
    let report = json!({
        "started_unix_us": started.duration_since(SystemTime::UNIX_EPOCH)?.as_micros() as u64,
        "seconds": args.duration.as_secs_f64(),
        "operations": nanos.len(),
        "errors": errors,
        "latency_us": {
            "mean": nanos.mean() / 1e3,
            "p99": nanos.value_at_percentile(99.0) as f64 / 1e3,
        },
        "timeline": {
            "window_ms": WINDOW.as_millis() as u64,
            "reads": windows().map(|window| window.reads).collect::<Vec<_>>(),
            "writes": windows().map(|window| window.writes).collect::<Vec<_>>(),
            "mean_latency_us": windows().map(mean).collect::<Vec<_>>(),
        },
    });
    println!("{report}");
    Ok(())
}

fn key(index: u32) -> String {
    format!("bench:{index:03}")
}

/// The connection itself is made by the first request.
async fn connect(node: &str) -> Result<KvClient> {
    Ok(Client::connect([node], None).await?.kv_client())
}

async fn connect_all(args: &Args) -> Result<Vec<(usize, KvClient)>> {
    let mut connections = Vec::new();
    while connections.len() < args.clients {
        let mut batch = tokio::task::JoinSet::new();
        for _ in (connections.len()..args.clients).take(CONNECT_BATCH) {
            let node = fastrand::usize(..args.nodes.len());
            let mut client = connect(&args.nodes[node]).await?;
            batch.spawn(async move { client.get(key(0), None).await.map(|_| (node, client)) });
        }
        for connected in batch.join_all().await {
            connections.push(connected?);
        }
    }
    Ok(connections)
}

/// It puts back the value that it expects, so that every one writes.
async fn swap(client: &mut KvClient, key: String) -> bool {
    let expected = Compare::value(key.clone(), CompareOp::Equal, VALUE);
    let transaction = Txn::new().when([expected]).and_then([TxnOp::put(key, VALUE, None)]);
    client.txn(transaction).await.is_ok_and(|it| it.succeeded())
}

async fn run_client(
    args: Arc<Args>,
    stats: Arc<Mutex<Stats>>,
    mut node: usize,
    mut client: KvClient,
) -> Result<()> {
    let mut has_succeeded = false;
    loop {
        let (is_read, key) = (fastrand::u8(..100) < args.reads, key(fastrand::u32(..KEYS)));
        let sent = Instant::now();
        let request = async {
            match is_read {
                true => client.get(key, None).await.is_ok(),
                false if args.swap => swap(&mut client, key).await,
                false => client.put(key, VALUE, None).await.is_ok(),
            }
        };
        let succeeded = timeout(args.timeout, request).await == Ok(true);
        stats.lock().expect("no client panics").record(sent, is_read, succeeded);
        if !succeeded {
            if !has_succeeded {
                sleep(RETRY_INTERVAL).await;
            }
            node = (node + fastrand::usize(1..args.nodes.len().max(2))) % args.nodes.len();
            client = connect(&args.nodes[node]).await?;
        }
        has_succeeded = succeeded;
    }
}
