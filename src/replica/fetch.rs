//! Fetching the payloads that a parked ballot names, from its sender.
//!
//! A slow link must not carry anything twice. So nothing is fetched that is on its way from its
//! origin, and nothing is asked for again while the answer is coming in.

use super::machine::StateMachine;
use super::message::Message;
use super::{Replica, TICK_MS};
use crate::base::rope::Rope;
use crate::lattice::{
    CommandId, CommandSet, Operand, Origin, ReplicaIndex, ReplicaSet, SetView, Word,
};

/// How long a payload is expected from its origin before it is fetched.
const GRACE_MS: u64 = 2 * TICK_MS;
/// The longest gap between the pieces of large frames that are still coming.
const BULK_GAP_MS: u64 = 100;
/// How long an unanswered fetch keeps us from asking another peer, and from asking the same again.
const ASK_ANOTHER_MS: u64 = 4 * TICK_MS;
const ASK_AGAIN_MS: u64 = 300;

#[derive(Clone, Copy)]
struct Asked {
    /// The first payload that was missing then.
    first: CommandId,
    sent_ms: u64,
    /// When the last payload of its answer came.
    answered_ms: Option<u64>,
}

#[derive(Default)]
pub struct Fetches {
    /// Ours to the peer.
    is_due: bool,
    asked: Option<Asked>,
    /// The last one was answered and more is missing, so the next goes at once.
    chasing: bool,
    /// A payload that the peer no longer keeps.
    lacks: Option<CommandId>,
    /// The last of its own that it has sent us. It sends no earlier one unasked.
    pushed: Option<CommandId>,
    /// The peer's to us. What is sent is added to `have`.
    is_serving: bool,
    want: CommandSet,
    have: CommandSet,
}

impl Fetches {
    /// Nothing is missing any more. A fetch that never left must not delay the next one.
    fn satisfy(&mut self) {
        self.chasing = false;
        if std::mem::take(&mut self.is_due) {
            self.asked = None;
        }
    }

    pub fn requested<W: Word>(&mut self, want: SetView<'_, W>, have: SetView<'_, W>) {
        if !std::mem::replace(&mut self.is_serving, true) {
            self.have.clear();
        }
        want.copy_into(&mut self.want);
        self.have.union(have);
    }
}

impl<M: StateMachine, T> Replica<M, T> {
    pub(super) fn retry_parked(&mut self) {
        let now_ms = self.now.monotonic_ms;
        for from in self.settings.peers().iter() {
            if !self.peers[from.get()].parked.is_waiting() || !self.has_machine() {
                continue;
            }
            let mut parked = std::mem::take(&mut self.peers[from.get()].parked);
            while parked.oldest().is_some_and(|status| self.try_ballot(from, status)) {
                parked.pop(now_ms);
            }
            let ballot = parked.oldest().and_then(|status| status.ballot().ok());
            let missing = ballot.and_then(|ballot| self.payloads.first_missing(ballot.accepted));
            let same = parked.missing.filter(|&(before, _)| Some(before) == missing);
            parked.missing = same.or(missing.map(|id| (id, now_ms)));
            let missing = parked.missing;
            self.peers[from.get()].parked = parked;
            match missing {
                Some((id, since_ms)) => self.consider_fetching(from, id, since_ms),
                None => self.peers[from.get()].fetches.satisfy(),
            }
        }
        self.consider_downloading();
    }

    /// Whether large payloads are coming in from this origin.
    fn is_streaming(&self, origin: Origin) -> bool {
        self.is_current(origin)
            && (self.peers[origin.replica().get()].bulk_ms)
                .is_some_and(|bulk_ms| self.now.monotonic_ms < bulk_ms + BULK_GAP_MS)
    }

    fn is_current(&self, origin: Origin) -> bool {
        self.reachable().contains(origin.replica())
            && self.incarnations.get(origin.replica().get()) == Some(&origin.incarnation())
    }

    fn is_on_its_way(&self, id: CommandId) -> bool {
        self.is_streaming(id.origin)
            && self.peers[id.origin.replica().get()].fetches.pushed.is_none_or(|last| last < id)
    }

    /// When a fetch to this peer that has no answer yet last showed life, or could have.
    fn fetch_is_alive_until(&self, to: ReplicaIndex) -> Option<u64> {
        let peer = &self.peers[to.get()];
        let asked = peer.fetches.asked?;
        let answered_ms = asked.answered_ms.unwrap_or(asked.sent_ms + 2 * peer.round_trip_ms);
        Some(answered_ms.max(peer.bulk_ms.map_or(0, |bulk_ms| bulk_ms + BULK_GAP_MS)))
    }

    fn consider_fetching(&mut self, from: ReplicaIndex, missing: CommandId, since_ms: u64) {
        let (now_ms, peer) = (self.now.monotonic_ms, &self.peers[from.get()]);
        let is_expected = self.is_current(missing.origin) && now_ms < since_ms + GRACE_MS;
        let is_asked =
            |peer, ms| self.fetch_is_alive_until(peer).is_some_and(|until| now_ms < until + ms);
        if !peer.linked
            || self.download.is_some()
            || self.log.is_backed_up(&self.settings)
            || peer.fetches.lacks == Some(missing)
            || is_expected && !peer.fetches.chasing
            || missing.origin.replica() != from && self.is_on_its_way(missing)
            || is_asked(from, ASK_AGAIN_MS)
            || self.settings.peers().iter().any(|peer| is_asked(peer, ASK_ANOTHER_MS))
        {
            return;
        }
        let fetches = &mut self.peers[from.get()].fetches;
        fetches.is_due = true;
        fetches.asked = Some(Asked { first: missing, sent_ms: now_ms, answered_ms: None });
    }

