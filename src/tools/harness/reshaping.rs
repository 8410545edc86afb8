//! The cluster's config files, and making it match them.

use std::fmt::{self, Write};
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use super::{Cluster, Durability, PATIENCE, Process};

/// The exit status that `larsm serve` promises.
const REMOVED: i32 = 3;

impl Cluster {
    /// Writes the operator's config, and that of each of these members. Others keep theirs.
    pub fn set_shape(&self, members: &[u32], shards: u16) -> Result<()> {
        for &id in members {
            fs::write(self.config_path(id), self.config_text(Some(id), members, shards)?)?;
        }
        Ok(fs::write(self.operator_config_path(), self.config_text(None, members, shards)?)?)
    }

    /// It names no proxy.
    pub fn operator_config_path(&self) -> PathBuf {
        self.dir().join("operator.toml")
    }

    pub fn reconfigure_command(&self) -> Command {
        let mut command = Command::new(&self.spec.binary);
        command.arg("reconfigure").arg("--config").arg(self.operator_config_path());
        command
    }

    /// Runs `larsm reconfigure` to its end, and returns what it printed.
    pub fn reconfigure(&self) -> Result<String> {
        let log = tempfile::NamedTempFile::new_in(self.dir())?;
        let mut command = Process::spawn(self.reconfigure_command(), log.path())?;
        let (status, printed) = (command.wait_for_exit(5 * PATIENCE), fs::read_to_string(&log)?);
        ensure!(status.is_some_and(|it| it.success()), "larsm reconfigure failed:\n{printed}");
        Ok(printed)
    }

    /// Waits until the replica has stopped because it is no longer a member.
    pub fn wait_for_removal(&mut self, id: u32) -> Result<()> {
        let status = self.wait_for_exit(id)?;
        let is_removed = status.code() == Some(REMOVED);
        ensure!(is_removed, self.complaint(id, &format!("stopped ({status})")));
        Ok(())
    }

    fn config_text(
        &self,
        reader: Option<u32>,
        members: &[u32],
        shards: u16,
    ) -> Result<String, fmt::Error> {
        let spec = &self.spec;
        let durability = match spec.durability {
            Durability::Fsync => "fsync",
            Durability::Memory => "memory",
        };
        let mut text = format!("shards = {shards}\ndurability = \"{durability}\"\n");
        writeln!(text, "request_timeout_ms = {}", spec.request_timeout.as_millis())?;
        writeln!(text, "{}", spec.extra_config)?;
        for &id in members {
            let proxy = self.links.as_ref().and_then(|links| links.proxy(reader?, id));
            writeln!(text, "\n[[replica]]\nid = {id}\nclient = \"{}\"", self.client_address(id))?;
            writeln!(text, "peer = \"{}\"", proxy.unwrap_or(self.member(id).peer.address()))?;
            if spec.metrics {
                writeln!(text, "metrics = \"{}\"", self.metrics_address(id))?;
            }
            if let Some(cpus) = spec.cpus.get(id as usize - 1).filter(|cpus| !cpus.is_empty()) {
                writeln!(text, "cpus = {cpus:?}")?;
            }
        }
        Ok(text)
    }
}
