//! The flags of the subcommands that start a throwaway cluster on this host.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::RangedI64ValueParser;
use clap::value_parser;

use super::harness::{ClusterSpec, Durability};
use crate::config::MAX_SHARDS;

#[derive(clap::Args)]
pub struct LocalClusterArgs {
    /// Replicas to start
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=9))]
    pub replicas: u32,

    /// Where the replicas keep their state
    #[arg(long, default_value = "fsync", value_parser = ["fsync", "memory"])]
    pub durability: String,

    /// How the replicas reach their sockets and logs
    #[arg(long, default_value = "auto", value_parser = ["auto", "io_uring", "epoll"])]
    io: String,

    /// Put the replicas' temporary files on this directory's disk [default: $TMPDIR or /tmp]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl LocalClusterArgs {
    pub fn durability(&self) -> Durability {
        if self.durability == "memory" { Durability::Memory } else { Durability::Fsync }
    }

    pub fn spec(&self) -> Result<ClusterSpec> {
        let binary = std::env::current_exe().context("cannot find the larsm executable")?;
        Ok(ClusterSpec {
            durability: self.durability(),
            extra_config: format!("io = \"{}\"", self.io),
            parent_dir: self.dir.clone().unwrap_or_else(std::env::temp_dir),
            ..ClusterSpec::new(binary, self.replicas)
        })
    }
}

pub fn shard_count() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(1..=i64::from(MAX_SHARDS))
}
