//! `larsm backup`: copies a running cluster's data to one file.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail, ensure};

use super::target::{Node, TargetArgs};
use crate::runtime::host::Draft;
use crate::storage::backup::BackupWriter;
use crate::tools::client::{Client, Options, Reply};

/// Copy a running cluster's data to one file
#[derive(clap::Args)]
#[command(after_help = "\
The file holds every write that was acknowledged before the backup began, and each shard as it was
at one moment. It appears only once it is complete and synced. The first replica that works
is used.

Examples:
  larsm backup --config larsm.toml monday.backup
  larsm backup --nodes db1:7001,db2:7001 --password-file password monday.backup")]
pub struct Args {
    #[command(flatten)]
    target: TargetArgs,
    /// Where to write the backup
    file: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (nodes, mut options) = args.target.resolve()?;
    options.io_timeout = Duration::from_secs(20);
    for Node { address: node, .. } in &nodes {
        let cannot_write = || format!("cannot write {}", args.file.display());
        let draft = Draft::create(&args.file).with_context(cannot_write)?;
        if let Err(error) = download(node, &options, draft.file()) {
            eprintln!("larsm: no backup from {node}: {error:#}");
            continue;
        }
        let bytes = draft.file().metadata()?.len();
        draft.publish().with_context(cannot_write)?;
        println!("Wrote {} ({bytes} bytes) from {node}.", args.file.display());
        return Ok(ExitCode::SUCCESS);
    }
    bail!("no replica gave a backup, and {} was not written", args.file.display())
}

fn download(node: &str, options: &Options, file: &File) -> anyhow::Result<()> {
    let mut client = Client::connect(node, options)?;
    let info = client.info()?;
    let shards: u16 = info.number("larsm_shards").context("it is not a larsm replica")?;
    let id = fastrand::u64(..);
    let mut backup = BackupWriter::new(BufWriter::new(file), id);
    for shard in 0..shards {
        for index in 0u64.. {
            let command =
                ["LARSM.EXPORT".to_owned(), shard.to_string(), id.to_string(), index.to_string()];
            match client.call(&command)?.into_result()? {
                Reply::Null if index > 0 => break,
                reply => backup
                    .chunk(reply.as_bytes().context("its reply is not part of a snapshot")?)?,
            }
        }
    }
    let is_unchanged = client.info()?.get("larsm_era") == info.get("larsm_era");
    ensure!(is_unchanged, "the cluster was reconfigured meanwhile");
    Ok(backup.finish()?.flush()?)
}
