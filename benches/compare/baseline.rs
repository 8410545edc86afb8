//! Plain GETs and SETs against an older larsm binary: they must keep their speed, and make no mark.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::lab::{Lab, rounded};
use crate::load::Load;
use crate::servers::System;

const TARGET: f64 = 0.95;
/// Long enough for every replica to have published its figures.
const SETTLE: Duration = Duration::from_millis(600);

const LOADS: [Load; 7] = [
    Load::Clients { count: 1, reads: 50 },
    Load::Clients { count: 50, reads: 50 },
    Load::Clients { count: 500, reads: 50 },
    Load::benchmark("-t set -r 1000 -d 20 -c 50", 8e4),
    Load::benchmark("-t get -r 1000 -d 20 -c 50", 8e4),
    Load::benchmark("-t set -r 1000 -d 20 -c 50 -P 64", 1e6),
    Load::benchmark("-t get -r 1000 -d 20 -c 50 -P 64", 1e6),
];

pub fn run(lab: &mut Lab) -> Result<()> {
    let mut servers = lab.start(&[System::LARSM_MEMORY, System::Baseline], 3)?;
    let verdict = |holds| if holds { "met" } else { "missed" };
    let mut rows = Vec::new();
    for (load, figures) in LOADS.iter().zip(lab.alternate(&mut servers, &LOADS)?) {
        let (ours, theirs) = (figures[0], figures[1]);
        let ratio = ours.throughput / theirs.throughput;
        rows.push(vec![
            load.to_string(),
            rounded(ours.throughput),
            rounded(theirs.throughput),
            format!("{ratio:.2}"),
            verdict(ratio >= TARGET && ratio.is_finite() && ours.errors == 0).to_owned(),
            format!("{} / {}", rounded(ours.cpu_us_per_op), rounded(theirs.cpu_us_per_op)),
            format!("{} / {}", ours.errors, theirs.errors),
        ]);
    }
    let target = format!("target: ≥ {TARGET}");
    let headings =
        ["load", "ops/s", "baseline's ops/s", "ratio", &target, "server CPU, µs/op", "errors"];
    lab.table("GET and SET against the baseline, three replicas in memory", &headings, &rows)?;
    thread::sleep(SETTLE);
    let marks: u64 = servers[0].figures("larsm_marks")?.iter().sum();
    lab.say(&format!("These loads made {marks} marks (target: none, {}).", verdict(marks == 0)))
}
