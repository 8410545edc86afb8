//! The paper's experiments that vary one thing: clients, the share of reads, or replicas.

use anyhow::Result;
use larsm::internals::tools::plot::{Axis, Chart, Series};

use crate::lab::{Lab, rounded};
use crate::load::{Figures, Load};
use crate::servers::System;

const SYSTEMS: [System; 4] =
    [System::LARSM_MEMORY, System::LARSM_FSYNC, System::Etcd, System::REDIS_MEMORY];

const FIVE_TO_THREE: f64 = 0.75;

struct Sweep<'a> {
    name: &'a str,
    title: &'a str,
    variable: &'a str,
    axis: fn(&str) -> Axis,
    values: &'a [u32],
    systems: &'a [System],
}

pub fn clients(lab: &mut Lab) -> Result<()> {
    let (values, systems) = (&[1, 10, 100, 500, 2000], &lab.available(&SYSTEMS));
    let figures =
        lab.compare(systems, 3, &values.map(|count| Load::Clients { count, reads: 50 }))?;
    let (title, axis) = ("Three replicas, 50% reads", Axis::logarithmic);
    Sweep { name: "clients", title, variable: "clients", axis, values, systems }
        .present(&figures, lab)
}

pub fn reads(lab: &mut Lab) -> Result<()> {
    let (values, systems) = (&[0, 25, 50, 75, 100], &lab.available(&SYSTEMS));
    let loads = values.map(|reads| Load::Clients { count: 500, reads: reads as u8 });
    let figures = lab.compare(systems, 3, &loads)?;
    let (title, axis) = ("Three replicas, 500 clients", Axis::linear);
    Sweep { name: "reads", title, variable: "reads, %", axis, values, systems }
        .present(&figures, lab)
}

pub fn replicas(lab: &mut Lab) -> Result<()> {
    let (values, systems) = (&[3, 5, 7, 9], &SYSTEMS[..2]);
    let mut servers = Vec::new();
    for &replicas in values {
        servers.extend(lab.start(systems, replicas)?);
    }
    let all = lab.alternate(&mut servers, &[Load::Clients { count: 500, reads: 50 }])?.concat();
    let figures: Vec<_> = all.chunks(systems.len()).map(<[_]>::to_vec).collect();
    let ratio = figures[1][0].throughput / figures[0][0].throughput;
    let verdict = if ratio >= FIVE_TO_THREE { "met" } else { "missed" };
    lab.say(&format!(
        "In memory, five replicas get {ratio:.2} of three's throughput (≥ {FIVE_TO_THREE}: {verdict})."
    ))?;
    let (title, axis) = ("500 clients, 50% reads", Axis::linear);
    Sweep { name: "replicas", title, variable: "replicas", axis, values, systems }
        .present(&figures, lab)
}

impl Sweep<'_> {
    /// `figures` has a row for each value, with an entry for each system.
    fn present(&self, figures: &[Vec<Figures>], lab: &mut Lab) -> Result<()> {
        let mut rows = Vec::new();
        for (value, figures) in self.values.iter().zip(figures) {
            for (system, one) in self.systems.iter().zip(figures) {
                let mut row = vec![value.to_string(), system.name().to_owned()];
                row.extend(
                    [one.throughput, one.mean_ms, one.p99_ms, one.cpu_us_per_op].map(rounded),
                );
                row.push(one.errors.to_string());
                rows.push(row);
            }
        }
        let headings = [
            self.variable,
            "system",
            "ops/s",
            "mean, ms",
            "p99, ms",
            "server CPU, µs/op",
            "errors",
        ];
        lab.table(self.title, &headings, &rows)?;

        let values = || self.values.iter().map(|&value| f64::from(value));
        let chart = |y: Axis, figure: fn(&Figures) -> f64| {
            let line = |(column, system): (usize, &System)| Series {
                name: system.name().to_owned(),
                points: values().zip(figures.iter().map(|row| figure(&row[column]))).collect(),
            };
            let series = self.systems.iter().enumerate().map(line).collect();
            let x = (self.axis)(self.variable).marked_at(values());
            Chart { title: self.title.to_owned(), x, y, series }
        };
        let throughput = chart(Axis::linear("operations a second"), |one| one.throughput);
        lab.plot(&format!("{}-throughput", self.name), &throughput)?;
        let latency = chart(Axis::logarithmic("mean latency, ms"), |one| one.mean_ms);
        lab.plot(&format!("{}-latency", self.name), &latency)
    }
}
