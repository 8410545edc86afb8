//! What the replicas say of themselves. These fields are the output of `--json`.

use std::thread;

use serde::Serialize;

use crate::base::printable;
use crate::cli::target::Node;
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
    pub problem: Option<String>,
    #[serde(flatten)]
    pub details: Option<Details>,
}

#[derive(Serialize)]
pub struct Details {
    pub cluster: String,
    pub version: String,
    pub members: Vec<u32>,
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
        let replicas: Vec<_> = thread::scope(|scope| {
            let asking: Vec<_> =
                nodes.iter().map(|node| scope.spawn(|| Replica::ask(node, options))).collect();
            asking.into_iter().filter_map(|thread| thread.join().ok()).collect()
        });
        let hears_all = |it: &Replica| it.details.as_ref().is_some_and(|it| it.hears == it.members);
        Self {
            majority_serves: replicas.iter().any(Replica::serves),
            all_serve: replicas.iter().all(|replica| replica.serves() && hears_all(replica)),
            replicas,
        }
    }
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
        Some(Self {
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
