//! `larsm reconfigure`: makes the running cluster's members and shard count match a config.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::replica_args::CONFIG_VARIABLE;
use crate::config::Config;
use crate::runtime::{self, Wish};

/// Add, remove or replace replicas, or change the shard count, while the cluster serves
#[derive(clap::Args)]
#[command(after_help = "\
Edit the config, start any new replica with it on an empty directory, and run this where the
replicas' own credentials are. If it is interrupted the change goes on, and running it again waits
for the end.

Exit status: 0 once the cluster matches, 1 if the change is refused or stuck, 2 if the config is bad.

Examples:
  larsm reconfigure --config larsm.toml --dry-run
  larsm reconfigure --config larsm.toml")]
pub struct Args {
    /// The cluster's config, as it is to be
    #[arg(long, value_name = "FILE", env = CONFIG_VARIABLE)]
    config: PathBuf,
    /// Print the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Take back the change that is under way
    #[arg(long, conflicts_with = "dry_run")]
    cancel: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let wish = match args {
        Args { dry_run: true, .. } => Wish::DryRun,
        Args { cancel: true, .. } => Wish::Cancel,
        _ => Wish::Apply,
    };
    // The change must go on even if nobody reads about it.
    let mut say = |line: &str| drop(writeln!(io::stdout(), "{line}"));
    runtime::reconfigure(&Config::load(&args.config)?, wish, &mut say)?;
    Ok(ExitCode::SUCCESS)
}
