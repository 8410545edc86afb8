//! Parsing a pipeline of requests.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use larsm::internals::config::Limits;
use larsm::internals::redis::resp::{Parsed, Parser};

const PIPELINE: usize = 64;

pub fn bench(criterion: &mut Criterion) {
    let key = "$16\r\nkey:000000000042\r\n";
    let set = |bytes| format!("*3\r\n$3\r\nSET\r\n{key}${bytes}\r\n{}\r\n", "v".repeat(bytes));
    let mut group = criterion.benchmark_group("resp");
    group.throughput(Throughput::Elements(PIPELINE as u64));
    for (name, request) in [
        ("get", format!("*2\r\n$3\r\nGET\r\n{key}")),
        ("set/20", set(20)),
        ("set/4096", set(4096)),
        ("inline", "SET key:000000000042 vvvvvvvvvvvvvvvvvvvv\r\n".to_owned()),
    ] {
        let (mut parser, limits) = (Parser::default(), Limits::default());
        let mut input = request.repeat(PIPELINE).into_bytes();
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let mut start = 0;
                for _ in 0..PIPELINE {
                    let (parsed, used) = parser.parse(&mut input[start..], &limits);
                    assert_eq!(parsed, Parsed::Request);
                    black_box(parser.args(&input[start..]).at(1));
                    start += used;
                }
            });
        });
    }
}
