//! What the replicas say of themselves. These fields are the output of `--json`.

use std::thread;

use serde::Serialize;

use crate::base::printable;
use crate::cli::target::{Node, address};
use crate::lattice::MAX_REPLICAS;
use crate::tools::client::{Client, Error, Info, Options, Reply};

#[derive(Serialize)]
pub struct Survey {
    pub majority_serves: bool,
    pub all_serve: bool,
    pub replicas: Vec<Replica>,
}

#[derive(Serialize)]
pub struct Replica {
    pub id: Option<u32>,
    pub address: String,
    /// `serving` only if it has just answered a read of every shard.
    pub state: String,
    /// False only if those that serve say so.
    pub is_member: bool,
    pub problem: Option<String>,
    #[serde(flatten)]
    pub details: Option<Details>,
}

#[derive(Serialize)]
pub struct Details {
    pub cluster: String,
    pub version: String,
    pub era: u32,
    pub members: Vec<u32>,
    #[serde(skip)]
    addresses: Vec<Node>,
    pub hears: Vec<u32>,
    pub read_only: bool,
    pub uptime_seconds: u64,
    pub clients: u64,
    pub data_bytes: u64,
    pub shards: Vec<Shard>,
}

#[derive(Serialize)]
pub struct Shard {
    pub state: String,
    pub sequence: u64,
    pub keys: u64,
    pub tombstones: u64,
}

impl Survey {
    pub fn take(nodes: &[Node], options: &Options) -> Self {
        let mut replicas = ask_all(nodes, options);
        let serving = replicas.iter().filter(|it| it.serves());
        let latest = serving.filter_map(|it| it.details.as_ref()).max_by_key(|it| it.era);
        let members = latest.map(|it| it.members.clone());
        // A config can be out of date, but a list of nodes means just those.
        let is_unlisted =
            |it: &&Node| nodes.iter().all(|node| node.id.is_some() && node.id != it.id);
        let unlisted = latest.iter().flat_map(|it| &it.addresses).filter(is_unlisted);
        replicas.extend(ask_all(&Vec::from_iter(unlisted.cloned()), options));
        for replica in &mut replicas {
            replica.is_member =
                replica.id.zip(members.as_ref()).is_none_or(|(id, all)| all.contains(&id));
        }
        let hears_all = |it: &Replica| it.details.as_ref().is_some_and(|it| it.hears == it.members);
        Self {
            majority_serves: replicas.iter().any(Replica::serves),
            all_serve: replicas.iter().all(|it| !it.is_member || it.serves() && hears_all(it)),
            replicas,
        }
    }
}

fn ask_all(nodes: &[Node], options: &Options) -> Vec<Replica> {
    thread::scope(|scope| {
        let asking: Vec<_> =
            nodes.iter().map(|node| scope.spawn(|| Replica::ask(node, options))).collect();
        asking.into_iter().filter_map(|thread| thread.join().ok()).collect()
    })
}

impl Replica {
    pub fn serves(&self) -> bool {
        self.state == "serving"
    }

    fn ask(node: &Node, options: &Options) -> Self {
        let mut replica = Self {
            id: node.id,
            address: node.address.clone(),
            state: "unreachable".to_owned(),
            is_member: true,
            problem: None,
            details: None,
        };
        replica.problem = replica.fill(options).err().map(|error| match error {
            Error::Connect { cause, .. } => cause.to_string(),
            Error::Refused(reply) if reply.starts_with("NOAUTH") => {
                "it needs a password; give --config, --password-file or $LARSM_PASSWORD".to_owned()
            }
            Error::Refused(reply) => printable(reply.as_bytes()),
            Error::Protocol(_) if options.tls.is_none() => {
                format!("{error}; if the port uses TLS, give --config or --tls-ca")
            }
            error => error.to_string(),
        });
        replica
    }

    fn fill(&mut self, options: &Options) -> Result<(), Error> {
        let mut client = Client::connect(&self.address, options)?;
        let info = client.info()?;
        let not_larsm = || Error::Refused("it is not a larsm replica".to_owned());
        let id = info.number("larsm_replica_id").ok_or_else(not_larsm)?;
        if *self.id.get_or_insert(id) != id {
            return Err(Error::Refused(format!("replica {id} answers at this address")));
        }
        self.details = Some(Details::parse(&info).ok_or_else(not_larsm)?);
        self.state = text(&info, "larsm_state").ok_or_else(not_larsm)?;
        if self.serves() {
            self.state = "no_majority".to_owned();
            if info.get("larsm_ready") == Some("1") {
                // INFO says whom it has heard lately. A read proves that they answer now.
                client.call(&["DBSIZE"]).and_then(Reply::into_result)?;
                self.state = "serving".to_owned();
            }
        }
        Ok(())
    }
}

fn text(info: &Info, name: &str) -> Option<String> {
    info.get(name).map(|value| printable(value.as_bytes()))
}

impl Details {
    fn parse(info: &Info) -> Option<Self> {
        let ids = |name| Some(info.get(name)?.split(',').flat_map(str::parse).collect());
        let shards = (0..info.number::<u16>("larsm_shards")?)
            .map(|shard| Shard::parse(info.get(&format!("larsm_shard{shard}"))?));
        let node = |entry: &str| {
            let (id, place) = entry.split_once('=')?;
            Some(Node { id: Some(id.parse().ok()?), address: address(place).ok()? })
        };
        let addresses = info.get("larsm_addresses").unwrap_or_default().split(',');
        Some(Self {
            era: info.number("larsm_era").unwrap_or_default(),
            addresses: addresses.filter_map(node).take(MAX_REPLICAS).collect(),
            cluster: text(info, "larsm_cluster_name")?,
            version: text(info, "larsm_version")?,
            members: ids("larsm_members")?,
            hears: ids("larsm_reachable")?,
            read_only: info.get("larsm_read_only")? == "1",
            uptime_seconds: info.number("uptime_in_seconds")?,
            clients: info.number("connected_clients")?,
            data_bytes: info.number("used_memory")?,
            shards: shards.collect::<Option<_>>()?,
        })
    }
}

impl Shard {
    fn parse(line: &str) -> Option<Self> {
        let fields = Info::parse(&line.replace('=', ":").replace(',', "\n"));
        Some(Self {
            state: text(&fields, "state")?,
            sequence: fields.number("seq")?,
            keys: fields.number("keys")?,
            tombstones: fields.number("tombstones")?,
        })
    }
}
