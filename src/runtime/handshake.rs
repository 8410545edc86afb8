//! Setting up a link: who is there, do we agree on the cluster, and do they know its secret?
//!
//! 1. Each side sends a plain preamble, so that the link can move to its shard's executor.
//! 2. TLS starts, if it is configured.
//! 3. Each side sends a greeting with a fresh challenge, and checks the other's. With TLS, the
//!    caller's certificate must name the host of the replica that it claims to be.
//! 4. With a secret, the dialler and then the acceptor proves it over both greetings.

use std::net::TcpStream;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

use super::executor::Executor;
use super::link::Link;
use super::mail::{ExecutorMail, Local};
use super::preamble::{Permit, Preamble, same};
use super::reactor::{Socket, within};
use super::stream::Stream;
use super::{Service, Shared};
use crate::config::tls::{self, Tls, server_name};
use crate::config::{Durability, host_of, secrets};
use crate::lattice::{ReplicaIndex, ShardId};

const DEADLINE: Duration = Duration::from_secs(3);
const MAX_GREETING: usize = 4096;

#[derive(Serialize, Deserialize)]
struct Greeting {
    cluster_name: String,
    members: Vec<u32>,
    shards: u16,
    fsync: bool,
    has_secret: bool,
    id: u32,
    shard: u16,
    boot: u64,
    /// Where its clients reach it. A machine that replaced another knows that better than we do.
    advertise: Option<String>,
    challenge: [u8; 32],
}

impl Greeting {
    fn ours(shared: &Shared<impl Service>, shard: ShardId) -> Self {
        let (config, own) = (&shared.config, &shared.config.replicas[shared.me.get()]);
        Self {
            cluster_name: config.cluster_name.clone(),
            members: config.replicas.iter().map(|it| it.id).collect(),
            shards: config.shards,
            fsync: config.durability == Durability::Fsync,
            has_secret: config.cluster_secret.is_some(),
            id: own.id,
            shard: shard.0,
            boot: shared.boot,
            advertise: own.address_for_clients(),
            challenge: secrets::challenge(),
        }
    }

    fn require_same(&self, theirs: &Self) -> anyhow::Result<ReplicaIndex> {
        same("cluster_name", &self.cluster_name, &theirs.cluster_name)?;
        same("the membership", &self.members, &theirs.members)?;
        same("the shard count", self.shards, theirs.shards)?;
        let durability = |it: &Self| if it.fsync { "fsync" } else { "memory" };
        same("durability", durability(self), durability(theirs))?;
        same("having a cluster_secret", self.has_secret, theirs.has_secret)?;
        ensure!(
            theirs.shard == self.shard && self.shard < self.shards,
            "it asks for no shard of ours"
        );
        ensure!(theirs.id != self.id, "it also runs as replica {}", self.id);
        let index =
            self.members.iter().position(|&id| id == theirs.id).context("it is not a member")?;
        Ok(ReplicaIndex(index as u8))
    }
}

