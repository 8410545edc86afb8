//! Reading a peer's message where it lies, against deserializing it. Both validate it first.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion};
use larsm::internals::replica::frames;
use larsm::internals::replica::message::{self, ArchivedMessage, Envelope, Message};
use rkyv::rancor::Failure;

use crate::sets::{command_set, ids};

/// The product has no owned message. This one is archived in the same bytes as its first variants.
#[derive(rkyv::Archive, rkyv::Deserialize)]
enum Owned {
    Status(Box<u8>),
    Payload { origin: u64, counter: u64, batch: Vec<u8> },
    Fetch { want: Vec<u64>, have: Vec<u64> },
    Fetched { gone: bool },
    Pull { transfer: u64, index: u64 },
    Chunk { transfer: u64, snapshot: u64, index: u64, last: bool, bytes: Vec<u8> },
}

#[derive(rkyv::Archive, rkyv::Deserialize)]
struct OwnedEnvelope {
    cluster: u64,
    message: Owned,
}

fn in_place(body: &[u8]) -> usize {
    match &message::access(body).unwrap().message {
        ArchivedMessage::Payload { batch, .. } => black_box(batch).len(),
        ArchivedMessage::Fetch { want, have } => black_box(want).len() + black_box(have).len(),
        _ => unreachable!("no other is measured"),
    }
}

fn deserialized(body: &[u8]) -> usize {
    match rkyv::from_bytes::<OwnedEnvelope, Failure>(body).unwrap().message {
        Owned::Payload { batch, .. } => black_box(batch).len(),
        Owned::Fetch { want, have } => black_box(want).len() + black_box(have).len(),
        _ => unreachable!("no other is measured"),
    }
}

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("frames");
    let mut compare = |name: &str, size: u64, message: Message<'_>| {
        let mut frame = Vec::new();
        frames::write(&Envelope { cluster: 1, message }, &mut frame);
        let body = &frame[frames::HEADER..];
        assert_eq!(in_place(body), deserialized(body));
        let id = |way| BenchmarkId::new(format!("{name}/{way}"), size);
        group.bench_function(id("checksum"), |bencher| {
            bencher.iter(|| frames::next_frame(&mut black_box(frame.as_slice())));
        });
        group.bench_function(id("access"), |bencher| bencher.iter(|| in_place(black_box(body))));
        group.bench_function(id("deserialize"), |bencher| {
            bencher.iter(|| deserialized(black_box(body)));
        });
    };
    for bytes in [64, 65_536] {
        let batch = &vec![7; bytes as usize];
        compare("payload", bytes, Message::Payload { origin: 1, counter: 1, batch });
    }
    for commands in [16, 65_536] {
        let set = command_set(ids(commands, 2));
        let words = set.view().words();
        compare("sets", commands, Message::Fetch { want: words, have: words });
    }
}
