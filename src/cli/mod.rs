//! The `larsm` command line: one module per subcommand.

mod backup;
mod bench;
mod check;
mod completions;
mod dev;
mod local_cluster;
mod logging;
mod reload;
mod restore;
mod serve;
mod status;
mod target;
mod terminal;
mod tune;
mod verify;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::ConfigError;
use crate::host::stderr;

const EXAMPLES: &str = "\
Examples:
  larsm dev                                  three replicas on this machine, ports 7001-7003
  larsm check --config larsm.toml --id 1     is the config sound, and this machine ready?
  larsm serve --config larsm.toml --id 1     run one replica of a cluster
  larsm status --config larsm.toml           does a majority serve?";

#[derive(Parser)]
#[command(name = "larsm", version, about, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Dev(dev::Args),
    Serve(serve::Args),
    Status(status::Args),
    Check(check::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    Bench(bench::Args),
    Tune(tune::Args),
    Verify(verify::Args),
    Completions(completions::Args),
}

/// A bad flag or config, which exits with status 2 where other failures exit with 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

/// Runs the subcommand that the process's arguments name.
pub fn main() -> ExitCode {
    run(Cli::parse().command).inspect(|_| stderr::flush()).unwrap_or_else(|error| {
        stderr::send_last(format!("larsm: {error:#}\n"));
        ExitCode::from(if error.is::<UsageError>() || error.is::<ConfigError>() { 2 } else { 1 })
    })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Dev(args) => dev::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Status(args) => status::run(args),
        Command::Backup(args) => backup::run(args),
        Command::Restore(args) => restore::run(args),
        Command::Check(args) => check::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Tune(args) => tune::run(args),
        Command::Verify(args) => verify::run(args),
        Command::Completions(args) => completions::run(args),
    }
}
