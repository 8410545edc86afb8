//! Lists, sorted sets and streams of two sizes, by commands to a cluster of one.

use std::cell::LazyCell;

use criterion::{BenchmarkId, Criterion, Throughput};
use larsm::internals::redis::commands::operation;
use larsm::internals::redis::keyspace::{Framing, Job};
use larsm::internals::replica::Request;

use crate::cluster::{Cluster, settings};

/// Enough to make the agreement's share small.
const PIPELINE: u64 = 64;

/// In a command, `#` is a number below the size, and `%` the size.
struct Structure {
    name: &'static str,
    adder: &'static str,
    /// Each keeps the size.
    uses: &'static [(&'static str, &'static [&'static str])],
}

const STRUCTURES: [Structure; 3] = [
    Structure {
        name: "list",
        adder: "rpush key element",
        uses: &[("push and pop", &["rpush key element", "lpop key"]), ("index", &["lindex key #"])],
    },
    Structure {
        name: "sorted set",
        adder: "zadd key # #",
        uses: &[("rescore", &["zincrby key 7 #"]), ("rank", &["zrank key #"])],
    },
    Structure {
        name: "stream",
        adder: "xadd key #-1 field value",
        uses: &[
            ("seek", &["xrange key # + count 1"]),
            ("add and trim", &["xadd key maxlen % * field value"]),
        ],
    },
];

fn run(cluster: &mut Cluster, commands: &[&str], size: u64, numbers: impl Iterator<Item = u64>) {
    let (mut job, mut buffer) = (Job::new(1 << 20), itoa::Buffer::new());
    let size = size.to_string();
    for (number, command) in numbers.zip(commands.iter().cycle()) {
        let command = command.replace('#', buffer.format(number)).replace('%', &size);
        let mut words = command.split(' ');
        job.push(operation(words.next().unwrap()), Framing::default(), words.map(str::as_bytes));
    }
    let count = job.len();
    cluster.nodes[0].submit(Request::Update(job), (), cluster.now.monotonic_ms);
    cluster.settle();
    let done = cluster.nodes[0].poll_completion().expect("a cluster of one answers at once");
    let Request::Update(mut job) = done.request else { unreachable!("no query is sent") };
    assert!(done.outcome.is_ok() && !job.take_replies(count).starts_with(b"-"));
}

pub fn bench(criterion: &mut Criterion) {
    for Structure { name, adder, uses } in STRUCTURES {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(PIPELINE));
        for size in [PIPELINE, PIPELINE << 14] {
            let mut cluster = LazyCell::new(|| {
                let mut cluster = Cluster::formed([settings(0, 1, false)]);
                for first in (0..size).step_by(PIPELINE as usize) {
                    run(&mut cluster, &[adder], size, first..first + PIPELINE);
                }
                cluster
            });
            for (what, commands) in uses {
                let mut random = fastrand::Rng::with_seed(1);
                group.bench_function(BenchmarkId::new(*what, size), |bencher| {
                    let cluster = LazyCell::force_mut(&mut cluster);
                    bencher.iter(|| {
                        run(cluster, commands, size, (0..PIPELINE).map(|_| random.u64(..size)))
                    });
                });
            }
        }
    }
}
