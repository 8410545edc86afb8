//! Three replicas of larsm against one Redis and three of etcd, row by row, with the ratio that
//! each row aims for.

use anyhow::Result;

use crate::lab::{Lab, rounded};
use crate::load::{Figures, Load};
use crate::scripts::Script;
use crate::servers::System;

#[derive(Clone, Copy)]
enum Goal {
    ThroughputAtLeast(f64),
    MeanAtMost(f64),
    LowerP99,
    /// Throughput, reported without a target.
    None,
}

type Row = (Load, &'static [Goal]);

const ONE_CLIENT: Load = Load::Clients { count: 1, reads: 50 };
const SOME_CLIENTS: Load = Load::Clients { count: 50, reads: 50 };
const MANY_CLIENTS: Load = Load::Clients { count: 500, reads: 50 };
const PARITY: &[Goal] = &[Goal::ThroughputAtLeast(1.0)];

/// Each GET comes after the SET that writes its keys. Without `-r` there is one hot key.
const AGAINST_REDIS: &[Row] = &[
    (MANY_CLIENTS, &[Goal::ThroughputAtLeast(1.1)]),
    (SOME_CLIENTS, &[Goal::ThroughputAtLeast(0.9)]),
    (Load::benchmark("-t set -r 1000 -d 20 -c 50", 8e4), &[Goal::None]),
    (Load::benchmark("-t get -r 1000 -d 20 -c 50", 8e4), &[Goal::None]),
    (Load::benchmark("-t set -r 1000 -d 20 -c 50 -P 64", 1e6), &[Goal::ThroughputAtLeast(1.2)]),
    (Load::benchmark("-t get -r 1000 -d 20 -c 50 -P 64", 1e6), PARITY),
    (Load::benchmark("-t set -d 20 -c 50 -P 64", 1e6), PARITY),
    (Load::benchmark("-t get -d 20 -c 50 -P 64", 1e6), PARITY),
];
/// On servers of their own, so that the other rows never run beside a million keys.
const AGAINST_FULL_REDIS: &[Row] = &[
    (Load::benchmark("-t set -r 1000000 -d 20 -c 50 -P 64", 1e6), PARITY),
    (Load::benchmark("-t get -r 1000000 -d 20 -c 50 -P 64", 1e6), PARITY),
];
/// With the least ratios for single commands and for pipelines.
const fn writes(usual_rate: f64, single: &'static [Goal], piped: &'static [Goal]) -> [Row; 8] {
    [
        (Load::benchmark("-t incr -r 1000 -c 50", usual_rate), single),
        (Load::benchmark("-t lpush -r 1000 -c 50", usual_rate), single),
        (Load::benchmark("-t hset -r 1000 -c 50", usual_rate), single),
        (Load::benchmark("-t zadd -r 1000 -c 50", usual_rate), single),
        (Load::benchmark("-t incr -r 1000 -c 50 -P 64", 15.0 * usual_rate), piped),
        (Load::benchmark("-t lpush -r 1000 -c 50 -P 64", 15.0 * usual_rate), piped),
        (Load::benchmark("-t hset -r 1000 -c 50 -P 64", 15.0 * usual_rate), piped),
        (Load::benchmark("-t zadd -r 1000 -c 50 -P 64", 15.0 * usual_rate), piped),
    ]
}
const ORDERED: &[Row] =
    &writes(8e4, &[Goal::ThroughputAtLeast(0.85)], &[Goal::ThroughputAtLeast(0.9)]);
const DURABLE_ORDERED: &[Row] = &writes(4e4, &[Goal::ThroughputAtLeast(0.6)], PARITY);
const RATE_LIMITER: &[Row] = &[(
    Load::Script { script: Script::RateLimiter, clients: 50, usual_rate: 6e4 },
    &[Goal::ThroughputAtLeast(0.6)],
)];
const COMPARE_AND_SWAP: &[Row] = &[(
    Load::Script { script: Script::CompareAndSwap, clients: 500, usual_rate: 5e4 },
    &[Goal::ThroughputAtLeast(5.0)],
)];
const LARGE_VALUES: &[Row] = &[
    (Load::Sets { count: 50, bytes: 16 << 10, keys: 1000 }, &[Goal::ThroughputAtLeast(0.6)]),
    (Load::Sets { count: 4, bytes: 1 << 20, keys: 20 }, &[Goal::ThroughputAtLeast(0.3)]),
];
const AGAINST_DURABLE_REDIS: &[Row] = &[
    (Load::benchmark("-t set -r 1000 -d 20 -c 50", 4e4), &[Goal::None]),
    (Load::benchmark("-t set -r 1000 -d 20 -c 50 -P 64", 5e5), PARITY),
];
const AGAINST_ETCD: &[Row] = &[
    (MANY_CLIENTS, &[Goal::ThroughputAtLeast(8.0), Goal::LowerP99]),
    (SOME_CLIENTS, &[Goal::ThroughputAtLeast(7.0)]),
    (ONE_CLIENT, &[Goal::MeanAtMost(0.25)]),
];

const IN_MEMORY: [System; 2] = [System::LARSM_MEMORY, System::REDIS_MEMORY];
const DURABLE: [System; 2] = [System::LARSM_FSYNC, System::REDIS_FSYNC];
const WITH_ETCD: [System; 2] = [System::LARSM_FSYNC, System::Etcd];

pub fn commuting(lab: &mut Lab) -> Result<()> {
    let groups = [
        (IN_MEMORY, AGAINST_REDIS),
        (IN_MEMORY, AGAINST_FULL_REDIS),
        (IN_MEMORY, LARGE_VALUES),
        (DURABLE, AGAINST_DURABLE_REDIS),
        (WITH_ETCD, AGAINST_ETCD),
    ];
    run("GET and SET", &groups, lab)
}

pub fn ordered(lab: &mut Lab) -> Result<()> {
    let groups = [
        (IN_MEMORY, ORDERED),
        (IN_MEMORY, RATE_LIMITER),
        (DURABLE, DURABLE_ORDERED),
        (WITH_ETCD, COMPARE_AND_SWAP),
    ];
    run("Ordered commands", &groups, lab)
}

fn run(title: &str, groups: &[([System; 2], &[Row])], lab: &mut Lab) -> Result<()> {
    let mut table = Vec::new();
    for &(systems, rows) in groups {
        if lab.available(&systems) != systems {
            continue;
        }
        let loads: Vec<_> = rows.iter().map(|&(load, _)| load).collect();
        for (&(load, goals), figures) in rows.iter().zip(lab.compare(&systems, 3, &loads)?) {
            table.extend(goals.iter().map(|goal| goal.row(load, systems, figures[0], figures[1])));
        }
    }
    let headings = [
        "load",
        "systems",
        "figure",
        "larsm",
        "other",
        "ratio",
        "target",
        "server CPU, µs/op",
        "errors",
    ];
    lab.table(title, &headings, &table)
}

impl Goal {
    fn row(self, load: Load, systems: [System; 2], ours: Figures, theirs: Figures) -> Vec<String> {
        let (name, figure): (_, fn(Figures) -> f64) = match self {
            Self::ThroughputAtLeast(_) | Self::None => ("ops/s", |run| run.throughput),
            Self::MeanAtMost(_) => ("mean, ms", |run| run.mean_ms),
            Self::LowerP99 => ("p99, ms", |run| run.p99_ms),
        };
        let ratio = figure(ours) / figure(theirs);
        let verdict = |holds: bool| {
            if holds && ours.errors == 0 && ratio.is_finite() { "met" } else { "missed" }
        };
        let target = match self {
            Self::ThroughputAtLeast(least) => format!("≥ {least:?}: {}", verdict(ratio >= least)),
            Self::MeanAtMost(most) => format!("≤ {most:.2}: {}", verdict(ratio <= most)),
            Self::LowerP99 => format!("< 1: {}", verdict(ratio < 1.0)),
            Self::None => "none".to_owned(),
        };
        vec![
            load.to_string(),
            systems.map(System::name).join(" / "),
            name.to_owned(),
            rounded(figure(ours)),
            rounded(figure(theirs)),
            format!("{ratio:.2}"),
            target,
            format!("{} / {}", rounded(ours.cpu_us_per_op), rounded(theirs.cpu_us_per_op)),
            format!("{} / {}", ours.errors, theirs.errors),
        ]
    }
}
