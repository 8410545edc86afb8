//! The flags that name a running cluster and say how to get in.

use std::path::PathBuf;

use anyhow::Context;

use crate::config::Config;
use crate::tools::client::{self, ConnectArgs, Options};
use crate::tools::terminal::UsageError;

#[derive(clap::Args)]
#[group(id = "cluster", required = true, multiple = false, args = ["config", "nodes"])]
pub struct TargetArgs {
    /// Take the addresses and credentials from the cluster's config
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
        let Some(config) = self.config.map(Config::load).transpose()? else {
            let nodes = self.nodes.into_iter().map(|address| Node { id: None, address });
            return Ok((nodes.collect(), options));
        };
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
