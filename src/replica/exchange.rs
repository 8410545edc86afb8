//! The conversation with each peer: reading its frames, and writing what it is owed.
//!
//! Nothing is queued for a peer. Flags say what is due, and frames are built from the present
//! state when the link has room, so a stalled peer costs no memory and a lost frame no more than
//! a delay.

use std::ops::Range;

use super::barrier::BarrierId;
use super::batch::{Content, Level, check_batch};
use super::download::Chunk;
use super::fetch::Links;
use super::frames::{self, Body};
use super::machine::StateMachine;
use super::message::{self, ArchivedMessage, ArchivedStatus, Message, Status};
use super::outbox::Outbox;
use super::peers::Peer;
use super::turn::Digest;
use super::upload::{SnapshotId, TransferId};
use super::{Halt, Now, Replica, payloads};
use crate::base::codec::Malformed;
use crate::base::rope::Rope;
use crate::base::rules::Rule;
use crate::lattice::{
    CommandId, Incarnation, Operand, Origin, ReplicaIndex, ReplicaSet, Seq, SetView,
};

impl<M: StateMachine, T> Replica<M, T> {
    /// Reports that a connection to a peer was made, replaced or lost. The caller numbers guests as
    /// it likes, from the index after the members'.
    pub fn set_link(&mut self, to: ReplicaIndex, linked: bool) {
        self.peers.make_room_for(to);
        self.fetching.make_room_for(to);
        self.uploads.make_room_for(to);
        let peer = &mut self.peers[to];
        peer.linked = linked;
        // It may come back without its state.
        peer.voting &= linked;
        peer.was_in_step = false;
        let was_streaming = peer.bulk_ms.take().is_some();
        peer.status_is_due = true;
        peer.pushed = self.requests.unapplied_batches().start;
        if !linked {
            self.marker.on_link_lost(to);
        }
        self.formation.call_roll(ReplicaSet::of(to));
        self.fetching.on_new_link(to, was_streaming);
        self.uploads.on_new_link(to);
        self.downloads.on_new_link(to);
        self.ask_for_barrier(self.settings.peers());
    }

    /// Reports that more of a large frame has come. On a slow link nothing else does for a while.
    pub fn receive_part(&mut self, from: ReplicaIndex, now: Now) {
        let peer = &mut self.peers[from];
        (peer.heard_ms, peer.bulk_ms) = (now.monotonic_ms, Some(now.monotonic_ms));
    }

    /// Handles the body of one frame. After an error the link should be dropped.
    pub fn receive(
        &mut self,
        from: ReplicaIndex,
        frame: Body<'_>,
        now: Now,
    ) -> Result<(), Malformed> {
        self.now = now;
        let body = frame.bytes();
        let envelope = message::access(body)?;
        if body.len() >= frames::LARGE_BYTES {
            self.receive_part(from, now);
        }
        // The handshake has compared a guest's lineage, and it takes no part in formation.
        let has_guest = self.is_guest(from) || self.settings.is_guest();
        match &envelope.message {
            ArchivedMessage::Roll { .. } | ArchivedMessage::Present(_) if has_guest => {}
            ArchivedMessage::Roll { challenge } => {
                self.peers[from].voting = false;
                self.formation.on_roll(from, challenge.to_native());
            }
            ArchivedMessage::Present(present) => {
                self.formation.on_present(from, envelope.cluster.into(), present, &mut self.random)
            }
            _ if self.formation.is_blank() || self.halted().is_some() => {}
            _ if envelope.cluster != self.formation.cluster_id() && !has_guest => {
                self.on_foreign(from)
            }
            ArchivedMessage::Status(status) if self.is_guest(from) => self.on_guest(from, status),
            ArchivedMessage::Payload { .. }
            | ArchivedMessage::Fetched { .. }
            | ArchivedMessage::Chunk { .. }
            | ArchivedMessage::Piece { .. }
                if self.is_guest(from) =>
            {
                return Err(Malformed);
            }
            ArchivedMessage::Status(status) => self.on_status(from, status, body)?,
            ArchivedMessage::Payload { origin, counter, batch } => {
                let id =
                    CommandId { origin: Origin(origin.to_native()), counter: counter.to_native() };
                self.fetching.on_payload(from, id, &mut self.peers[from], now.monotonic_ms);
                if id.origin.replica() == from {
                    self.peers[from].asked_ms = now.monotonic_ms;
                }
                if self.admits_payload(id, batch)? {
                    if let Ok(Content::Ordered { .. }) = Content::of(batch) {
                        self.marker.on_peer_ordering(
                            id.origin.replica(),
                            batch.len(),
                            now.monotonic_ms,
                        );
                    }
                    let start = batch.as_ptr().addr() - body.as_ptr().addr();
                    let place = start..start + batch.len();
                    self.keep_payload(id, frame, place);
                }
            }
            ArchivedMessage::Fetch { want, have } => {
                self.fetching.on_fetch(from, SetView::parse(want)?, SetView::parse(have)?);
                self.uploads.prolong(from, now.monotonic_ms);
            }
            ArchivedMessage::Fetched { gone } => {
                self.fetching.on_fetched(from, *gone, now.monotonic_ms)
            }
            ArchivedMessage::Pull { transfer, index } => {
                self.on_pull(from, TransferId(transfer.into()), index.to_native());
            }
            ArchivedMessage::Chunk { transfer, snapshot, index, last, bytes } => {
                let (transfer, snapshot, index) =
                    (TransferId(transfer.into()), SnapshotId(snapshot.into()), index.into());
                let bytes = (!last).then_some(&**bytes);
                self.on_chunk(Chunk { from, transfer, snapshot, index, bytes, is_piece: false })?;
            }
            ArchivedMessage::Piece { transfer, snapshot, index, bytes } => {
                let (transfer, snapshot, index) =
                    (TransferId(transfer.into()), SnapshotId(snapshot.into()), index.into());
                let bytes = Some(&**bytes);
                self.on_chunk(Chunk { from, transfer, snapshot, index, bytes, is_piece: true })?;
            }
        }
        Ok(())
    }

