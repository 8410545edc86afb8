//! The flags that name a running cluster and say how to get in.

use std::path::PathBuf;

use anyhow::Context;

use super::replica_args::CONFIG_VARIABLE;
use crate::config::Config;
use crate::tools::client::{self, ConnectArgs, Options};
use crate::tools::terminal::UsageError;

#[derive(clap::Args)]
#[group(id = "cluster", multiple = false, args = ["config", "nodes"])]
pub struct TargetArgs {
    /// Take the addresses and credentials from the cluster's config [default: $LARSM_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Client addresses of replicas
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = address)]
    nodes: Vec<String>,
    #[command(flatten)]
    connect: ConnectArgs,
}

#[derive(Clone)]
pub struct Node {
    /// Known only from a config.
    pub id: Option<u32>,
    pub address: String,
}

impl TargetArgs {
    pub fn resolve(self) -> anyhow::Result<(Vec<Node>, Options)> {
        let mut options = self.connect.options();
        // Not through clap, to which the variable would conflict with --nodes.
        let from_environment = std::env::var_os(CONFIG_VARIABLE).filter(|it| !it.is_empty());
        let config = self.config.or(from_environment.map(PathBuf::from));
        let Some(config) = config.filter(|_| self.nodes.is_empty()) else {
            if self.nodes.is_empty() {
                let fix = format!("name the cluster with --config, --nodes or {CONFIG_VARIABLE}");
                return Err(UsageError(fix).into());
            }
            let nodes = self.nodes.into_iter().map(|address| Node { id: None, address });
            return Ok((nodes.collect(), options));
        };
        let config = Config::load(config)?;
        let nodes: Vec<_> = (config.replicas.iter())
            .filter_map(|it| Some(Node { id: Some(it.id), address: it.address_for_clients()? }))
            .collect();
        if nodes.is_empty() {
            return Err(UsageError("no replica in the config has a `client` address".into()).into());
        }
        options.password = options.password.or(config.password);
        if let Some(tls) = config.tls.filter(|tls| tls.clients && options.tls.is_none()) {
            let trusted = client::tls_config(&tls.ca_file);
            let cannot = || format!("cannot use `ca_file` {}", tls.ca_file.display());
            options.tls = Some(trusted.with_context(cannot)?);
        }
        Ok((nodes, options))
    }
}

pub fn address(text: &str) -> Result<String, String> {
    crate::config::canonical_address(text.trim()).map_err(|complaint| format!("it {complaint}"))
}