/// What is known of the other side before it greets.
enum Other {
    /// We called this replica. Any TLS has checked its certificate against its address.
    Dialled(ReplicaIndex),
    Caller,
    CertifiedCaller(CertificateDer<'static>),
}

impl Other {
    fn require_to_be(
        &self,
        peer: ReplicaIndex,
        shared: &Shared<impl Service>,
    ) -> anyhow::Result<()> {
        let id = shared.config.replicas[peer.get()].id;
        match self {
            Self::Dialled(meant) => ensure!(*meant == peer, "replica {id} answers at that address"),
            Self::Caller => {}
            Self::CertifiedCaller(certificate) => {
                let address = &shared.access.get().peers[peer.get()];
                if !tls::is_certificate_for(certificate, address) {
                    shared.access.suspect_move();
                    let host = host_of(address);
                    bail!("it claims to be replica {id}, but its certificate is not for {host}");
                }
            }
        }
        Ok(())
    }
}

async fn greet<S: Service>(
    shared: &Shared<S>,
    mut stream: Stream,
    shard: ShardId,
    other: Other,
) -> anyhow::Result<(ReplicaIndex, Box<Link>)> {
    let ours = Greeting::ours(shared, shard);
    let sent = serde_json::to_vec(&ours)?;
    stream.write_all(&[&(sent.len() as u32).to_le_bytes(), &*sent].concat()).await?;
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    ensure!(u32::from_le_bytes(length) as usize <= MAX_GREETING, "its greeting is too long");
    let mut received = vec![0; u32::from_le_bytes(length) as usize];
    stream.read_exact(&mut received).await?;
    let Ok(theirs) = serde_json::from_slice::<Greeting>(&received) else {
        bail!("its greeting is malformed")
    };
    let peer = ours.require_same(&theirs)?;
    other.require_to_be(peer, shared)?;
    let we_dialled = matches!(other, Other::Dialled(_));
    if let Some(secret) = &shared.config.cluster_secret {
        let our_proof = secrets::prove(secret, &[&[we_dialled.into()], &*sent, &received].concat());
        let mut proof = [0; 32];
        if we_dialled {
            stream.write_all(&our_proof).await?;
        }
        stream.read_exact(&mut proof).await?;
        let proven =
            secrets::verify(secret, &[&[(!we_dialled).into()], &*received, &sent].concat(), &proof);
        if !we_dialled {
            // A caller who fails gets nothing that it could test guesses against.
            stream.write_all(&if proven { our_proof } else { [0; 32] }).await?;
        }
        ensure!(proven, "its cluster_secret is not ours");
    }
    shared.stats.set_address(
        peer,
        theirs.advertise.map(|address| address.replace(|it: char| !it.is_ascii_graphic(), "?")),
    );
    let dialled_by_lower = we_dialled == (shared.me < peer);
    Ok((peer, Link::new(stream, theirs.boot, dialled_by_lower)))
}

pub async fn dial<S: Service>(executor: Rc<Executor<S>>, shard: ShardId, peer: ReplicaIndex) {
    let shared = &executor.shared;
    let access = shared.access.get();
    let address = &access.peers[peer.get()];
    let attempt = async {
        let socket = executor.dialers[peer.get()].dial(address).await?;
        within(DEADLINE, async {
            let (mut socket, ours) =
                (Socket::adopt(socket)?, Preamble::ours(&shared.config, shard));
            ours.send(&mut socket).await?;
            ours.require_same(Preamble::receive(&mut socket).await?)?;
            let stream = match access.tls.as_ref().and_then(Tls::peer_connector) {
                Some(tls) => Stream::tls(tls.connect(server_name(address)?, socket).await?),
                None => Stream::Plain(socket),
            };
            greet(shared, stream, shard, Other::Dialled(peer)).await
        })
        .await
    };
    let outcome =
        attempt.await.map_err(|error| executor.complaints.borrow_mut().log(address, &error));
    executor.shards[shard.get()]
        .send(outcome.map_or(Local::DialFailed(peer), |(peer, link)| Local::Link(peer, link)));
}

pub async fn accept<S: Service>(
    executor: Rc<Executor<S>>,
    socket: TcpStream,
    preamble: Option<Preamble>,
    permit: Permit,
) {
    let shared = &executor.shared;
    let caller = socket.peer_addr().map_or_else(|_| "?".to_owned(), |it| it.ip().to_string());
    let attempt = within(DEADLINE, async {
        let mut socket = Socket::adopt(socket)?;
        let theirs = match preamble {
            Some(preamble) => preamble,
            None => Preamble::receive(&mut socket).await?,
        };
        let owner = shared.executor_of(theirs.shard);
        if owner != executor.index {
            let socket = socket.release()?;
            shared.executors[owner].send(ExecutorMail::Peer {
                socket,
                preamble: Some(theirs),
                permit,
            });
            return Ok(());
        }
        let ours = Preamble::ours(&shared.config, theirs.shard);
        ours.send(&mut socket).await?;
        ours.require_same(theirs)?;
        let (stream, other) = match shared.access.get().tls.as_ref().and_then(Tls::peer_acceptor) {
            Some(tls) => {
                let stream = tls.accept(socket).await?;
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                let certificate = chain.first().context("it has no certificate")?.clone();
                (Stream::tls(stream), Other::CertifiedCaller(certificate))
            }
            None => (Stream::Plain(socket), Other::Caller),
        };
        let (peer, link) = greet(shared, stream, theirs.shard, other).await?;
        executor.shards[theirs.shard.get()].send(Local::Link(peer, link));
        Ok(())
    });
    if let Err(error) = attempt.await {
        executor.complaints.borrow_mut().log(&caller, &error);
    }
}
