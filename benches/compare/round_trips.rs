//! How many round trips operations take when replicas are far apart and all of them write.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use larsm::internals::tools::client::{Client, Options};

use crate::lab::Lab;
use crate::load::{self, median};
use crate::servers::Servers;

const ONE_WAY: Duration = Duration::from_millis(10);
const WRITERS_PER_REPLICA: u32 = 8;
/// Each with the most round trips aimed for, in a GET and in a SET.
const CLUSTERS: [(u32, [f64; 2]); 2] = [(3, [1.3, 2.5]), (5, [1.4, 2.7])];
const MIXED_CLIENTS: usize = 48;
const MIXED_GET: f64 = 1.4;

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
    lab.table("Median round trips, with 10 ms each way between replicas", &headings, &rows)?;

    let servers = Servers::far_apart(3, ONE_WAY, lab.args)?;
    let [get, incr] = measure_mix(&servers, 2.0 * lab.args.seconds * f64::from(lab.args.rounds))?;
    let verdict = if get < MIXED_GET { "met" } else { "missed" };
    lab.say(&format!(
        "With three replicas, and 90% GET and 10% INCR on other keys, the median GET takes {get:.2} \
         (< {MIXED_GET}: {verdict}) and the median INCR {incr:.2}."
    ))
}

/// The median round trips of a GET and of an INCR.
fn measure_mix(servers: &Servers, seconds: f64) -> Result<[f64; 2]> {
    let end = Instant::now() + Duration::from_secs_f64(seconds);
    let run = |node: &String| -> Result<Vec<(usize, f64)>> {
        let (mut client, mut samples) = (Client::connect(node, &Options::default())?, Vec::new());
        while Instant::now() < end {
            // Or the clients would fall into step with the agreements.
            thread::sleep(ONE_WAY.mul_f64(2.0 * fastrand::f64()));
            let kind = usize::from(fastrand::u8(..10) == 0);
            let (name, called) = (["GET", "INCR"][kind], Instant::now());
            client.call(&[name, &format!("{name}:{}", fastrand::u32(..1000))])?.into_result()?;
            samples.push((kind, called.elapsed().div_duration_f64(2 * ONE_WAY)));
        }
        Ok(samples)
    };
    let samples = thread::scope(|scope| {
        let nodes = servers.nodes.iter().cycle().take(MIXED_CLIENTS);
        let clients: Vec<_> = nodes.map(|node| scope.spawn(|| run(node))).collect();
        clients
            .into_iter()
            .map(|it| it.join().expect("no client panics"))
            .collect::<Result<Vec<_>>>()
    })?;
    Ok([0, 1].map(|kind| median(samples.iter().flatten().filter(|it| it.0 == kind).map(|it| it.1))))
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
    let reading = thread::spawn(run(32, "--reads 100 --rate 170 --key-prefix other:".into()));
    let sets = run(writers, format!("--reads 0{pace}"))();
    Ok([reading.join().expect("the readers do not panic")?, sets?])
}
