//! Fetching the payloads that a parked ballot names, from its sender.
//!
//! A slow link must not carry anything twice. So nothing is asked for again while the answer is coming
//! in, and what is on its way from its origin is fetched from another only while that proves quick.

use super::formation::CrashVector;
use super::message::Message;
use super::outbox::Outbox;
use super::parked::Parked;
use super::payloads::Payloads;
use super::peers::{ByReplica, Peer, Peers};
use super::settings::{Settings, TICK_MS};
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
/// How long a payload may be on its way before a *detour* is tried, and how long that may take. After
/// a slow one, the narrow place may be our own end, so there is none for a while.
const DETOUR_MS: u64 = 200;
const NO_DETOUR_MS: u64 = 30_000;
/// A payload must cross whole. After this many links were lost under it, a copy is tried instead.
const MAX_CUTS: u8 = 3;

#[derive(Clone, Copy)]
struct Asked {
    /// The first payload that was missing then.
    first: CommandId,
    sent_ms: u64,
    /// When the last payload of its answer came.
    answered_ms: Option<u64>,
    is_detour: bool,
}

#[derive(Default)]
struct Fetches {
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
}

/// What fetching may know of the rest of the replica.
#[derive(Clone, Copy)]
pub struct Links<'a> {
    pub peers: &'a Peers,
    pub incarnations: &'a CrashVector,
    pub now_ms: u64,
}

impl Links<'_> {
    fn is_current(self, origin: Origin) -> bool {
        self.peers.heard(self.now_ms).contains(origin.replica())
            && self.incarnations.get(origin.replica().get()) == Some(&origin.incarnation())
    }

    /// Whether large payloads are coming in from this origin.
    fn is_streaming(self, origin: Origin) -> bool {
        self.is_current(origin)
            && self.peers[origin.replica()].bulk_ms.is_some_and(|ms| self.now_ms < ms + BULK_GAP_MS)
    }
}

pub struct Fetching {
    settings: Settings,
    parked: ByReplica<Parked>,
    fetches: ByReplica<Fetches>,
    /// By the peer that it would be through.
    next_detour_ms: ByReplica<u64>,
}

impl Fetching {
    pub fn new(settings: Settings) -> Self {
        let (parked, fetches) = (ByReplica::new(&settings), ByReplica::new(&settings));
        Self { settings, parked, fetches, next_detour_ms: ByReplica::new(&settings) }
    }

    pub fn make_room_for(&mut self, guest: ReplicaIndex) {
        self.fetches.make_room_for(guest);
    }

    /// Keeps a status until the payloads that it names are here.
    pub fn park(&mut self, from: ReplicaIndex, body: &[u8], now_ms: u64) {
        self.parked[from].push(body, now_ms);
    }

    /// The peers that are ahead of us.
    pub fn waiting(&self) -> ReplicaSet {
        self.parked.those(Parked::is_waiting)
    }

    /// The same, for those whose oldest status has been our target since before this time.
    pub fn waiting_since(&self, latest_ms: u64) -> ReplicaSet {
        self.parked.those(|it| it.since_ms().is_some_and(|since_ms| since_ms <= latest_ms))
    }

    pub fn awaits(&self, id: CommandId) -> bool {
        self.parked.iter().any(|it| it.names(id))
    }

    /// Lends a peer's statuses out, to be tried again. `put_back` must follow.
    pub fn take_parked(&mut self, from: ReplicaIndex) -> Parked {
        std::mem::take(&mut self.parked[from])
    }

    /// Takes back the statuses that still wait, and asks for what they lack if `may_ask`.
    pub fn put_back(
        &mut self,
        from: ReplicaIndex,
        mut parked: Parked,
        payloads: &mut Payloads,
        links: Links<'_>,
        may_ask: bool,
    ) {
        let ballot = parked.oldest().and_then(|status| status.ballot().ok());
        let missing = ballot.and_then(|ballot| payloads.first_missing(ballot.accepted));
        let same = parked.missing.filter(|&(before, _)| Some(before) == missing);
        parked.cuts = same.map_or(0, |_| parked.cuts);
        parked.missing = same.or(missing.map(|id| (id, links.now_ms)));
        match parked.missing {
            Some((id, since_ms)) if may_ask => self.consider_asking(from, id, since_ms, links),
            Some(_) => {}
            None => self.fetches[from].satisfy(),
        }
        self.parked[from] = parked;
    }

    fn is_on_its_way(&self, id: CommandId, links: Links<'_>) -> bool {
        links.is_streaming(id.origin)
            && self.fetches[id.origin.replica()].pushed.is_none_or(|last| last < id)
    }

    /// When a fetch to this peer that has no answer yet last showed life, or could have.
    fn is_alive_until(&self, to: ReplicaIndex, peer: &Peer) -> Option<u64> {
        let asked = self.fetches[to].asked?;
        let answered_ms = asked.answered_ms.unwrap_or(asked.sent_ms + 2 * peer.round_trip_ms);
        Some(answered_ms.max(peer.bulk_ms.map_or(0, |bulk_ms| bulk_ms + BULK_GAP_MS)))
    }

