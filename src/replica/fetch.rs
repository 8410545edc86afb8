//! Ballots that wait for payloads, and fetching those payloads from the ballot's sender.

use super::machine::StateMachine;
use super::message::{self, ArchivedMessage, ArchivedStatus, Message};
use super::{Replica, TICK_MS};
use crate::lattice::{CommandId, CommandSet, Operand, ReplicaIndex, SetView, Word};
use crate::rope::Rope;

/// How long a payload is expected from its origin before it is fetched.
const GRACE_MS: u64 = 2 * TICK_MS;
/// How long an unanswered fetch keeps us from asking another peer, and from asking the same again.
const ASK_ANOTHER_MS: u64 = 4 * TICK_MS;
const ASK_AGAIN_MS: u64 = 300;

/// Two frames from one peer. The oldest is a target that stands still until it is reached, and
/// the newest supersedes all those between.
#[derive(Default)]
pub struct Parked {
    oldest: Vec<u8>,
    newest: Vec<u8>,
    /// The first payload that the oldest lacks, and since when.
    missing: Option<(CommandId, u64)>,
}

impl Parked {
    pub fn push(&mut self, body: &[u8]) {
        let slot = if self.oldest.is_empty() { &mut self.oldest } else { &mut self.newest };
        slot.clear();
        slot.extend_from_slice(body);
    }

    pub fn is_waiting(&self) -> bool {
        !self.oldest.is_empty()
    }

    fn pop(&mut self) {
        self.oldest.clear();
        std::mem::swap(&mut self.oldest, &mut self.newest);
        self.missing = None;
    }
}

fn status_in(body: &[u8]) -> Option<&ArchivedStatus<'_>> {
    match &message::access(body).ok()?.message {
        ArchivedMessage::Status(status) => Some(status),
        _ => None,
    }
}

#[derive(Default)]
pub struct Fetches {
    /// Ours to the peer.
    is_due: bool,
    sent_ms: Option<u64>,
    /// The last one was answered and more is missing, so the next goes at once.
    chasing: bool,
    /// The peer's to us.
    to_serve: bool,
    want: CommandSet,
    have: CommandSet,
}

impl Fetches {
    /// Nothing is missing any more. A fetch that never left must not delay the next one.
    fn satisfy(&mut self) {
        self.chasing = false;
        if std::mem::take(&mut self.is_due) {
            self.sent_ms = None;
        }
    }

    pub fn requested<W: Word>(&mut self, want: SetView<'_, W>, have: SetView<'_, W>) {
        self.to_serve = true;
        want.copy_into(&mut self.want);
        have.copy_into(&mut self.have);
    }
}

impl<M: StateMachine, T> Replica<M, T> {
    pub(super) fn retry_parked(&mut self) {
        for from in self.settings.peers().iter() {
            if !self.peers[from.get()].parked.is_waiting() || self.needs_first_transfer() {
                continue;
            }
            let mut parked = std::mem::take(&mut self.peers[from.get()].parked);
            while status_in(&parked.oldest).is_some_and(|status| self.try_ballot(from, status)) {
                parked.pop();
            }
            let ballot = status_in(&parked.oldest).and_then(|status| status.ballot().ok());
            match ballot.and_then(|ballot| self.payloads.first_missing(ballot.accepted)) {
                Some(id) => {
                    let same = parked.missing.filter(|&(before, _)| before == id);
                    let (_, since_ms) =
                        *parked.missing.insert(same.unwrap_or((id, self.now.monotonic_ms)));
                    self.consider_fetching(from, id, since_ms);
                }
                None => self.peers[from.get()].fetches.satisfy(),
            }
            self.peers[from.get()].parked = parked;
        }
    }

    fn consider_fetching(&mut self, from: ReplicaIndex, missing: CommandId, since_ms: u64) {
        let now_ms = self.now.monotonic_ms;
        let origin = missing.origin;
        let expected = self.reachable().contains(origin.replica())
            && self.incarnations.get(origin.replica().get()) == Some(&origin.incarnation())
            && now_ms < since_ms + GRACE_MS;
        let asked_within = |peer: ReplicaIndex, ms| {
            self.peers[peer.get()].fetches.sent_ms.is_some_and(|sent_ms| now_ms < sent_ms + ms)
        };
        let peer = &self.peers[from.get()];
        if !peer.linked
            || self.download.is_some()
            || self.log.is_backed_up(&self.settings)
            || expected && !peer.fetches.chasing
            || asked_within(from, ASK_AGAIN_MS)
            || self.settings.peers().iter().any(|peer| asked_within(peer, ASK_ANOTHER_MS))
        {
            return;
        }
        let fetches = &mut self.peers[from.get()].fetches;
        (fetches.is_due, fetches.sent_ms) = (true, Some(now_ms));
    }

    pub(super) fn on_fetched(&mut self, from: ReplicaIndex, gone: bool) {
        let peer = &mut self.peers[from.get()];
        let was_asked = peer.fetches.sent_ms.take().is_some();
        peer.fetches.chasing = peer.parked.is_waiting();
        if gone && was_asked && peer.parked.is_waiting() {
            self.start_download(from);
        }
    }

    /// Bounds the payloads that wait to be learned. Only a replica that cannot catch up with what
    /// it is sent gets this far, so it starts over with a state transfer.
    pub(super) fn make_room_for_payloads(&mut self) {
        let in_flight =
            self.settings.replicas * 2 * (self.settings.unlearned_bytes + self.payloads.largest());
        if self.payloads.unlearned_bytes()
            <= 2 * self.settings.history_bytes + in_flight + self.download_allowance
        {
            return;
        }
        let gla = &self.gla;
        self.payloads
            .shed(&self.learner.applied, |id| gla.accepted().has(id) || gla.buffered().has(id));
        if let Some(ahead) =
            self.reachable().iter().find(|it| self.peers[it.get()].parked.is_waiting())
        {
            self.start_download(ahead);
        }
    }

    pub(super) fn transmit_fetches(&mut self, to: ReplicaIndex, out: &mut Rope) {
        let peer = &mut self.peers[to.get()];
        if std::mem::take(&mut peer.fetches.is_due)
            && let Some(status) = status_in(&peer.parked.oldest)
        {
            let want: Vec<u64> = status.accepted.iter().map(|word| word.get()).collect();
            self.transmit(
                Message::Fetch { want: &want, have: self.payloads.held().view().words() },
                out,
            );
            self.counters.fetches += 1;
        }
        let fetches = &mut self.peers[to.get()].fetches;
        if !std::mem::take(&mut fetches.to_serve) {
            return;
        }
        let (want, have) = (std::mem::take(&mut fetches.want), std::mem::take(&mut fetches.have));
        let limit = out.len() + self.settings.transmit_bytes;
        let mut gone = false;
        for id in want.view().difference(have.view()) {
            gone = !self.transmit_payload(id, out);
            if gone || out.len() >= limit {
                break;
            }
        }
        self.transmit(Message::Fetched { gone }, out);
    }
}
