//! Setting up a link: who is there, is it of this cluster, and does it know the secret?
//!
//! 1. Each side sends a plain preamble, so that the link can move to the thread that it is for.
//! 2. TLS starts, if it is configured.
//! 3. Each side sends a greeting with a fresh challenge, and checks the other's.
//! 4. With a secret, the dialler and then the acceptor proves it over both greetings.

use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

use super::preamble::{Preamble, same};
use super::reactor::Socket;
use super::stream::Stream;
use crate::config::tls::{Tls, server_name};
use crate::config::{Config, Durability, secrets};
use crate::lattice::{Era, ShardId};
use crate::membership::ReplicaId;
use crate::replica::Lineage;

pub const DEADLINE: Duration = Duration::from_secs(3);
const MAX_GREETING: usize = 4096;

#[derive(Serialize, Deserialize)]
pub struct Greeting {
    cluster_name: String,
    fsync: bool,
    has_secret: bool,
    challenge: [u8; 32],
    /// Absent from an operator.
    pub id: Option<ReplicaId>,
    /// Absent on a link to a steward.
    pub instance: Option<Instance>,
}

/// The agreement instance that a link between shards is for, and the sender's part in it.
#[derive(Serialize, Deserialize)]
pub struct Instance {
    pub lineage: Option<Lineage>,
    pub era: Era,
    pub members: Vec<u32>,
    pub shards: u16,
    pub shard: u16,
    pub is_guest: bool,
    pub is_running: bool,
    pub boot: u64,
    /// Where its clients reach it. A machine that replaced another knows that better than we do.
    pub advertise: Option<String>,
}

impl Greeting {
    pub fn new(config: &Config, id: Option<ReplicaId>, instance: Option<Instance>) -> Self {
        Self {
            cluster_name: config.cluster_name.clone(),
            fsync: config.durability == Durability::Fsync,
            has_secret: config.cluster_secret.is_some(),
            challenge: secrets::challenge(),
            id,
            instance,
        }
    }

    fn require_same(&self, theirs: &Self) -> anyhow::Result<()> {
        same("cluster_name", &self.cluster_name, &theirs.cluster_name)?;
        let durability = |it: &Self| if it.fsync { "fsync" } else { "memory" };
        same("durability", durability(self), durability(theirs))?;
        same("having a cluster_secret", self.has_secret, theirs.has_secret)?;
        match self.id.filter(|_| theirs.id == self.id) {
            Some(id) => bail!("it also runs as replica {id}"),
            None => Ok(()),
        }
    }
}

/// A connection up to its greetings.
pub struct Opening {
    stream: Stream,
    pub we_dialled: bool,
    /// A caller's, with TLS. That of a replica which we called has been checked against its address.
    pub certificate: Option<CertificateDer<'static>>,
}

impl Opening {
    pub async fn call(
        (config, tls): (&Config, Option<&Tls>),
        socket: TcpStream,
        address: &str,
        shard: ShardId,
    ) -> anyhow::Result<Self> {
        let (mut socket, ours) = (Socket::adopt(socket)?, Preamble::ours(config, shard));
        ours.send(&mut socket).await?;
        ours.require_same(Preamble::receive(&mut socket).await?)?;
        let stream = match tls.and_then(Tls::peer_connector) {
            Some(tls) => Stream::tls(tls.connect(server_name(address)?, socket).await?),
            None => Stream::Plain(socket),
        };
        Ok(Self { stream, we_dialled: true, certificate: None })
    }

    pub async fn answer(
        (config, tls): (&Config, Option<&Tls>),
        mut socket: Socket,
        theirs: Preamble,
    ) -> anyhow::Result<Self> {
        let ours = Preamble::ours(config, theirs.shard);
        ours.send(&mut socket).await?;
        ours.require_same(theirs)?;
        let Some(tls) = tls.and_then(Tls::peer_acceptor) else {
            return Ok(Self {
                stream: Stream::Plain(socket),
                we_dialled: false,
                certificate: None,
            });
        };
        let stream = tls.accept(socket).await?;
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        let certificate = Some(chain.first().context("it has no certificate")?.clone());
        Ok(Self { stream: Stream::tls(stream), we_dialled: false, certificate })
    }

    /// `judge` sees the other's greeting before that is proven, and so must only compare.
    pub async fn greet<T>(
        self,
        config: &Config,
        ours: &Greeting,
        judge: impl FnOnce(Greeting) -> anyhow::Result<T>,
    ) -> anyhow::Result<(Stream, T)> {
        let Self { mut stream, we_dialled, .. } = self;
        let sent = serde_json::to_vec(ours)?;
        stream.write_all(&[&(sent.len() as u32).to_le_bytes(), &*sent].concat()).await?;
        let mut length = [0; 4];
        stream.read_exact(&mut length).await?;
        ensure!(u32::from_le_bytes(length) as usize <= MAX_GREETING, "its greeting is too long");
        let mut received = vec![0; u32::from_le_bytes(length) as usize];
        stream.read_exact(&mut received).await?;
        let Ok(theirs) = serde_json::from_slice::<Greeting>(&received) else {
            bail!("its greeting is malformed")
        };
        ours.require_same(&theirs)?;
        let verdict = judge(theirs)?;
        if let Some(secret) = &config.cluster_secret {
            let our_proof =
                secrets::prove(secret, &[&[we_dialled.into()], &*sent, &received].concat());
            let mut proof = [0; 32];
            if we_dialled {
                stream.write_all(&our_proof).await?;
            }
            stream.read_exact(&mut proof).await?;
            let proven = secrets::verify(
                secret,
                &[&[(!we_dialled).into()], &*received, &sent].concat(),
                &proof,
            );
            if !we_dialled {
                // A caller who fails gets nothing that it could test guesses against.
                stream.write_all(&if proven { our_proof } else { [0; 32] }).await?;
            }
            ensure!(proven, "its cluster_secret is not ours");
        }
        Ok((stream, verdict))
    }
}

pub fn caller_of(socket: &TcpStream) -> String {
    socket.peer_addr().map_or_else(|_| "?".to_owned(), |it| it.ip().to_string())
}
