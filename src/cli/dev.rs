//! `larsm dev`: a whole cluster on loopback, one process for each replica.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, bail};

use super::serve::stop_flag;
use crate::config::{MAX_REPLICAS, MAX_SHARDS};
use crate::tools::client::{Client, Options};
use crate::tools::harness::Process;
use crate::tools::terminal::UsageError;

const PEER_PORT_OFFSET: u16 = 100;

/// Run a cluster on this machine, for trying things out
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  larsm dev                                 three replicas in memory, on ports 7001-7003
  larsm dev --replicas 5 --port 8001
  larsm dev --shards 2 --data-dir ./data    keeps its data from one run to the next")]
pub struct Args {
    /// How many replicas to run
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=MAX_REPLICAS as i64))]
    replicas: u16,
    /// The first replica's port for clients. Peers use ports 100 higher
    #[arg(long, default_value_t = 7001, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// Independent agreement instances in each replica
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_SHARDS)))]
    shards: u16,
    /// Sync every write to files under this directory, instead of keeping data only in memory
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Args {
    fn client_port(&self, id: u16) -> u16 {
        self.port + (id - 1)
    }

    fn config(&self) -> String {
        let durability = if self.data_dir.is_some() { "fsync" } else { "memory" };
        let head = format!(
            "shards = {}\ndurability = \"{durability}\"\nlog_level = \"warn\"\n",
            self.shards
        );
        (1..=self.replicas).fold(head, |text, id| {
            let (client, peer) = (self.client_port(id), self.client_port(id) + PEER_PORT_OFFSET);
            text + &format!("\n[[replica]]\nid = {id}\nclient = \"127.0.0.1:{client}\"\npeer = \"127.0.0.1:{peer}\"\n")
        })
    }

    fn serve(&self, config: &Path, id: u16) -> anyhow::Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("serve")
            .arg("--config")
            .arg(config)
            .args(["--id", &id.to_string()])
            .stdin(Stdio::null());
        if let Some(dir) = &self.data_dir {
            command.arg("--data-dir").arg(dir.join(format!("replica-{id}")));
        }
        Ok(command)
    }

    /// Checks the pid, in case another server has the port.
    fn is_ready(&self, id: u16, process: &Process) -> bool {
        let options = Options::default().with_timeout(Duration::from_secs(1));
        let info = Client::connect(&format!("127.0.0.1:{}", self.client_port(id)), &options)
            .and_then(|mut it| it.info());
        info.is_ok_and(|info| {
            info.number("process_id") == Some(process.pid())
                && info
                    .get("larsm_reachable")
                    .is_some_and(|ids| ids.split(',').count() == usize::from(self.replicas))
        })
    }

    fn announce(&self, running: &[(u16, Process)]) -> std::io::Result<()> {
        let mut out = std::io::stdout();
        let place =
            self.data_dir.as_ref().map_or("memory".to_owned(), |dir| dir.display().to_string());
        writeln!(out, "The cluster is serving, with its data in {place}.")?;
        for (id, process) in running {
            writeln!(
                out,
                "  replica {id} (pid {}):  redis-cli -p {}",
                process.pid(),
                self.client_port(*id)
            )?;
        }
        writeln!(out, "Ctrl-C stops it.")
    }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    if args.port.checked_add(PEER_PORT_OFFSET + args.replicas - 1).is_none() {
        return Err(UsageError(format!(
            "--port {} leaves no room for the peer ports; pick a lower one",
            args.port
        ))
        .into());
    }
    let stop = stop_flag()?;
    let dir = tempfile::Builder::new()
        .prefix("larsm-dev-")
        .tempdir()
        .context("cannot make a temporary directory")?;
    let config = dir.path().join("larsm.toml");
    std::fs::write(&config, args.config())?;
    let start = |id| Ok((id, Process::start(args.serve(&config, id)?)?));
    let mut running = (1..=args.replicas).map(start).collect::<anyhow::Result<Vec<_>>>()?;
    let mut announced = false;
    while !stop.load(Ordering::Relaxed) {
        std::thread::sleep(Duration::from_millis(if announced { 100 } else { 10 }));
        let ended: Vec<_> =
            running.extract_if(.., |(_, process)| process.exit_status().is_some()).collect();
        for (id, _) in ended {
            if !announced || running.is_empty() {
                bail!("replica {id} has stopped");
            }
            eprintln!("Replica {id} has stopped. To bring it back: {:?}", args.serve(&config, id)?);
        }
        if !announced && running.iter().all(|(id, process)| args.is_ready(*id, process)) {
            announced = true;
            // The cluster is of use even if nobody reads this.
            let _ = args.announce(&running);
        }
    }
    for (_, process) in &mut running {
        let _ = process.signal(libc::SIGTERM);
        let _ = process.signal(libc::SIGCONT);
    }
    for (_, process) in &mut running {
        process.wait_for_exit(Duration::from_secs(10));
    }
    Ok(ExitCode::SUCCESS)
}
