//! One replica with one pinned shard, against the same with two.
//!
//! A thread that made the load would need a core of its own. So each job is filled on its shard's
//! executor, by parsing a canned pipeline, and other threads only hand finished jobs back.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use larsm::internals::config::Limits;
use larsm::internals::lattice::ShardId;
use larsm::internals::redis::commands::{new_store, operation};
use larsm::internals::redis::keyspace::{Framing, Job, Store};
use larsm::internals::redis::resp::{Parsed, Parser};
use larsm::internals::runtime::host;
use larsm::internals::tools::harness::Port;
use larsm::{Builder, Config, Effects, Snapshot, Stamp, StateMachine};

const KEYS: usize = 1000;
/// Each request to a shard is this many pipelines of one command for each key.
const PIPELINES: usize = 16;
const IN_FLIGHT_PER_SHARD: usize = 8;
const RUN: Duration = Duration::from_secs(2);
const RUNS: usize = 5;

struct SelfLoading {
    store: Store,
    pipeline: RefCell<Vec<u8>>,
}

impl SelfLoading {
    fn new() -> Self {
        let mut pipeline = Vec::new();
        // It ends with a SET, because a GET after the last one would wait for it.
        (0..KEYS).for_each(|key| crate::request(["GET", "SET"][key % 2], key, &mut pipeline));
        Self { store: new_store(0), pipeline: RefCell::new(pipeline) }
    }
}

impl StateMachine for SelfLoading {
    type Update = Box<Job>;
    type Query = ();
    type Answer = ();

    fn prepare(&self, job: &mut Box<Job>, effects: &mut Effects<'_>) {
        let (mut parser, limits, mut pipeline) =
            (Parser::default(), Limits::default(), self.pipeline.borrow_mut());
        let [get, set] = ["get", "set"].map(operation);
        for _ in 0..PIPELINES {
            job.clear();
            let mut at = 0;
            while let (Parsed::Request, used) = parser.parse(&mut pipeline[at..], &limits) {
                let args = parser.args(&pipeline[at..]).skip(1);
                let op = if args.len() == 1 { get } else { set };
                job.push(op, Framing::default(), args.iter());
                at += used;
            }
            self.store.prepare(job, effects);
            assert_eq!(job.replies_ready(), KEYS);
        }
    }

    fn apply(&mut self, effect: &[u8], stamp: Stamp) {
        self.store.apply(effect, stamp);
    }

    fn query(&self, (): &()) {}

    fn snapshot(&self) -> Snapshot {
        self.store.snapshot()
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.store.restore(chunk)
    }
}

fn operations_per_second(cpus: &[usize]) -> Result<f64> {
    let (port, shards) = (Port::reserve()?, cpus.len() as u16);
    let config = format!(
        "shards = {shards}\ndurability = \"memory\"\n[[replica]]\nid = 1\npeer = \"{}\"\ncpus = {cpus:?}\n",
        port.address()
    );
    let replica = Builder::new(Config::parse(&config)?, 1, SelfLoading::new).start()?;
    replica.wait_until_serving(Duration::from_secs(30))?;
    let (replica, started) = (&replica, Instant::now());
    let load = |shard| -> Result<usize> {
        let key = (0..)
            .map(|it: u32| it.to_string())
            .find(|it| ShardId::of_key(it.as_bytes(), shards) == ShardId(shard));
        let submit = |job| replica.update(key.as_deref().unwrap_or_default(), job);
        let mut pending: VecDeque<_> =
            (0..IN_FLIGHT_PER_SHARD).map(|_| submit(Job::new(usize::MAX))).collect();
        let mut operations = 0;
        while let Some(oldest) = pending.pop_front() {
            let job = oldest.wait()?;
            operations += PIPELINES * KEYS;
            if started.elapsed() < RUN {
                pending.push_back(submit(job));
            }
        }
        Ok(operations)
    };
    let operations = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..shards).map(|shard| scope.spawn(move || load(shard))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("the load does not panic"))
            .sum::<Result<usize>>()
    })?;
    Ok(operations as f64 / started.elapsed().as_secs_f64())
}

pub fn run() -> Result<()> {
    let cpus = host::allowed_cpus()?;
    ensure!(cpus.len() >= 2, "comparing one shard with two takes two CPUs");
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..RUNS {
        for (shards, rates) in (1..).zip(&mut rates) {
            rates.push(operations_per_second(&cpus[..shards])?);
        }
    }
    let [one, two] = rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        rates[RUNS / 2]
    });
    println!(
        "| One shard, ops/s | Two shards, ops/s | Ratio |\n|---|---|---|\n| {one:.0} | {two:.0} | {:.2} |",
        two / one
    );
    Ok(())
}
