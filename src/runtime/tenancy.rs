//! What a replica is when it starts: what its data directory records, or else what its config says.

use anyhow::Context;

use crate::config::{Config, Durability, secrets};
use crate::membership::{Life, Member, Record, ReplicaId, Role, Roster, Shape};
use crate::storage::{DataDir, Identity};

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "replica {0} has been removed from the cluster, which no longer needs its data; to add it \
     again, start it on an empty directory"
)]
pub struct Removed(pub ReplicaId);

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "replica {0} serves a cluster that has this replica as a member, but this one started empty \
     with a config that lacks {0}, and has founded another; bring the config up to date, and start \
     it on an empty directory with --join"
)]
pub struct Rivalry(pub ReplicaId);

pub struct Tenancy {
    pub data_dir: Option<DataDir>,
    pub record: Record,
}

impl Tenancy {
    /// One that `joins` and has no data founds no cluster, whoever else its config lists.
    pub fn open(config: &Config, id: u32, joins: bool) -> anyhow::Result<Self> {
        let data_dir = match config.durability {
            Durability::Memory => None,
            Durability::Fsync => {
                let missing = "durability \"fsync\" needs a data directory";
                let path = config.data_dir.as_deref().context(missing)?;
                Some(DataDir::open(path, identity(config, id))?)
            }
        };
        let (configured, id) = (shape_of(config), ReplicaId(id));
        let record = data_dir.as_ref().and_then(DataDir::record).cloned().unwrap_or_else(|| {
            let used = data_dir.as_ref().filter(|it| it.is_complete());
            let shape = used.map_or(configured.clone(), |it| it.identity().shape(&configured));
            let role = if joins && used.is_none() { Role::Guest } else { Role::Founder };
            Record::new(id, Life(entropy()), Roster::first(shape), role)
        });
        let recorded = &record.roster.shape;
        if record.role == Role::Removed {
            return Err(Removed(id).into());
        } else if !recorded.matches(&configured) && !record.is_guest() {
            tracing::warn!(
                "the config has {configured}, but the data directory records {recorded}, and that \
                 counts; bring the config up to date, or apply it with `larsm reconfigure`"
            );
        }
        Ok(Self { data_dir, record })
    }
}

pub fn shape_of(config: &Config) -> Shape {
    let members =
        config.replicas.iter().map(|it| Member { id: ReplicaId(it.id), peer: it.peer.clone() });
    Shape { shards: config.shards, members: members.collect() }
}

pub fn identity(config: &Config, id: u32) -> Identity {
    let members = config.replicas.iter().map(|it| it.id).collect();
    Identity::new(config.cluster_name.clone(), members, id, config.shards)
}

pub fn entropy() -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = secrets::challenge();
    u64::from_le_bytes([a, b, c, d, e, f, g, h])
}
