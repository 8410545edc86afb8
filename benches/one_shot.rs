//! Counts the round trips and messages of the two one-shot algorithms, and redraws their plots.
//!
//! The network is simulated and seeded, so the figures depend on neither machine nor profile.

#[allow(dead_code, reason = "crashes are for the tests")]
#[path = "../tests/library/network.rs"]
mod network;

use std::path::Path;

use larsm::internals::tools::plot::{Axis, Chart, Series};
use larsm::one_shot::{AcceptReject, Agreement, AsyncLa};
use network::{Bits, Network, Schedule, distinct_inputs};

const SEEDS: u64 = 2;
const HOSTILE: [Schedule; 4] =
    [Schedule::Even, Schedule::Skewed, Schedule::Staggered, Schedule::Staircase];
const NAMES: [&str; 4] =
    ["AsyncLA, kind", "AsyncLA, hostile", "accept/reject, kind", "accept/reject, hostile"];

#[derive(Clone, Copy, Default)]
struct Cost {
    /// Of the participant that needs the most.
    round_trips: f64,
    /// The mean over the participants.
    messages: f64,
}

/// The mean on even delays, and the worst on any schedule that loses nothing.
fn measure<A: Agreement<Bits>>(n: usize) -> [Cost; 2] {
    let (mut kind, mut hostile) = (Cost::default(), Cost::default());
    for (schedule, seed) in HOSTILE.iter().flat_map(|&it| (0..SEEDS).map(move |seed| (it, seed))) {
        let run = Network::<A>::new(distinct_inputs(n), (n - 1) / 2, seed).run(schedule);
        assert_eq!(run.verdict(), Ok(()), "n = {n}, {schedule:?}, seed {seed}");
        let (round_trips, messages) = (run.round_trips().into(), run.messages as f64 / n as f64);
        hostile.round_trips = hostile.round_trips.max(round_trips);
        hostile.messages = hostile.messages.max(messages);
        if schedule == Schedule::Even {
            kind.round_trips += round_trips / SEEDS as f64;
            kind.messages += messages / SEEDS as f64;
        }
    }
    [kind, hostile]
}

fn report(
    rows: &[(usize, Vec<Cost>)],
    what: &str,
    file: &str,
    figure: fn(&Cost) -> f64,
) -> anyhow::Result<()> {
    println!("\n{what}\n{:>4}{}", "n", NAMES.map(|name| format!("{name:>24}")).concat());
    for (n, costs) in rows {
        println!(
            "{n:>4}{}",
            String::from_iter(costs.iter().map(|it| format!("{:>24.1}", figure(it))))
        );
    }
    for (column, schedule) in ["kind", "hostile"].into_iter().enumerate() {
        let wins = rows.iter().filter(|(_, it)| figure(&it[column]) < figure(&it[column + 2]));
        println!("AsyncLA wins, {schedule}, at n = {:?}", Vec::from_iter(wins.map(|(n, _)| n)));
    }
    let line = |(column, name): (usize, &str)| Series {
        name: name.to_owned(),
        points: rows.iter().map(|(n, costs)| (*n as f64, figure(&costs[column]))).collect(),
    };
    let mut series: Vec<_> = NAMES.into_iter().enumerate().map(line).collect();
    // One line would hide the other.
    if series[0].points == series[1].points {
        series.remove(1);
        series[0].name += " or hostile";
    }
    let x = Axis::linear("participants (n), with f = (n - 1) / 2");
    let x = x.marked_at((0..=128).step_by(16).map(f64::from));
    let title = format!("One-shot lattice agreement: {what}");
    let chart = Chart { title, x, y: Axis::linear(what), series };
    chart.save(&Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(file))
}

fn main() -> anyhow::Result<()> {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|arg| arg == "--bench") {
        return Ok(());
    }
    let row = |n| (n, [measure::<AsyncLa<_>>(n), measure::<AcceptReject<_>>(n)].concat());
    let rows: Vec<_> = (3..=127).step_by(2).map(row).collect();
    report(&rows, "round trips", "one-shot-round-trips.svg", |cost| cost.round_trips)?;
    report(&rows, "messages per participant", "one-shot-messages.svg", |cost| cost.messages)
}
