//! The `larsm` command line: one module per subcommand.

mod backup;
mod check;
mod completions;
mod dev;
mod import;
mod logging;
mod reconfigure;
mod reload;
mod replica_args;
mod restore;
mod serve;
mod status;
mod target;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::config::ConfigError;
use crate::runtime::host::stderr;
use crate::runtime::{Removed, Rivalry};
use crate::tools::terminal::UsageError;
#[cfg(feature = "tools")]
use crate::tools::{bench, tune, verify};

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
    Reconfigure(reconfigure::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    Import(import::Args),
    #[cfg(feature = "tools")]
    Bench(bench::Args),
    #[cfg(feature = "tools")]
    Tune(tune::Args),
    #[cfg(feature = "tools")]
    Verify(verify::Args),
    Completions(completions::Args),
}

/// Runs the subcommand that the process's arguments name.
pub fn main() -> ExitCode {
    run(Cli::parse().command).inspect(|_| stderr::flush()).unwrap_or_else(|error| {
        stderr::send_last(format!("larsm: {error:#}\n"));
        ExitCode::from(match () {
            () if error.is::<UsageError>()
                || error.is::<ConfigError>()
                || error.is::<Rivalry>() =>
            {
                2
            }
            () if error.is::<Removed>() => 3,
            () => 1,
        })
    })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Dev(args) => dev::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Status(args) => status::run(args),
        Command::Reconfigure(args) => reconfigure::run(args),
        Command::Backup(args) => backup::run(args),
        Command::Restore(args) => restore::run(args),
        Command::Import(args) => import::run(args),
        Command::Check(args) => check::run(args),
        #[cfg(feature = "tools")]
        Command::Bench(args) => bench::run(args),
        #[cfg(feature = "tools")]
        Command::Tune(args) => tune::run(args),
        #[cfg(feature = "tools")]
        Command::Verify(args) => verify::run(args),
        Command::Completions(args) => completions::run(args, Cli::command()),
    }
}