    fn consider_asking(
        &mut self,
        from: ReplicaIndex,
        missing: CommandId,
        since_ms: u64,
        links: Links<'_>,
    ) {
        let (Links { peers, now_ms, .. }, fetches) = (links, &self.fetches[from]);
        let is_expected = links.is_current(missing.origin) && now_ms < since_ms + GRACE_MS;
        let is_asked =
            |to, ms| self.is_alive_until(to, &peers[to]).is_some_and(|until| now_ms < until + ms);
        let is_detour = missing.origin.replica() != from && self.is_on_its_way(missing, links);
        let is_idle = peers[from].bulk_ms.is_none_or(|ms| now_ms >= ms + BULK_GAP_MS);
        let may_detour = is_idle && now_ms >= self.next_detour_ms[from].max(since_ms + DETOUR_MS);
        if !peers[from].linked
            || fetches.lacks == Some(missing)
            || is_expected && !fetches.chasing
            || is_detour && !may_detour
            || is_asked(from, ASK_AGAIN_MS)
            || self.settings.peers().iter().any(|peer| is_asked(peer, ASK_ANOTHER_MS))
        {
            return;
        }
        let fetches = &mut self.fetches[from];
        fetches.is_due = true;
        fetches.asked =
            Some(Asked { first: missing, sent_ms: now_ms, answered_ms: None, is_detour });
        if is_detour {
            self.next_detour_ms[from] = now_ms + NO_DETOUR_MS;
        }
    }

    /// Whether the very payload that we still lack is gone from this peer, or cannot get across.
    pub fn is_hopeless(&self, peer: ReplicaIndex) -> bool {
        let Parked { missing, cuts, .. } = self.parked[peer];
        missing.is_some_and(|(id, _)| self.fetches[peer].lacks == Some(id) || cuts >= MAX_CUTS)
    }

    /// Should the copy come to nothing, fetching gets its chances anew.
    pub fn on_copy_started(&mut self) {
        self.parked.iter_mut().for_each(|it| it.cuts = 0);
    }

    /// Notes a payload that has come from a peer, whether we asked for it or not.
    pub fn on_payload(&mut self, from: ReplicaIndex, id: CommandId, peer: &mut Peer, now_ms: u64) {
        let fetches = &mut self.fetches[from];
        if id.origin.replica() == from {
            fetches.pushed = fetches.pushed.max(Some(id));
        }
        if let Some(asked) = &mut fetches.asked
            && self.parked[from].names(id)
            && asked.answered_ms.replace(now_ms).is_none()
        {
            peer.round_trip_ms = (now_ms - asked.sent_ms).min(ASK_AGAIN_MS);
        }
    }

    pub fn on_fetch<W: Word>(
        &mut self,
        from: ReplicaIndex,
        want: SetView<'_, W>,
        have: SetView<'_, W>,
    ) {
        let fetches = &mut self.fetches[from];
        if !std::mem::replace(&mut fetches.is_serving, true) {
            fetches.have.clear();
        }
        want.copy_into(&mut fetches.want);
        fetches.have.union(have);
    }

    pub fn on_fetched(&mut self, from: ReplicaIndex, gone: bool, now_ms: u64) {
        let fetches = &mut self.fetches[from];
        if fetches.asked.is_some_and(|it| it.is_detour && now_ms <= it.sent_ms + DETOUR_MS) {
            self.next_detour_ms[from] = 0;
        }
        // If it had the first, that has arrived, and the next fetch finds what is gone.
        fetches.lacks = fetches.asked.take().filter(|_| gone).map(|asked| asked.first);
        fetches.chasing = self.parked[from].is_waiting();
    }

    /// What was on the old connection is lost.
    pub fn on_new_link(&mut self, peer: ReplicaIndex, was_streaming: bool) {
        if was_streaming && self.settings.peers().contains(peer) {
            self.parked[peer].cuts = self.parked[peer].cuts.saturating_add(1);
        }
        self.fetches[peer] = Fetches::default();
    }

    pub fn on_restart_of(&mut self, peer: ReplicaIndex) {
        (self.parked[peer], self.fetches[peer]) = Default::default();
    }

    pub fn transmit(
        &mut self,
        to: ReplicaIndex,
        payloads: &Payloads,
        links: Links<'_>,
        out: &mut Outbox<'_>,
    ) {
        if std::mem::take(&mut self.fetches[to].is_due) {
            self.transmit_question(to, payloads.held(), links, out);
        }
        if self.fetches[to].is_serving {
            self.transmit_answer(to, payloads, out);
        }
    }

    fn transmit_question(
        &self,
        to: ReplicaIndex,
        have: &CommandSet,
        links: Links<'_>,
        out: &mut Outbox<'_>,
    ) {
        let Some(ballot) = self.parked[to].oldest().and_then(|status| status.ballot().ok()) else {
            return;
        };
        let first = self.fetches[to].asked.map(|asked| asked.first.origin);
        let want = ballot.accepted.of_origins(|origin| {
            Some(origin) == first || origin.replica() == to || !links.is_streaming(origin)
        });
        out.send(Message::Fetch { want: want.view().words(), have: have.view().words() });
    }

    fn transmit_answer(&mut self, to: ReplicaIndex, payloads: &Payloads, out: &mut Outbox<'_>) {
        let Fetches { want, have, is_serving, .. } = &mut self.fetches[to];
        let (before, limit) = (have.clone(), out.bytes() + self.settings.transmit_bytes);
        let mut gone = false;
        for id in want.view().difference(before.view()) {
            if out.bytes() >= limit {
                return;
            }
            let Some(payload) = payloads.payload(id) else {
                gone = true;
                break;
            };
            out.send_payload(id, payload);
            if !have.insert(id) {
                break;
            }
        }
        out.send(Message::Fetched { gone });
        *is_serving = false;
    }
}
