//! The settings that a running replica can take anew: its password, its certificates, and where
//! its peers are. Connections that are already open are never judged again.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::ensure;

use crate::base::lock;
use crate::config::tls::Tls;
use crate::config::{Config, Secret};
use crate::lattice::ReplicaIndex;

#[derive(Clone)]
pub struct Access {
    pub password: Option<Secret>,
    pub tls: Option<Tls>,
    /// By replica index.
    pub peers: Vec<String>,
    version: u64,
}

pub struct CurrentAccess {
    me: ReplicaIndex,
    latest: Mutex<Arc<Access>>,
    /// That of `latest`, so that a connection can check its copy without the lock.
    version: AtomicU64,
    peer_may_have_moved: AtomicBool,
}

impl CurrentAccess {
    pub fn new(config: &Config, me: ReplicaIndex) -> anyhow::Result<Self> {
        let peers: Vec<_> = config.replicas.iter().map(|it| it.peer.clone()).collect();
        let tls = load_tls(config, &peers[me.get()])?;
        let access = Access { password: config.password.clone(), tls, peers, version: 0 };
        Ok(Self {
            me,
            latest: Mutex::new(Arc::new(access)),
            version: AtomicU64::new(0),
            peer_may_have_moved: AtomicBool::new(false),
        })
    }

    pub fn get(&self) -> Arc<Access> {
        Arc::clone(&lock(&self.latest))
    }

    #[inline]
    pub fn refresh(&self, copy: &mut Arc<Access>) {
        if copy.version != self.version.load(Ordering::Acquire) {
            *copy = self.get();
        }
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
        let tls = load_tls(new, &running.replicas[self.me.get()].peer)?;
        self.update(|access| (access.password, access.tls) = (new.password.clone(), tls));
        self.move_peers(running, new);
        if !differs_only_in_access(running, new, self.me) {
            tracing::warn!("the config has other changes too, which take a restart");
        }
        Ok(())
    }

    pub fn move_peers(&self, running: &Config, new: &Config) {
        let known = self.get();
        for (index, replica) in running.replicas.iter().enumerate() {
            if let Some(moved) = new.replicas.iter().find(|it| it.id == replica.id)
                && index != self.me.get()
                && moved.peer != known.peers[index]
            {
                self.update(|access| access.peers[index].clone_from(&moved.peer));
                tracing::info!(peer = replica.id, "a peer has moved to {}", moved.peer);
            }
        }
    }

    /// A caller's certificate was for another host than the replica that it claimed to be.
    pub fn suspect_move(&self) {
        self.peer_may_have_moved.store(true, Ordering::Relaxed);
    }

    pub fn take_suspicion(&self) -> bool {
        self.peer_may_have_moved.swap(false, Ordering::Relaxed)
    }

    fn update(&self, change: impl FnOnce(&mut Access)) {
        let mut latest = lock(&self.latest);
        let access = Arc::make_mut(&mut latest);
        change(access);
        access.version += 1;
        self.version.store(access.version, Ordering::Release);
    }
}

fn load_tls(config: &Config, own_address: &str) -> anyhow::Result<Option<Tls>> {
    let tls = config.tls.as_ref().map(Tls::load).transpose()?;
    tls.as_ref().map(|tls| tls.require_trusted_by_peers(own_address)).transpose()?;
    Ok(tls)
}

fn differs_only_in_access(running: &Config, new: &Config, me: ReplicaIndex) -> bool {
    // By their debug form, so that a setting added later cannot be forgotten here.
    let rest = |config: &Config| {
        let ids: Vec<_> = config.replicas.iter().map(|it| it.id).collect();
        let own = config.replicas.get(me.get());
        let shared = Config { password: None, tls: None, replicas: Vec::new(), ..config.clone() };
        let secret = config.cluster_secret.as_ref().map(|it| it.expose().to_vec());
        (format!("{shared:?} {own:?}"), ids, secret)
    };
    rest(running) == rest(new)
}
