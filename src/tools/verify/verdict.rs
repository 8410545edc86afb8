//! What a run showed: the summary, the verdict, and the evidence if it is not a pass.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::faults::FaultRecord;
use super::history::History;
use super::shrink::shrink;
use super::timeline::Timeline;
use super::workload::Workload;
use crate::tools::harness::Cluster;
use crate::tools::terminal::grouped;

/// A pass needs this many reads, and as many writes, to have succeeded at every node.
const MIN_PER_NODE: u64 = 10;
const MIN_SUCCESS_PERCENT: u64 = 25;
const SHRINKING_TIME: Duration = Duration::from_secs(20);
const MAX_PRINTED_OPERATIONS: usize = 30;
const INCONCLUSIVE: u8 = 3;

#[derive(Default)]
pub struct Findings {
    pub linearizable: u64,
    pub undecided: u64,
    pub violated: u64,
    /// The first few of the `violated`.
    pub violations: Vec<History>,
}

pub struct Run<'a> {
    pub workload: &'a Workload,
    pub cluster: Option<&'a Cluster>,
    pub findings: Findings,
    pub faults: FaultRecord,
    /// A replica that crashed, diverged or did not recover.
    pub breakdown: Option<anyhow::Error>,
    /// The nodes that did not answer the closing reads.
    pub silent_nodes: Vec<&'a str>,
    pub interrupted: bool,
}

impl Run<'_> {
    /// Prints the verdict. Writes to `evidence_dir` only if it is not a pass.
    pub fn conclude(self, evidence_dir: &Path) -> Result<ExitCode> {
        print!("{}", self.summary()?);
        let smallest = self.smallest_violation();
        let (verdict, status) = if let Some(history) = &smallest {
            if history.operations.len() <= MAX_PRINTED_OPERATIONS {
                println!("\n{}", self.timeline(history));
            }
            let (keys, size) = (self.findings.violated, history.operations.len());
            let verdict = format!(
                "FAIL: not linearizable, on {keys} of the keys; {size} operations are enough to show it"
            );
            (verdict, ExitCode::FAILURE)
        } else if let Some(breakdown) = &self.breakdown {
            (format!("FAIL: {breakdown:#}"), ExitCode::FAILURE)
        } else if let Some(doubt) = self.doubt() {
            (format!("INCONCLUSIVE: {doubt}"), ExitCode::from(INCONCLUSIVE))
        } else {
            println!("PASS: every history is linearizable");
            return Ok(ExitCode::SUCCESS);
        };
        println!("{verdict}");
        if smallest.is_some() || self.cluster.is_some() {
            self.write_evidence(evidence_dir, smallest.as_ref())
                .with_context(|| format!("cannot write to {}", evidence_dir.display()))?;
            println!("The evidence is in {}", evidence_dir.display());
        }
        Ok(status)
    }

    fn summary(&self) -> Result<String> {
        let total = self.workload.total(None);
        let Findings { linearizable, undecided, violated, .. } = self.findings;
        let mut text = format!(
            "Operations  {} reads, {} writes, {} writes of unknown outcome, {} failed\n\
             Keys        {} linearizable, {violated} not, {undecided} undecided\n",
            grouped(total.reads),
            grouped(total.writes),
            grouped(total.unknown_writes),
            grouped(total.failed),
            grouped(linearizable),
        );
        let millis = |stall: Duration| format!("{:.1} ms", stall.as_secs_f64() * 1e3);
        let Some(cluster) = self.cluster else {
            writeln!(text, "Longest stall of a client  {}", millis(total.longest_wait))?;
            return Ok(text);
        };
        writeln!(text, "Fault            Times  Longest stall at an unharmed replica")?;
        for (cause, effect) in &self.faults.effects {
            let name = cause.map_or("none".to_owned(), |(fault, victims)| {
                format!("{} {victims} of {}", fault.name(), cluster.spec().replicas)
            });
            let times = cause.map_or(String::new(), |_| effect.times.to_string());
            let stall = effect.longest_stall.map_or("-".to_owned(), millis);
            writeln!(text, "{name:<16} {times:>5}  {stall:>10}")?;
        }
        Ok(text)
    }

    /// Why finding no violation proves too little, if it does.
    fn doubt(&self) -> Option<String> {
        let total = self.workload.total(None);
        if let Some(reply) = total.surprise {
            return Some(format!("a server gave an unexpected reply: {reply}"));
        }
        if self.interrupted {
            return Some("interrupted, with no violation so far".to_owned());
        }
        if self.findings.undecided > 0 {
            return Some(format!("the checker could not decide {} keys", self.findings.undecided));
        }
        for (node, address) in self.workload.nodes.iter().enumerate() {
            let tally = self.workload.total(Some(node));
            if tally.reads.min(tally.writes) < MIN_PER_NODE {
                let (reads, writes) = (tally.reads, tally.writes);
                return Some(format!(
                    "only {reads} reads and {writes} writes succeeded at {address}"
                ));
            }
        }
        let succeeded = total.reads + total.writes;
        let percent = 100 * succeeded / (succeeded + total.unknown_writes + total.failed);
        if percent < MIN_SUCCESS_PERCENT {
            return Some(format!("only {percent}% of the operations succeeded"));
        }
        self.silent_nodes.first().map(|node| format!("{node} did not answer the closing reads"))
    }

    fn smallest_violation(&self) -> Option<History> {
        let deadline = Instant::now() + SHRINKING_TIME;
        let shrunk = self.findings.violations.iter().map(|history| History {
            key: history.key.clone(),
            data_type: history.data_type,
            operations: shrink(&history.operations, deadline),
        });
        shrunk.min_by_key(|history| history.operations.len())
    }

    fn timeline<'a>(&'a self, history: &'a History) -> Timeline<'a> {
        Timeline { history, nodes: &self.workload.nodes }
    }

    fn write_evidence(&self, dir: &Path, smallest: Option<&History>) -> Result<()> {
        fs::create_dir_all(dir)?;
        if let Some(history) = smallest {
            fs::write(dir.join("history.txt"), self.timeline(history).to_string())?;
            fs::write(dir.join("timeline.svg"), self.timeline(history).svg()?)?;
            let whole =
                self.findings.violations.iter().map(|whole| self.timeline(whole).to_string());
            fs::write(dir.join("full-histories.txt"), whole.collect::<Vec<_>>().join("\n"))?;
        }
        if let Some(cluster) = self.cluster {
            let mut journal = String::new();
            for id in cluster.ids() {
                fs::write(dir.join(format!("replica-{id}.log")), cluster.log(id))?;
                writeln!(journal, "replica {id} is {}", cluster.client_address(id))?;
            }
            self.faults.journal.iter().try_for_each(|event| writeln!(journal, "{event}"))?;
            fs::write(dir.join("faults.txt"), journal)?;
        }
        Ok(())
    }
}