    /// A copy of the whole state is the last resort: every peer that is ahead must have said that
    /// it no longer keeps the very payload that we still lack.
    fn consider_downloading(&mut self) {
        let waiting = |it: &ReplicaIndex| self.peers[it.get()].parked.is_waiting();
        if !self.has_machine() || !self.settings.peers().iter().any(|it| waiting(&it)) {
            return;
        }
        let ahead: ReplicaSet = self.reachable().iter().filter(waiting).collect();
        let lacks = |peer: ReplicaIndex| {
            let peer = &self.peers[peer.get()];
            peer.parked.missing.is_some_and(|(id, _)| peer.fetches.lacks == Some(id))
        };
        if ahead.iter().all(lacks) {
            self.start_download(ahead);
        }
    }

    /// Notes a payload that has come from a peer, whether we asked for it or not.
    pub(super) fn note_payload(&mut self, from: ReplicaIndex, id: CommandId) {
        let (now_ms, peer) = (self.now.monotonic_ms, &mut self.peers[from.get()]);
        if id.origin.replica() == from {
            peer.fetches.pushed = peer.fetches.pushed.max(Some(id));
        }
        if let Some(asked) = &mut peer.fetches.asked
            && peer.parked.names(id)
            && asked.answered_ms.replace(now_ms).is_none()
        {
            peer.round_trip_ms = (now_ms - asked.sent_ms).min(ASK_AGAIN_MS);
        }
    }

    pub(super) fn on_fetched(&mut self, from: ReplicaIndex, gone: bool) {
        let peer = &mut self.peers[from.get()];
        // If it had the first, that has arrived, and the next fetch finds what is gone.
        let asked = peer.fetches.asked.take().filter(|_| gone);
        peer.fetches.lacks = asked.map(|asked| asked.first);
        peer.fetches.chasing = peer.parked.is_waiting();
    }

    /// Bounds the payloads that wait to be learned, and says whether one more may be kept.
    pub(super) fn make_room_for_payload(&mut self) -> bool {
        let in_flight = self.settings.replicas
            * 2
            * (2 * self.settings.unlearned_bytes + self.payloads.largest());
        let most = 2 * self.settings.history_bytes + in_flight + self.download_allowance;
        if self.payloads.unlearned_bytes() <= most {
            return true;
        } else if self.download.is_some() || !self.has_machine() {
            return false;
        }
        let (gla, peers) = (&self.gla, &self.peers);
        let is_ours = |id| gla.accepted().has(id) || gla.buffered().has(id);
        let is_awaited = |id| is_ours(id) || peers.iter().any(|it| it.parked.names(id));
        self.payloads.shed(&self.learner.applied, is_awaited);
        // Only a replica that cannot hold what it has missed gets this far.
        if self.payloads.unlearned_bytes() > most {
            self.payloads.shed(&self.learner.applied, is_ours);
            let ahead = self.reachable().iter().filter(|it| peers[it.get()].parked.is_waiting());
            self.start_download(ahead.collect());
        }
        true
    }

    pub(super) fn transmit_fetches(&mut self, to: ReplicaIndex, out: &mut Rope) {
        if std::mem::take(&mut self.peers[to.get()].fetches.is_due) {
            self.transmit_own_fetch(to, out);
        }
        let fetches = &mut self.peers[to.get()].fetches;
        if !fetches.is_serving {
            return;
        }
        let (want, mut have) = (std::mem::take(&mut fetches.want), fetches.have.clone());
        let before = std::mem::take(&mut fetches.have);
        let (limit, mut ending) = (out.len() + self.settings.transmit_bytes, Some(false));
        for id in want.view().difference(before.view()) {
            if out.len() >= limit {
                ending = None;
                break;
            } else if !self.transmit_payload(id, out) {
                ending = Some(true);
                break;
            } else if !have.insert(id) {
                break;
            }
        }
        ending.into_iter().for_each(|gone| self.transmit(Message::Fetched { gone }, out));
        let fetches = &mut self.peers[to.get()].fetches;
        (fetches.want, fetches.have, fetches.is_serving) = (want, have, ending.is_none());
    }

    fn transmit_own_fetch(&mut self, to: ReplicaIndex, out: &mut Rope) {
        let peer = &self.peers[to.get()];
        let Some(ballot) = peer.parked.oldest().and_then(|status| status.ballot().ok()) else {
            return;
        };
        let first = peer.fetches.asked.map(|asked| asked.first.origin);
        let is_wanted = |origin: Origin| {
            Some(origin) == first || origin.replica() == to || !self.is_streaming(origin)
        };
        let (want, have) = (ballot.accepted.of_origins(is_wanted), self.payloads.held());
        self.transmit(Message::Fetch { want: want.view().words(), have: have.view().words() }, out);
        self.counters.fetches += 1;
    }
}
