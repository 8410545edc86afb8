//! An operation from start to end on three real replicas in one thread, frames included. The time
//! is what all three spend together.

use criterion::{BenchmarkId, Criterion, Throughput};
use larsm::internals::redis::commands::operation;
use larsm::internals::redis::keyspace::Framing;
use larsm::internals::replica::Request;

use crate::cluster::{Cluster, request, settings};

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("agreement");
    let (write, read) = (("set", "key vvvvvvvvvvvvvvvvvvvv"), ("get", "key"));
    let (add, incr) = (("counter.add", "key 1"), ("incr", "key"));
    for (name, (op, args), proposers, clients) in [
        ("write", write, 1, 1),
        ("write", write, 1, 64),
        ("contended write", write, 3, 3),
        ("read", read, 1, 1),
        ("counter", add, 1, 64),
        ("ordered write", incr, 1, 1),
        ("ordered write", incr, 1, 64),
        ("contended ordered write", incr, 3, 3),
    ] {
        let mut cluster: Cluster = Cluster::formed((0..3).map(|me| settings(me, 3, false)));
        let prepared = operation(op);
        let mut idle: Vec<_> = (0..clients).map(|_| request(op, args)).collect();
        group.throughput(Throughput::Elements(clients));
        group.bench_function(BenchmarkId::new(name, clients), |bencher| {
            bencher.iter(|| {
                for (request, at) in idle.drain(..).zip((0..proposers).cycle()) {
                    cluster.nodes[at].submit(request, (), cluster.now.monotonic_ms);
                }
                cluster.settle();
                for node in &mut cluster.nodes {
                    while let Some(mut done) = node.poll_completion() {
                        let (Ok(_), Request::Update(job)) = (&done.outcome, &mut done.request)
                        else {
                            panic!("an operation failed");
                        };
                        job.clear();
                        job.push(prepared, Framing::default(), args.split(' ').map(str::as_bytes));
                        idle.push(done.request);
                    }
                }
                assert_eq!(idle.len() as u64, clients);
            });
        });
    }
}
