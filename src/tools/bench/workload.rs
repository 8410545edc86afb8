//! What to send: the flags that describe a load, and the requests that make it up.

use std::time::Duration;

use clap::value_parser;
use serde::Serialize;

use crate::tools::client::encode_command;
use crate::tools::terminal::{self, UsageError};

/// The most request bytes that may be in flight, over all clients.
const MAX_IN_FLIGHT: u64 = 4 << 30;
/// What a request takes beyond its key prefix and its value, rounded up.
const REQUEST_OVERHEAD: u64 = 96;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Distribution {
    Uniform,
    Zipf,
}

#[derive(Clone, Serialize, clap::Args)]
pub struct Workload {
    /// Connections, each to a node picked at random
    #[arg(long, short, default_value_t = 50, value_parser = value_parser!(u32).range(1..=100_000))]
    pub clients: u32,

    /// The share of requests that are GETs; the rest are SETs
    #[arg(long, value_name = "PERCENT", default_value_t = 50, value_parser = value_parser!(u8).range(..=100))]
    pub reads: u8,

    /// How many different keys to use
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    pub keys: u32,

    /// How to pick a key
    #[arg(long, default_value = "uniform")]
    pub distribution: Distribution,

    /// With zipf, the key of rank k is picked in proportion to 1/k^S
    #[arg(long, value_name = "S", default_value_t = 0.99, value_parser = exponent)]
    pub zipf_exponent: f64,

    /// Bytes in each value
    #[arg(long, value_name = "BYTES", default_value_t = 20, value_parser = value_parser!(u32).range(..=512 << 20))]
    pub value_size: u32,

    /// Requests that each client keeps in flight
    #[arg(long, short = 'P', default_value_t = 1, value_parser = value_parser!(u32).range(1..=65_536))]
    pub pipeline: u32,

    /// Send this many requests a second in all, timing each from when it was due [default: send
    /// as soon as a reply comes]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    pub rate: Option<u32>,

    /// What every key starts with
    #[arg(long, default_value = "bench:")]
    pub key_prefix: String,

    /// Write every key first, so that no read misses
    #[arg(long)]
    pub preload: bool,

    /// How long to run before measuring
    #[arg(long, default_value = "1s", value_parser = terminal::duration)]
    #[serde(skip)]
    pub warmup: Duration,

    /// How long a client waits for a reply before it moves to another node
    #[arg(long, default_value = "2s", value_parser = terminal::nonzero_duration)]
    #[serde(skip)]
    pub timeout: Duration,

    /// Threads that generate the load
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=256))]
    pub threads: u32,
}

impl Workload {
    pub fn validate(&self) -> Result<(), UsageError> {
        if self.threads > self.clients {
            return Err(UsageError("--threads is more than --clients".to_owned()));
        }
        let request = u64::from(self.value_size) + self.key_prefix.len() as u64 + REQUEST_OVERHEAD;
        if request.saturating_mul(u64::from(self.clients) * u64::from(self.pipeline))
            > MAX_IN_FLIGHT
        {
            let message = "--clients, --pipeline and --value-size put over 4 GiB in flight";
            return Err(UsageError(message.to_owned()));
        }
        Ok(())
    }

    /// All keys have one length, so that a request is a template with its digits filled in.
    pub fn key(&self, index: u32) -> String {
        format!("{}{index:0width$}", self.key_prefix, width = self.digits())
    }

    pub fn value(&self) -> String {
        "x".repeat(self.value_size as usize)
    }

    pub fn describe(&self) -> String {
        let Self { clients, reads, pipeline, value_size, .. } = self;
        let keys = terminal::grouped(self.keys.into());
        let skew = if self.distribution == Distribution::Zipf { " Zipf" } else { "" };
        let pace = self.rate.map_or(String::new(), |rate| format!(", {rate}/s"));
        format!(
            "{clients} clients, pipeline {pipeline}, {reads}% reads, {keys}{skew} keys, \
             {value_size} B values{pace}"
        )
    }

