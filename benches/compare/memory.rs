//! The resident memory that hashes and sets take in one replica, and in Redis.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use larsm::internals::tools::client::{Client, Options, Reply};

use crate::Args;
use crate::lab::{Lab, rounded};
use crate::servers::{Servers, System};

const VALUE: &str = "twenty bytes of data";
const FIELDS_PER_COMMAND: u64 = 10;
const PIPELINE: u64 = 100;
/// Time for the allocators to return what is free.
const SETTLING: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    LargeHash,
    LargeSet,
    SmallHashes,
}

/// Each with the encoding that Redis must have chosen, and the highest ratio aimed for.
const SHAPES: [(&str, Shape, &str, f64); 3] = [
    ("a field of one large hash", Shape::LargeHash, "hashtable", 1.0),
    ("a member of one large set", Shape::LargeSet, "hashtable", 1.0),
    ("a hash of ten fields", Shape::SmallHashes, "listpack", 2.0),
];

impl Shape {
    fn key(self, command: u64) -> String {
        format!("key:{:012}", if self == Self::SmallHashes { command } else { 0 })
    }

    fn command(self, number: u64) -> Vec<String> {
        let name = if self == Self::LargeSet { "SADD" } else { "HSET" };
        let mut words = vec![name.to_owned(), self.key(number)];
        for field in (0..FIELDS_PER_COMMAND).map(|index| number * FIELDS_PER_COMMAND + index) {
            words.push(format!("field:{field:010}"));
            words.extend((self != Self::LargeSet).then(|| VALUE.to_owned()));
        }
        words
    }
}

pub fn run(lab: &mut Lab) -> Result<()> {
    let mut rows = Vec::new();
    for (name, shape, encoding, most) in SHAPES {
        let ours = bytes_each(System::LARSM_MEMORY, shape, encoding, lab.args)?;
        let theirs = bytes_each(System::REDIS_MEMORY, shape, encoding, lab.args)?;
        eprintln!("{name}: {ours:.1} and {theirs:.1} bytes");
        let ratio = ours / theirs;
        let verdict = if ratio > 0.0 && ratio <= most { "met" } else { "missed" };
        rows.push(vec![
            name.to_owned(),
            rounded(ours),
            format!("{} ({encoding})", rounded(theirs)),
            format!("{ratio:.2}"),
            format!("≤ {most}: {verdict}"),
        ]);
    }
    let fields = rounded(lab.args.fields as f64);
    let title = format!("Resident bytes, with {fields} names of 16 bytes, and values of 20");
    lab.table(&title, &["for", "larsm, largest replica", "Redis", "ratio", "target"], &rows)
}

/// How much new servers grow, for each field or member, or for each small hash.
fn bytes_each(system: System, shape: Shape, encoding: &str, args: &Args) -> Result<f64> {
    let mut servers = Servers::start(system, 3, args)?;
    let mut client = Client::connect(&servers.nodes[0], &Options::default())?;
    let before = servers.resident_bytes()?;
    let commands = args.fields / FIELDS_PER_COMMAND;
    for first in (0..commands).step_by(PIPELINE as usize) {
        let numbers = first..commands.min(first + PIPELINE);
        for reply in client.pipeline(numbers.map(|number| shape.command(number)))? {
            ensure!(reply == Reply::Integer(FIELDS_PER_COMMAND as i64), "a write got {reply:?}");
        }
    }
    if system == System::REDIS_MEMORY {
        let reply = client.call(&["OBJECT", "ENCODING", &shape.key(0)])?;
        ensure!(reply.as_str() == Some(encoding), "Redis chose {reply:?}, and not {encoding}");
    }
    thread::sleep(SETTLING);
    servers.check_for_crashes()?;
    let pairs = servers.resident_bytes()?.into_iter().zip(before);
    let growth = pairs.map(|(after, before)| after.saturating_sub(before)).max().unwrap_or(0);
    let count = if shape == Shape::SmallHashes { commands } else { commands * FIELDS_PER_COMMAND };
    Ok(growth as f64 / count as f64)
}
