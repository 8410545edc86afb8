//! The flags that name one replica.

use std::path::PathBuf;

use crate::config::{Config, Durability, host_of};
use crate::runtime::host;
use crate::tools::terminal::UsageError;

pub const CONFIG_VARIABLE: &str = "LARSM_CONFIG";
pub const ID_VARIABLE: &str = "LARSM_ID";
pub const DATA_DIR_VARIABLE: &str = "LARSM_DATA_DIR";

#[derive(clap::Args)]
pub struct ReplicaArgs {
    /// The cluster's config
    #[arg(long, value_name = "FILE", env = CONFIG_VARIABLE)]
    config: PathBuf,
    /// Which of its replicas this is [default: the one whose `peer` has this machine's host name]
    #[arg(long, value_name = "N", env = ID_VARIABLE)]
    id: Option<u32>,
    /// Use this directory instead of the config's `data_dir`
    #[arg(long, value_name = "DIR", env = DATA_DIR_VARIABLE)]
    data_dir: Option<PathBuf>,
}

impl ReplicaArgs {
    /// The config, with a data directory if it needs one.
    pub fn load(&self) -> anyhow::Result<Config> {
        let mut config = Config::load(&self.config)?;
        config.index_of(self.id(&config)?)?;
        config.data_dir = self.data_dir.clone().or(config.data_dir);
        if config.durability == Durability::Fsync && config.data_dir.is_none() {
            let fix = "durability is \"fsync\", which needs `data_dir` in the config or --data-dir";
            return Err(UsageError(fix.to_owned()).into());
        }
        Ok(config)
    }

    pub fn id(&self, config: &Config) -> Result<u32, UsageError> {
        self.id.map_or_else(|| id_of_host(config, &host::name()), Ok)
    }
}

/// The one replica whose `peer` address has this host name.
pub fn id_of_host(config: &Config, name: &str) -> Result<u32, UsageError> {
    let mut named = config.replicas.iter().filter(|it| host::is_same(host_of(&it.peer), name));
    let problem = match (named.next(), named.next()) {
        (Some(only), None) => return Ok(only.id),
        (None, _) => "no replica's",
        _ => "more than one replica's",
    };
    Err(UsageError(format!(
        "{problem} `peer` has this machine's host name, {name}; \
         say which replica this is with --id or {ID_VARIABLE}"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_name_picks_a_replica_only_if_it_fits_just_one() {
        let peers = ["db-1.peers:1", "db-10.peers:1", "twin.east:1", "twin.west:1", "10.0.0.1:1"];
        let tables =
            (0..).zip(peers).map(|(id, at)| format!("[[replica]]\nid={id}\npeer='{at}'\n"));
        let config = format!("allow_insecure = true\n{}", tables.collect::<String>());
        let config = Config::parse(&config).unwrap();
        let id = |name| id_of_host(&config, name).map_err(|error| error.0);
        for (name, expected) in
            [("db-1", 0), ("DB-10", 1), ("db-1.peers.ns.svc", 0), ("twin.west", 3)]
        {
            assert_eq!(id(name), Ok(expected));
        }
        assert!(id("twin").unwrap_err().starts_with("more than one"));
        for stranger in ["db", "db-1.other", "10", ""] {
            assert!(id(stranger).unwrap_err().starts_with("no replica's"), "{stranger}");
        }
    }
}
