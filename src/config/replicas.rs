//! The `[[replica]]` tables, and the mistakes that show only when they are compared.

use super::address::{host_of, is_loopback, is_wildcard, port_of};
use super::document::{Field, Table};
use super::schemas::{REPLICA, SCHEMAS};
use super::{ConfigError, MAX_REPLICAS, ReplicaConfig};

/// The last CPU that an affinity mask can name.
const LAST_CPU: usize = libc::CPU_SETSIZE as usize - 1;

/// Which ports may listen beyond loopback.
#[derive(Clone, Copy)]
pub struct Permitted {
    pub remote_clients: bool,
    pub remote_peers: bool,
}

pub fn read(top: &Table<'_>, permitted: Permitted) -> Result<Vec<ReplicaConfig>, ConfigError> {
    let tables = top.optional("replica", |f| f.list("[[replica]], in double brackets"))?;
    let mut replicas = Vec::new();
    let mut ids: Vec<(u32, Field<'_>)> = Vec::new();
    let mut listeners: Vec<Listener<'_>> = Vec::new();
    for field in tables.into_iter().flatten() {
        if replicas.len() == MAX_REPLICAS {
            return Err(field.error(format!("may appear at most {MAX_REPLICAS} times")));
        }
        let table = field.table("[[replica]]")?;
        table.allow_only(&REPLICA, &SCHEMAS)?;
        let id = table.required("id", "1")?;
        let replica = ReplicaConfig {
            id: id.integer(0..=u32::MAX)?,
            client: table.optional("client", Field::address)?,
            peer: table.required("peer", "\"10.0.0.1:7101\"")?.address()?,
            advertise: table.optional("advertise", dialable)?,
            metrics: table.optional("metrics", Field::address)?,
            cpus: table.optional("cpus", cpus)?.unwrap_or_default(),
        };
        if let Some((taken, first)) = ids.iter().find(|(taken, _)| *taken == replica.id) {
            return Err(id.error(format!(
                "{taken} is already used on line {}; give each replica its own id",
                first.line()
            )));
        }
        ids.push((replica.id, id));
        for field in ["client", "peer", "metrics"].into_iter().filter_map(|key| table.get(key)) {
            let listener =
                Listener { field, address: field.address()?, peer: replica.peer.clone() };
            listener.require_unused(&listeners)?;
            listeners.push(listener);
        }
        replicas.push(replica);
    }
    if replicas.is_empty() {
        return Err(ConfigError::new(
            "no replica is listed; add a [[replica]] table with id, client and peer for each",
        ));
    }
    for listener in &listeners {
        if listener.field.key() == "peer" && replicas.len() > 1 {
            dialable(listener.field)?;
        }
        listener.require_credentials(permitted)?;
    }
    replicas.sort_by_key(|replica| replica.id);
    Ok(replicas)
}

fn dialable(field: Field<'_>) -> Result<String, ConfigError> {
    let address = field.address()?;
    if is_wildcard(&address) {
        return Err(field.error(format!(
            "is where others connect, and they cannot connect to {address}; \
             write this server's own address or name"
        )));
    }
    Ok(address)
}

fn cpus(field: Field<'_>) -> Result<Vec<usize>, ConfigError> {
    let mut cpus = Vec::new();
    for item in field.list("cpus = [0, 1]")? {
        let cpu = item.integer(0..=LAST_CPU)?;
        if cpus.contains(&cpu) {
            return Err(item.error(format!("lists CPU {cpu} twice; name each CPU once")));
        }
        cpus.push(cpu);
    }
    Ok(cpus)
}

struct Listener<'a> {
    field: Field<'a>,
    address: String,
    /// Its replica's peer address, which tells what machine it is on.
    peer: String,
}

impl Listener<'_> {
    fn require_unused(&self, earlier: &[Self]) -> Result<(), ConfigError> {
        let Some(first) = earlier.iter().find(|other| self.clashes_with(other)) else {
            return Ok(());
        };
        Err(self.field.error(format!(
            "address {} is already used by `{}` on line {}; give each its own host or port",
            self.address,
            first.field.key(),
            first.field.line()
        )))
    }

    /// Every machine has its own loopback and wildcard addresses, so those may repeat across them.
    fn clashes_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.address, &other.address);
        let same_machine = host_of(&self.peer) == host_of(&other.peer)
            || (is_loopback(&self.peer) && is_loopback(&other.peer));
        if is_wildcard(ours) || is_wildcard(theirs) {
            same_machine && port_of(ours) == port_of(theirs)
        } else {
            ours == theirs && (same_machine || !is_loopback(ours))
        }
    }

    fn require_credentials(&self, permitted: Permitted) -> Result<(), ConfigError> {
        let credentials = match self.field.key() {
            _ if is_loopback(&self.address) => return Ok(()),
            "client" if !permitted.remote_clients => "`password` or `password_file`",
            "peer" if !permitted.remote_peers => "`cluster_secret`, `cluster_secret_file` or [tls]",
            _ => return Ok(()),
        };
        Err(self.field.error(format!(
            "address {} is beyond loopback, and anyone who reaches it could read and change the \
             data; set {credentials}, or accept that with `allow_insecure = true`",
            self.address
        )))
    }
}
