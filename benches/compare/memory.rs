//! The resident memory that each type takes in one replica, and in Redis.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use larsm::internals::tools::client::{Client, Options, Reply};

use crate::Args;
use crate::lab::{Lab, rounded};
use crate::servers::{Servers, System};

const VALUE: &str = "twenty bytes of data";
const PIPELINE: u64 = 100;
/// Time for the allocators to return what is free.
const SETTLING: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
struct Shape {
    command: &'static str,
    /// The fields, members or elements that one command adds.
    items: u64,
    is_one_key: bool,
}

const fn large(command: &'static str) -> Shape {
    Shape { command, items: 10, is_one_key: true }
}

const fn small(command: &'static str, items: u64) -> Shape {
    Shape { command, items, is_one_key: false }
}

/// Each with the encoding that Redis must have chosen, and the highest ratio aimed for.
const SHAPES: [(&str, Shape, &str, f64); 8] = [
    ("a field of one large hash", large("HSET"), "hashtable", 1.0),
    ("a member of one large set", large("SADD"), "hashtable", 1.0),
    ("a string", small("SET", 1), "embstr", 1.5),
    ("a hash of ten fields", small("HSET", 10), "listpack", 1.5),
    ("a hash of three fields", small("HSET", 3), "listpack", 1.5),
    ("a list of three", small("RPUSH", 3), "quicklist", 1.5),
    ("a sorted set of three", small("ZADD", 3), "listpack", 1.5),
    ("a sorted set of ten", small("ZADD", 10), "listpack", 1.5),
];

impl Shape {
    fn key(self, command: u64) -> String {
        format!("key:{:012}", if self.is_one_key { 0 } else { command })
    }

    fn command(self, number: u64) -> Vec<String> {
        let mut words = vec![self.command.to_owned(), self.key(number)];
        for index in 0..self.items {
            let name = format!("field:{:010}", number * self.items + index);
            words.extend(match self.command {
                "HSET" => vec![name, VALUE.to_owned()],
                "SADD" => vec![name],
                "ZADD" => vec![index.to_string(), name],
                _ => vec![VALUE.to_owned()],
            });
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
    let [fields, keys] = [1, 3].map(|share| rounded((lab.args.fields / share) as f64));
    let title = format!(
        "Resident bytes, for {fields} fields or {keys} keys; names have 16 bytes, and values 20"
    );
    lab.table(&title, &["for", "larsm, largest replica", "Redis", "ratio", "target"], &rows)
}

/// How much new servers grow, for each field or member, or for each small key.
fn bytes_each(system: System, shape: Shape, encoding: &str, args: &Args) -> Result<f64> {
    let mut servers = Servers::start(system, 3, args)?;
    let mut client = Client::connect(&servers.nodes[0], &Options::default())?;
    let before = servers.resident_bytes()?;
    let commands = args.fields / if shape.is_one_key { shape.items } else { 3 };
    for first in (0..commands).step_by(PIPELINE as usize) {
        let numbers = first..commands.min(first + PIPELINE);
        for reply in client.pipeline(numbers.map(|number| shape.command(number)))? {
            let is_new = reply == Reply::ok() || reply == Reply::Integer(shape.items as i64);
            ensure!(is_new, "a write got {reply:?}");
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
    let count = commands * if shape.is_one_key { shape.items } else { 1 };
    Ok(growth as f64 / count as f64)
}
