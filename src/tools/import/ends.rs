//! The two ends of an import, and what each says of itself.

use anyhow::{Context, Result, bail, ensure};

use super::outline::Clock;
use super::report::Report;
use super::server::{Bytes, ROOM, Server, command, fields, number};
use super::source::Source;
use crate::config::ByteSize;
use crate::tools::client::{Info, Options};

/// Why the cluster cannot hold a key.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unfit(pub String);

pub struct Ends {
    pub source: Server,
    pub cluster: Server,
    pub source_clock: Clock,
    pub cluster_clock: Clock,
    pub max_key_size: u64,
    max_value_size: u64,
    /// The most elements to read at once.
    pub page: u64,
    pub report: Report,
}

impl Ends {
    /// Also gives the source's name, version and address.
    pub fn connect(
        source: Source,
        cluster: Vec<String>,
        options: Options,
    ) -> Result<(Self, String)> {
        let Source { address, user, options: source_options, .. } = source;
        let mut source = Server::new("the source", vec![address.clone()], user, source_options);
        let mut cluster = Server::new("the cluster", cluster, None, options);
        let title = format!("{} at {address}", require_whole_source(&info(&mut source)?)?);
        let is_larsm = info(&mut cluster)?.get("larsm_version").is_some();
        ensure!(is_larsm, "the server to import into is not a larsm replica");

        let mut limit = |name: &str| -> Result<u64> {
            let [_, value] = fields(cluster.insist(&command!["CONFIG", "GET", name])?)?;
            number(value)
        };
        let (max_key_size, max_value_size) = (limit("max_key_size")?, limit("max_value_size")?);
        let room = ROOM.saturating_add(max_value_size as usize);
        (source.room, cluster.room) = (room, room);
        let cluster_clock = Clock::of(&mut cluster, None)?;
        let source_clock = Clock::of(&mut source, Some(cluster_clock.lead_ms()))?;
        let (page, report) = (1, Report::new());
        let ends = Self {
            source,
            cluster,
            source_clock,
            cluster_clock,
            max_key_size,
            max_value_size,
            page,
            report,
        };
        Ok((ends, title))
    }

    pub fn require_room(&self, bytes: u64) -> Result<(), Unfit> {
        require_within(bytes, "a value", "max_value_size", self.max_value_size)
    }

    pub fn require_room_for_each(&self, elements: &[Bytes]) -> Result<(), Unfit> {
        elements.iter().try_for_each(|it| self.require_room(it.len() as u64))
    }
}

pub fn require_within(bytes: u64, what: &str, setting: &str, limit: u64) -> Result<(), Unfit> {
    if bytes <= limit {
        return Ok(());
    }
    Err(Unfit(format!("it has {what} of {bytes} bytes, and `{setting}` is {}", ByteSize(limit))))
}

fn info_text(server: &mut Server) -> Result<String> {
    Ok(server.insist(&command!["INFO"])?.as_str().context("INFO did not give text")?.to_owned())
}

fn info(server: &mut Server) -> Result<Info> {
    info_text(server).map(|text| Info::parse(&text))
}

/// Refuses a server that may hold only part of its data, and otherwise gives its name and version.
fn require_whole_source(info: &Info) -> Result<String> {
    match info.get("redis_mode").or(info.get("server_mode")) {
        Some("cluster") => {
            bail!("the source is a node of a Redis Cluster, which cannot be imported")
        }
        Some("sentinel") => bail!("the source is a Sentinel; give the address of its master"),
        _ if info.get("master_link_status") == Some("down") => {
            bail!("the source is a replica that has lost its master; give the master's address")
        }
        _ => {}
    }
    let products =
        [("larsm", "larsm_version"), ("Valkey", "valkey_version"), ("Redis", "redis_version")];
    let named = products.iter().find_map(|(name, key)| Some(format!("{name} {}", info.get(key)?)));
    Ok(named.unwrap_or_else(|| "the server".to_owned()))
}

/// One line of INFO's keyspace section.
#[derive(Clone, Copy)]
pub struct Database {
    pub number: u32,
    pub keys: u64,
    pub has_expiring_fields: bool,
}

/// Those that hold keys.
pub fn databases(server: &mut Server) -> Result<Vec<Database>> {
    let database = |line: &str| {
        let (number, counts) = line.strip_prefix("db")?.split_once(':')?;
        let count = |name| counts.split(',').find_map(|it| it.strip_prefix(name)?.parse().ok());
        // Redis's name for it, and Valkey's.
        let expiring = count("subexpiry=").or(count("keys_with_volatile_items=")).unwrap_or(0);
        let (number, keys) = (number.parse().ok()?, count("keys=")?);
        Some(Database { number, keys, has_expiring_fields: expiring > 0 })
    };
    Ok(info_text(server)?.lines().filter_map(database).collect())
}
