//! How many round trips operations take when replicas are far apart and all of them write.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::lab::Lab;
use crate::load::{self, median};
use crate::servers::Servers;

const ONE_WAY: Duration = Duration::from_millis(10);
const WRITERS_PER_REPLICA: u32 = 8;
/// Each with the most round trips aimed for, in a GET and in a SET.
const CLUSTERS: [(u32, [f64; 2]); 2] = [(3, [1.3, 2.5]), (5, [1.4, 2.7])];

pub fn run(lab: &mut Lab) -> Result<()> {
    let mut rows = Vec::new();
    for (replicas, targets) in CLUSTERS {
        let servers = Servers::far_apart(replicas, ONE_WAY, lab.args)?;
        let writers = WRITERS_PER_REPLICA * replicas;
        let steady = format!(" --rate {}", 500 * replicas);
        for (name, clients, pace) in [
            ("8 a replica, back to back", writers, ""),
            ("500 SETs a second a replica, whenever due", 8 * writers, &steady),
        ] {
            let runs = (0..lab.args.rounds).map(|_| measure(&servers, clients, pace, lab));
            let runs = runs.collect::<Result<Vec<_>>>()?;
            let mut row = vec![replicas.to_string(), name.to_owned()];
            for (which, most) in targets.into_iter().enumerate() {
                let trips = median(runs.iter().map(|run| run[which]));
                let verdict = if trips <= most { "met" } else { "missed" };
                row.push(format!("{trips:.2} (≤ {most}: {verdict})"));
            }
            rows.push(row);
        }
    }
    let headings = ["replicas", "writers", "GET of an untouched key", "SET"];
    lab.table("Median round trips, with 10 ms each way between replicas", &headings, &rows)
}

/// The median round trips of the readers and of the writers, who run at the same time.
fn measure(servers: &Servers, writers: u32, pace: &str, lab: &Lab) -> Result<[f64; 2]> {
    let run = |clients, flags: String| {
        let mut command = load::generator(servers, lab.args, clients, 0.3, 2.0 * lab.args.seconds);
        command.args(flags.split(' '));
        move || {
            let report = load::drive(command, || Ok(()))?;
            ensure!(report.errors == 0, "{} operations failed", report.errors);
            Ok(report.latency_us.p50 / (2 * ONE_WAY).as_micros() as f64)
        }
    };
    let reading = std::thread::spawn(run(32, "--reads 100 --rate 170 --key-prefix other:".into()));
    let sets = run(writers, format!("--reads 0{pace}"))();
    Ok([reading.join().expect("the readers do not panic")?, sets?])
}