    fn digits(&self) -> usize {
        (self.keys - 1).checked_ilog10().unwrap_or(0) as usize + 1
    }
}

fn exponent(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|s| (0.0..=10.0).contains(s)).ok_or("expected a number from 0 to 10")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
}

/// Makes requests without allocating or formatting.
pub struct Requests {
    get: Template,
    set: Template,
    reads: u8,
    keys: u32,
    digits: usize,
    zipf: Option<Zipf>,
    rng: fastrand::Rng,
}

struct Template {
    bytes: Vec<u8>,
    key_end: usize,
}

impl Requests {
    pub fn new(workload: &Workload) -> Self {
        let template = |command: &[&str]| {
            let (mut bytes, mut up_to_key) = (Vec::new(), Vec::new());
            encode_command(command, &mut bytes);
            encode_command(&command[..2], &mut up_to_key);
            Template { bytes, key_end: up_to_key.len() - "\r\n".len() }
        };
        let key = workload.key(0);
        Self {
            get: template(&["GET", &key]),
            set: template(&["SET", &key, &workload.value()]),
            reads: workload.reads,
            keys: workload.keys,
            digits: workload.digits(),
            zipf: (workload.distribution == Distribution::Zipf)
                .then(|| Zipf::new(workload.keys, workload.zipf_exponent)),
            rng: fastrand::Rng::new(),
        }
    }

    pub fn append(&mut self, out: &mut Vec<u8>) -> Kind {
        let is_read = self.rng.u8(..100) < self.reads;
        let template = if is_read { &self.get } else { &self.set };
        let mut index = match &self.zipf {
            Some(zipf) => zipf.sample(&mut self.rng),
            None => self.rng.u32(..self.keys),
        };
        let key_end = out.len() + template.key_end;
        out.extend_from_slice(&template.bytes);
        for digit in out[key_end - self.digits..key_end].iter_mut().rev() {
            *digit = b'0' + (index % 10) as u8;
            index /= 10;
        }
        if is_read { Kind::Read } else { Kind::Write }
    }
}

/// Exact sampling with no table: draw x under the curve min(1, x^-s), which lies above the step
/// function ceil(x)^-s, and keep it with the ratio of the two.
struct Zipf {
    keys: u32,
    exponent: f64,
    /// Under the curve, from 0 to `keys`.
    area: f64,
}

impl Zipf {
    fn new(keys: u32, exponent: f64) -> Self {
        let (log, power) = (f64::from(keys).ln(), 1.0 - exponent);
        let beyond_one = if power == 0.0 { log } else { (power * log).exp_m1() / power };
        Self { keys, exponent, area: 1.0 + beyond_one }
    }

    /// A rank from 0, the most popular.
    fn sample(&self, rng: &mut fastrand::Rng) -> u32 {
        let power = 1.0 - self.exponent;
        loop {
            let area = rng.f64() * self.area - 1.0;
            if area <= 0.0 {
                return 0;
            }
            let x = if power == 0.0 { area } else { (power * area).ln_1p() / power }.exp();
            if rng.f64() < (x / x.ceil()).powf(self.exponent) {
                return (x.ceil() as u32).min(self.keys) - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_ranks_have_their_exact_shares() {
        const SAMPLES: u32 = 100_000;
        let mut rng = fastrand::Rng::with_seed(1);
        for (keys, exponent) in [(1, 0.99), (10, 0.0), (10, 0.99), (10, 1.0), (50, 2.0)] {
            let zipf = Zipf::new(keys, exponent);
            let mut counts = vec![0; keys as usize];
            (0..SAMPLES).for_each(|_| counts[zipf.sample(&mut rng) as usize] += 1);
            let weight = |rank: u32| f64::from(rank).powf(-exponent);
            let total: f64 = (1..=keys).map(weight).sum();
            for (rank, count) in (1..).zip(counts) {
                let error = f64::from(count) / f64::from(SAMPLES) - weight(rank) / total;
                assert!(error.abs() < 0.005, "rank {rank} of {keys}, exponent {exponent}");
            }
        }
    }
}
