//! `larsm restore`: fills one replica's empty data directory from a backup.

use std::path::PathBuf;
use std::process::ExitCode;

use super::replica_args::ReplicaArgs;
use crate::config::Durability;
use crate::tools::terminal::UsageError;

/// Fill a stopped replica's empty data directory from a backup
#[derive(clap::Args)]
#[command(after_help = "\
Restore the same file on every replica of the new cluster, then start them. The cluster may have
any size and shard count. A restore that was interrupted can be run again.

Example:
  larsm restore --config larsm.toml --id 1 monday.backup")]
pub struct Args {
    #[command(flatten)]
    replica: ReplicaArgs,
    /// A file that `larsm backup` wrote
    file: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = args.replica.load()?;
    let Some(data_dir) =
        config.data_dir.as_ref().filter(|_| config.durability == Durability::Fsync)
    else {
        let fix = "durability is \"memory\", so start each replica with `larsm serve --restore FILE` instead";
        return Err(UsageError(fix.to_owned()).into());
    };
    let id = args.replica.id(&config)?;
    let keys = crate::redis::server::restore(&config, id, data_dir, &args.file)?;
    println!(
        "Restored {keys} key{} into {}. Do the same on every replica, then start them.",
        if keys == 1 { "" } else { "s" },
        data_dir.display()
    );
    Ok(ExitCode::SUCCESS)
}
