//! `larsm status`: asks every replica how it is, and says whether the cluster serves.

mod survey;
mod table;

use std::io::{self, Write};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use super::target::TargetArgs;
use crate::tools::terminal;
use survey::Survey;

const RETRY: Duration = Duration::from_millis(200);

/// Show a cluster's replicas and shards
#[derive(clap::Args)]
#[command(after_help = "\
Exit status: 0 if a majority serves, which is proved by a read of every shard, and otherwise 1.

Examples:
  larsm status --nodes 127.0.0.1:7001,127.0.0.1:7002,127.0.0.1:7003
  larsm status --config larsm.toml --json
  larsm status --config larsm.toml --all --wait 5m     before restarting the next replica")]
pub struct Args {
    #[command(flatten)]
    target: TargetArgs,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Succeed only if every member serves and hears all the others
    #[arg(long)]
    all: bool,
    /// Keep asking for up to this long, until the answer is a success
    #[arg(long, value_name = "DURATION", value_parser = terminal::duration)]
    wait: Option<Duration>,
    /// How long to wait for each answer
    #[arg(long, value_name = "DURATION", default_value = "3s")]
    #[arg(value_parser = terminal::nonzero_duration)]
    timeout: Duration,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (nodes, options) = args.target.resolve()?;
    let options = options.with_timeout(args.timeout);
    let deadline = Instant::now() + args.wait.unwrap_or_default();
    loop {
        let survey = Survey::take(&nodes, &options);
        let success = if args.all { survey.all_serve } else { survey.majority_serves };
        if success || Instant::now() >= deadline {
            let report = match args.json {
                true => serde_json::to_string_pretty(&survey)?,
                false => table::render(&survey),
            };
            // The exit status still counts when nobody reads the report.
            let _ = writeln!(io::stdout(), "{report}");
            return Ok(if success { ExitCode::SUCCESS } else { ExitCode::FAILURE });
        }
        thread::sleep(RETRY);
    }
}