    fn on_foreign(&mut self, from: ReplicaIndex) {
        if !std::mem::replace(&mut self.peers[from].foreign, true) {
            tracing::warn!(
                peer_index = from.0,
                "ignoring a peer whose data is from another cluster"
            );
        }
        if self.peers.those(|peer| peer.foreign).is_majority_of(self.settings.replicas) {
            self.formation.halt(Halt::ForeignCluster);
        }
    }

    fn admits_payload(&mut self, id: CommandId, batch: &[u8]) -> Result<bool, Malformed> {
        if !self.payloads.is_new(id) || self.formation.is_relaying() || self.log.is_backed_up() {
            return Ok(false);
        }
        // We hold every batch that we have issued.
        if id.origin == self.formation.origin() {
            return Err(Malformed);
        }
        check_batch(batch)?;
        Ok(self.make_room_for_payload())
    }

    /// Keeps the batch that lies at `place` in a frame. One at the start needs no copy.
    fn keep_payload(&mut self, id: CommandId, frame: Body<'_>, place: Range<usize>) {
        match frame {
            Body::Gathered(buffer) if place.start == 0 => {
                buffer.truncate(place.end);
                self.payloads.take(id, buffer);
            }
            frame => self.payloads.insert(id, &frame.bytes()[place]),
        }
        self.log_payload(id);
    }

    fn on_status(
        &mut self,
        from: ReplicaIndex,
        status: &ArchivedStatus<'_>,
        body: &[u8],
    ) -> Result<(), Malformed> {
        let ballot = status.ballot()?;
        let buffered = SetView::parse(&status.buffered)?;
        let theirs = status.incarnations.map(|bits| Incarnation::from_bits(bits.into()));
        if theirs[from.get()] < self.formation.incarnations()[from.get()]
            && Rule::IgnoreOldRun.holds()
        {
            return Ok(());
        }
        self.merge_incarnations(&theirs);
        // An old copy of our data repeats an incarnation, and would issue that run's ids again.
        let next_id = self.own_id(self.requests.unapplied_batches().end);
        if ballot.accepted.has(next_id) && !self.formation.is_relaying() {
            self.on_superseded(self.formation.origin().incarnation());
            return Ok(());
        }
        self.formation.note_voting(from, status.voting);
        let me = self.settings.me.get();
        let knows_us = theirs.get(me) == self.formation.incarnations().get(me)
            || !Rule::AnswerIsForThisRun.holds();
        let voting = self.is_voting();
        self.clocks.hear(from, status.clock_ms.into(), self.now);
        let peer = &mut self.peers[from];
        peer.foreign = false;
        (peer.heard_ms, peer.status_ms) = (self.now.monotonic_ms, self.now.monotonic_ms);
        peer.voting = status.voting;
        peer.level = Level(status.level.into());
        peer.seq = ballot.seq;
        peer.told_seq = peer.told_seq.max(ballot.seq);
        peer.stored_seq = Seq(status.stored_seq.into());
        if !status.voting {
            // It waits to hear which of its incarnations we have stored.
            peer.status_is_due |= voting;
            self.log.store_incarnation(from, self.formation.incarnations()[from.get()]);
            return Ok(());
        }
        // Every status repeats the answer. Replying to a repeated question would never end while
        // both sides ask.
        if voting && BarrierId(status.barrier.into()) > peer.barrier_to_answer {
            peer.barrier_to_answer = BarrierId(status.barrier.into());
            (peer.status_is_due, peer.asked_ms) = (true, self.now.monotonic_ms);
        }
        if ballot.wants_vote {
            self.marker.on_asked(from);
        }
        let [latest, confirmed] =
            status.digests.map(|[cuts, value]| Digest { cuts: cuts.into(), value: value.into() });
        self.audit.hear(from, latest, confirmed);
        if knows_us {
            let id = BarrierId(status.barrier_answered.into());
            self.barriers.answer(from, id, ballot.seq, ballot.accepted, status.clock_ms.into());
            self.surveys.answer(from, status.survey_answered.into(), ballot.accepted, buffered);
        }
        if self.formation.is_relaying() {
            self.formation.count_for_recovery(from, status.stored_incarnation());
        } else if !self.try_ballot(from, status) {
            self.fetching.park(from, body, self.now.monotonic_ms);
        }
        Ok(())
    }

