//! A shard's links: to the same shard on each member, and on any guests.

use std::io;
use std::time::{Duration, Instant};

use super::link::Link;
use crate::lattice::{MAX_REPLICAS, ReplicaIndex, ShardId};
use crate::membership::{Record, ReplicaId};
use crate::replica::{Replica, StateMachine};

const REDIAL: Duration = Duration::from_millis(100);

struct Peer {
    id: ReplicaId,
    index: ReplicaIndex,
    link: Option<Box<Link>>,
    /// Absent while a dial is under way, and for a guest, which calls us.
    next_dial: Option<Instant>,
}

pub struct Peering {
    shard: ShardId,
    own: ReplicaId,
    replicas: usize,
    peers: Vec<Peer>,
}

impl Peering {
    pub fn new(record: &Record, shard: ShardId) -> Self {
        let (seat, next_dial) = (record.seat(), Some(Instant::now()));
        let members = (0..).map(ReplicaIndex).zip(record.roster.shape.ids());
        let others = members.filter(|&(index, _)| index != seat.me);
        let peers = others.map(|(index, id)| Peer { id, index, link: None, next_dial }).collect();
        Self { shard, own: record.id, replicas: seat.replicas, peers }
    }

    pub fn hang_up(&mut self) {
        self.peers.clear();
    }

    /// Takes the outcome of a handshake, and returns the peer's index if it is newly linked.
    pub fn on_handshake(&mut self, id: ReplicaId, link: Option<Box<Link>>) -> Option<ReplicaIndex> {
        let at = self.peers.iter().position(|it| it.id == id).or_else(|| self.seat_guest(id))?;
        let peer = &mut self.peers[at];
        peer.next_dial = (peer.index.get() < self.replicas).then(|| Instant::now() + REDIAL);
        peer.link =
            Some(link.filter(|new| peer.link.as_ref().is_none_or(|old| old.gives_way_to(new)))?);
        Some(peer.index)
    }

    fn seat_guest(&mut self, id: ReplicaId) -> Option<usize> {
        let is_guest = |it: &Peer| it.index.get() >= self.replicas;
        let guests = self.peers.iter().filter(|it| is_guest(it)).count();
        if guests < MAX_REPLICAS {
            let index = ReplicaIndex((self.replicas + guests) as u8);
            self.peers.push(Peer { id, index, link: None, next_dial: None });
            return Some(self.peers.len() - 1);
        }
        let at = self.peers.iter().position(|it| is_guest(it) && it.link.is_none())?;
        self.peers[at].id = id;
        Some(at)
    }

    /// Drops any link on which `act` fails.
    #[inline]
    pub fn each_link<M: StateMachine, T>(
        &mut self,
        replica: &mut Replica<M, T>,
        now: Instant,
        mut act: impl FnMut(&mut Link, ReplicaIndex, &mut Replica<M, T>) -> io::Result<()>,
    ) {
        for peer in &mut self.peers {
            let Some(link) = &mut peer.link else { continue };
            let Err(error) = act(link, peer.index, replica) else { continue };
            let (shard, id) = (self.shard.0, peer.id.0);
            if error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!(shard, peer = id, %error, "dropped a link");
            } else {
                tracing::debug!(shard, peer = id, %error, "lost a link");
            }
            peer.link = None;
            // The lower replica dials first, so that the two seldom cross.
            let wait = if self.own < peer.id { REDIAL / 10 } else { REDIAL };
            peer.next_dial = peer.next_dial.map(|_| now + wait);
            replica.set_link(peer.index, false);
        }
    }

    /// Has the peers that are due dialled, and says when the next will be.
    #[inline]
    pub fn dial(&mut self, now: Instant, mut dial: impl FnMut(ReplicaId)) -> Option<Instant> {
        let unlinked = self.peers.iter_mut().filter(|peer| peer.link.is_none());
        let waits = unlinked.filter_map(|peer| {
            if peer.next_dial.take_if(|due| *due <= now).is_some() {
                dial(peer.id);
            }
            peer.next_dial
        });
        waits.min()
    }
}
