//! `larsm import`: copies a running Redis or Valkey into the cluster.

use std::process::ExitCode;

use super::target::TargetArgs;
use crate::tools::import::{self, SourceArgs};

/// Copy a running Redis or Valkey into the cluster
#[derive(clap::Args)]
#[command(after_help = "\
It only reads from the source. It copies each key that the cluster lacks, with its TTL and consumer
groups, and then compares the two key by key. Writes that the source takes meanwhile may be missed:
stop its writers, and run it again with --overwrite.

Exit status: 0 if the cluster matches the source, 2 for a bad flag or config, and otherwise 1.

Examples:
  larsm import --config larsm.toml redis://10.0.0.9:6379
  larsm import --config larsm.toml --overwrite --source-password-file old rediss://cache:6380")]
pub struct Args {
    #[command(flatten)]
    source: SourceArgs,
    /// Make the cluster match the source: replace the keys that differ, and delete those that the
    /// source lacks
    #[arg(long)]
    overwrite: bool,
    #[command(flatten, next_help_heading = "The cluster")]
    target: TargetArgs,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let source = args.source.resolve()?;
    let (nodes, options) = args.target.resolve()?;
    let addresses = nodes.into_iter().map(|node| node.address).collect();
    let matches = import::run(source, addresses, options, args.overwrite)?;
    Ok(ExitCode::from(u8::from(!matches)))
}