    /// Acts on a voter's ballot, unless payloads that it names are missing.
    pub(super) fn try_ballot(&mut self, from: ReplicaIndex, status: &ArchivedStatus<'_>) -> bool {
        let Ok(mut ballot) = status.ballot() else { return true };
        if !self.has_machine() {
            return false;
        } else if self.settings.is_guest() && !self.guest_may_take(&ballot) {
            return true;
        }
        if !self.is_voting() {
            (ballot.vote, ballot.wants_vote) = (None, false);
            // A recovering replica takes over what its peers accepted, in whatever sequence.
            if ballot.seq < self.gla.seq() {
                ballot.seq = self.gla.seq();
            }
        }
        if let Some(needed) = self.gla.payloads_needed(&ballot) {
            let mut lacks = |set| self.payloads.first_missing(set).is_some();
            if lacks(needed) {
                return false;
            }
            // Only a false retirement, of commands that we have not learned, can have hidden these.
            if lacks(ballot.learned) || ballot.vote.is_some_and(lacks) {
                return true;
            }
        }
        if ballot.vote.is_some() {
            self.clocks.hear_vote(from, ballot.seq, status.clock_ms.into(), self.now);
        }
        self.gla.handle(from, &ballot);
        self.peers[from].was_in_step = true;
        let answer = BarrierId(status.barrier_answered.into());
        if self.settings.is_guest() && self.visit.on_applied(answer, self.now.monotonic_ms) {
            self.peers.owe_all_a_status();
        }
        if ballot.learned.is(self.gla.learned()) {
            self.clocks.on_adopted(self.gla.seq(), status.learned_ms.into());
        }
        self.formation.count_for_recovery(from, status.stored_incarnation());
        if status.survey != 0 && self.is_voting() {
            self.apply_learned();
            self.surveys.on_question(from, status.survey.into(), self.learner.step());
            self.surveys.store_applied(&self.learner, &mut self.log);
            self.peers[from].status_is_due |= self.surveys.answer_for(from, &self.log) != 0;
        }
        true
    }

    fn merge_incarnations(&mut self, theirs: &[Incarnation]) {
        for replica in ReplicaSet::all(self.settings.replicas).iter() {
            match theirs[replica.get()] {
                known if known <= self.formation.incarnations()[replica.get()] => {}
                newer if replica == self.settings.me => self.on_superseded(newer),
                newer => self.on_restart_of(replica, newer),
            }
        }
    }

    fn on_superseded(&mut self, newer: Incarnation) {
        if let Some(change) = self.formation.on_superseded(newer) {
            self.follow(change);
        }
    }

    fn on_restart_of(&mut self, replica: ReplicaIndex, newer: Incarnation) {
        if Rule::ForgetOldRun.holds() {
            self.gla.forget(replica);
            self.barriers.forget(replica);
        }
        self.formation.on_restart_of(replica, newer);
        self.surveys.on_restart_of(replica);
        self.fetching.on_restart_of(replica);
        self.uploads.on_restart_of(replica);
        self.downloads.on_restart_of(replica);
        let (linked, pushed) =
            (self.peers[replica].linked, self.requests.unapplied_batches().start);
        self.peers[replica] = Peer { linked, pushed, status_is_due: true, ..Peer::default() };
    }

