//! Runs systems in turn, and collects the tables and plots that come of it.

use std::fs;

use anyhow::Result;
use larsm::internals::tools::plot::Chart;

use crate::Args;
use crate::load::{self, Figures, Load};
use crate::servers::{Servers, System};

pub struct Lab<'a> {
    pub args: &'a Args,
    markdown: String,
}

impl<'a> Lab<'a> {
    pub fn new(args: &'a Args) -> Self {
        Self { args, markdown: String::new() }
    }

    /// Those of `systems` that were not left out.
    pub fn available(&self, systems: &[System]) -> Vec<System> {
        let is_left_out = |system: &System| *system == System::Etcd && self.args.no_etcd;
        systems.iter().copied().filter(|system| !is_left_out(system)).collect()
    }

    /// [`alternate`](Self::alternate), on new servers.
    pub fn compare(
        &self,
        systems: &[System],
        replicas: u32,
        loads: &[Load],
    ) -> Result<Vec<Vec<Figures>>> {
        self.alternate(&mut self.start(systems, replicas)?, loads)
    }

    /// Starts the systems side by side, and writes the keys that the loads read.
    pub fn start(&self, systems: &[System], replicas: u32) -> Result<Vec<Servers>> {
        let start = |&system| {
            let started = Servers::start(system, replicas, self.args)?;
            load::preload(&started, self.args).map(|()| started)
        };
        systems.iter().map(start).collect()
    }

    /// The medians for each load, and within that for each system. The systems take turns, starting
    /// with a different one each round, so that drift hits them alike.
    pub fn alternate(&self, servers: &mut [Servers], loads: &[Load]) -> Result<Vec<Vec<Figures>>> {
        let systems: Vec<_> = servers.iter().map(|it| it.system).collect();
        let mut runs = vec![vec![Vec::new(); systems.len()]; loads.len()];
        for round in 0..self.args.rounds as usize {
            for (load, runs) in loads.iter().zip(&mut runs) {
                for turn in (0..systems.len()).map(|turn| (turn + round) % systems.len()) {
                    let figures = load.run(&mut servers[turn], self.args)?;
                    let (name, nodes) = (systems[turn].name(), servers[turn].nodes.len());
                    eprintln!("{load}; {name} x{nodes}: {:.0} ops/s", figures.throughput);
                    runs[turn].push(figures);
                }
            }
        }
        let medians =
            |runs: &Vec<Vec<_>>| runs.iter().map(|runs| Figures::median_of(runs)).collect();
        Ok(runs.iter().map(medians).collect())
    }

    /// Prints Markdown, and saves all of it so far, so that a later failure loses nothing.
    pub fn say(&mut self, text: &str) -> Result<()> {
        println!("{text}\n");
        self.markdown.extend([text, "\n\n"]);
        Ok(fs::write(self.args.output.join("results.md"), &self.markdown)?)
    }

    pub fn table(&mut self, title: &str, headings: &[&str], rows: &[Vec<String>]) -> Result<()> {
        let (heading, rule) = (headings.join(" | "), "---|".repeat(headings.len()));
        let rows: Vec<_> = rows.iter().map(|row| format!("| {} |", row.join(" | "))).collect();
        self.say(&format!("## {title}\n\n| {heading} |\n|{rule}\n{}", rows.join("\n")))
    }

    pub fn plot(&self, name: &str, chart: &Chart) -> Result<()> {
        chart.save(&self.args.output.join(format!("{name}.svg")))
    }
}

/// Three significant digits, which is more than repeated runs agree on.
pub fn rounded(value: f64) -> String {
    match value {
        1e6.. => format!("{:.2}M", value / 1e6),
        1e3.. => format!("{}k", rounded(value / 1e3)),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        1.0.. => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}
