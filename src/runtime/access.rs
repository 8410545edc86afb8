//! The settings that a running replica can take anew: its password, its certificates, and where
//! its peers are. Connections that are already open are never judged again.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::ensure;

use super::latest::{Latest, Seen};
use crate::config::tls::Tls;
use crate::config::{Config, ReplicaConfig, Secret};
use crate::membership::ReplicaId;

#[derive(Clone)]
pub struct Access {
    pub password: Option<Secret>,
    pub tls: Option<Tls>,
    /// The other replicas that the config lists. They need not all be members.
    pub peers: BTreeMap<ReplicaId, String>,
}

pub struct CurrentAccess {
    own: ReplicaConfig,
    latest: Latest<Access>,
    peer_may_have_moved: AtomicBool,
}

fn peers_of(config: &Config, own: &ReplicaConfig) -> BTreeMap<ReplicaId, String> {
    let others = config.replicas.iter().filter(|it| it.id != own.id);
    others.map(|it| (ReplicaId(it.id), it.peer.clone())).collect()
}

impl CurrentAccess {
    pub fn new(config: &Config, own: &ReplicaConfig) -> anyhow::Result<Self> {
        let (tls, peers) = (load_tls(config, &own.peer)?, peers_of(config, own));
        let latest = Latest::new(Access { password: config.password.clone(), tls, peers });
        Ok(Self { own: own.clone(), latest, peer_may_have_moved: AtomicBool::new(false) })
    }

    pub fn get(&self) -> Seen<Access> {
        self.latest.get()
    }

    #[inline]
    pub fn refresh(&self, copy: &mut Seen<Access>) {
        self.latest.refresh(copy);
    }

    /// Takes everything from `new`, or nothing. `running` is the config that it started with.
    pub fn reload(&self, running: &Config, new: &Config) -> anyhow::Result<()> {
        // The ports stay where they are, and `new` was only checked against its own addresses.
        ensure!(
            new.password.is_some() || self.get().password.is_none(),
            "removing the password takes a restart"
        );
        let uses = |config: &Config| config.tls.as_ref().map(|tls| (tls.clients, tls.peers));
        ensure!(uses(running) == uses(new), "turning TLS on or off takes a restart");
        let tls = load_tls(new, &self.own.peer)?;
        self.latest.update(|access| (access.password, access.tls) = (new.password.clone(), tls));
        self.move_peers(new);
        if !differs_only_in_access(running, new, self.own.id) {
            tracing::warn!("the config has other changes too, which take a restart");
        }
        Ok(())
    }

    pub fn move_peers(&self, new: &Config) {
        let (known, peers) = (self.get(), peers_of(new, &self.own));
        for (id, address) in &peers {
            if known.peers.get(id).is_some_and(|before| before != address) {
                tracing::info!(peer = id.0, "a peer has moved to {address}");
            }
        }
        self.latest.update(|access| access.peers = peers);
    }

    /// If the id is ever a member again, it may be somewhere else.
    pub(super) fn forget(&self, removed: ReplicaId) {
        self.latest.update(|access| drop(access.peers.remove(&removed)));
    }

    /// A caller's certificate was for another host than the replica that it claimed to be.
    pub fn suspect_move(&self) {
        self.peer_may_have_moved.store(true, Ordering::Relaxed);
    }

    pub fn take_suspicion(&self) -> bool {
        self.peer_may_have_moved.swap(false, Ordering::Relaxed)
    }
}

fn load_tls(config: &Config, own_address: &str) -> anyhow::Result<Option<Tls>> {
    let tls = config.tls.as_ref().map(Tls::load).transpose()?;
    tls.as_ref().map(|tls| tls.require_trusted_by_peers(own_address)).transpose()?;
    Ok(tls)
}

/// The members and the shard count are left out: `reconfigure` changes those.
fn differs_only_in_access(running: &Config, new: &Config, id: u32) -> bool {
    // By their debug form, so that a setting added later cannot be forgotten here.
    let rest = |config: &Config| {
        let own = config.replicas.iter().find(|it| it.id == id);
        let (password, tls, replicas, shards) = Default::default();
        let shared = Config { password, tls, replicas, shards, ..config.clone() };
        let secret = config.cluster_secret.as_ref().map(|it| it.expose().to_vec());
        (format!("{shared:?} {own:?}"), secret)
    };
    rest(running) == rest(new)
}