    /// Appends to `rope` the frames that are due to a peer. Call it again if it appended any.
    pub fn poll_transmit(&mut self, to: ReplicaIndex, rope: &mut Rope) {
        if self.halted().is_some() {
            return;
        }
        let out = &mut Outbox::new(self.formation.cluster_id(), rope);
        let is_to_member = !self.is_guest(to);
        if is_to_member {
            self.formation.transmit(to, self.is_voting(), out);
        }
        if self.formation.is_blank() {
            return;
        }
        let status_is_due = self.is_status_due(to);
        if status_is_due {
            self.transmit_own_payloads(to, out);
        }
        let (incarnations, now_ms) = (self.formation.incarnations(), self.now.monotonic_ms);
        let links = Links { peers: &self.peers, incarnations, now_ms };
        self.fetching.transmit(to, &self.payloads, links, out);
        if is_to_member {
            self.downloads.transmit(to, now_ms, out);
        }
        self.uploads.transmit(to, now_ms, out);
        if status_is_due {
            self.transmit_status(to, out);
        }
        out.count_into(&mut self.counters);
    }

    /// Under load, waking a peer for each agreement costs more than the agreement itself.
    pub(super) fn is_status_due(&self, to: ReplicaIndex) -> bool {
        let peer = &self.peers[to];
        let can_wait_for_tick = || {
            self.was_crowded
                && peer.is_bystander(&self.settings, self.now.monotonic_ms)
                && !self.gla.ballot_for(to).wants_vote
        };
        peer.status_is_due || (peer.news_is_due || self.gla.is_due(to)) && !can_wait_for_tick()
    }

    /// Only its origin sends a payload unasked, so it crosses each link once.
    fn transmit_own_payloads(&mut self, to: ReplicaIndex, out: &mut Outbox<'_>) {
        let (unapplied, peer) = (self.requests.unapplied_batches(), &mut self.peers[to]);
        let unsent = std::mem::replace(&mut peer.pushed, unapplied.end)..unapplied.end;
        peer.unsent_bytes = 0;
        // The copy gets the whole link. What is written meanwhile is kept, and fetched after it.
        if self.uploads.is_sending_to(to) {
            return;
        }
        // A peer that has missed more than this fetches the older ones, at its own pace.
        let (mut first, mut room) =
            (unapplied.start.max(unsent.start), self.settings.unlearned_bytes);
        while first > unsent.start
            && let Some(batch) = self.payloads.get(self.own_id(first - 1))
            && let Some(left) = room.checked_sub(payloads::cost(batch))
        {
            (first, room) = (first - 1, left);
        }
        for id in (first..unsent.end).map(|counter| self.own_id(counter)) {
            self.payloads.payload(id).into_iter().for_each(|payload| out.send_payload(id, payload));
        }
    }

    fn transmit_status(&mut self, to: ReplicaIndex, out: &mut Outbox<'_>) {
        let ballot = self.gla.ballot_for(to);
        let peer = &self.peers[to];
        let (survey_answered, stored_incarnation) = match self.is_guest(to) {
            true => Default::default(),
            false => (self.surveys.answer_for(to, &self.log), self.stored_incarnation(to)),
        };
        let own_question = self.settings.is_guest().then_some(self.visit.question);
        let latest =
            if self.has_machine { self.learner.standing.digest } else { Digest::default() };
        let learned_ms = if self.has_taken_learned() { self.clocks.learned_ms() } else { 0 };
        let digests = [latest, self.audit.confirmed()];
        let status = Status {
            incarnations: self.formation.incarnations().map(Incarnation::bits),
            stored_incarnation: stored_incarnation.bits(),
            voting: self.is_voting(),
            seq: ballot.seq.0,
            stored_seq: if self.is_voting() { self.gla.stored_seq().0 } else { ballot.seq.0 },
            learned: ballot.learned.words(),
            accepted: ballot.accepted.words(),
            vote: ballot.vote.map_or(&[], SetView::words),
            has_vote: ballot.vote.is_some(),
            wants_vote: ballot.wants_vote,
            barrier: own_question.or(self.barriers.question_for(to)).unwrap_or_default().0,
            barrier_answered: peer.barrier_to_answer.0,
            clock_ms: self.now.wall_ms,
            learned_ms,
            level: self.learner.machine.level(),
            digests: digests.map(|it| [it.cuts, it.value]),
            survey: self.surveys.question_for(to),
            survey_answered,
            buffered: if survey_answered == 0 { &[] } else { self.gla.buffered().view().words() },
        };
        out.send(Message::Status(&status));
        self.gla.mark_sent(to);
        let peer = &mut self.peers[to];
        (peer.status_is_due, peer.news_is_due) = (false, false);
        peer.told_seq = peer.told_seq.max(self.gla.seq());
        if survey_answered != 0 {
            self.surveys.mark_answered(to);
        }
    }
}
