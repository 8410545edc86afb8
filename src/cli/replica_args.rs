//! The flags that name one replica.

use std::path::PathBuf;

use crate::config::{Config, Durability};
use crate::tools::terminal::UsageError;

#[derive(clap::Args)]
pub struct ReplicaArgs {
    /// The cluster's config
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Which of its replicas this is
    #[arg(long, value_name = "N")]
    pub id: u32,
    /// Use this directory instead of the config's `data_dir`
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl ReplicaArgs {
    /// The config, with a data directory if it needs one.
    pub fn load(&self) -> anyhow::Result<Config> {
        let mut config = Config::load(&self.config)?;
        config.index_of(self.id)?;
        config.data_dir = self.data_dir.clone().or(config.data_dir);
        if config.durability == Durability::Fsync && config.data_dir.is_none() {
            let fix = "durability is \"fsync\", which needs `data_dir` in the config or --data-dir";
            return Err(UsageError(fix.to_owned()).into());
        }
        Ok(config)
    }
}
