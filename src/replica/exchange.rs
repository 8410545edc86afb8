//! The conversation with each peer: reading its frames, and writing what it is owed.
//!
//! Nothing is queued for a peer. Flags say what is due, and frames are built from the present
//! state when the link has room, so a stalled peer costs no memory and a lost frame no more than
//! a delay.

use std::ops::Range;

use super::barrier::BarrierId;
use super::fetch::Fetches;
use super::formation::Role;
use super::frames::{self, Body};
use super::machine::{StateMachine, check_batch};
use super::message::{self, ArchivedMessage, ArchivedStatus, Envelope, Message, Status};
use super::parked::Parked;
use super::survey::SurveyReply;
use super::upload::Upload;
use super::{Halt, Now, Replica, payloads};
use crate::base::codec::Malformed;
use crate::base::rope::Rope;
use crate::base::rules::Rule;
use crate::lattice::{CommandId, Incarnation, Origin, ReplicaIndex, ReplicaSet, Seq, SetView};

#[derive(Default)]
pub struct Peer {
    pub linked: bool,
    /// When anything last came from it, when a status did, and when part of a large frame did.
    pub heard_ms: u64,
    pub status_ms: u64,
    pub bulk_ms: Option<u64>,
    /// As last seen in a fetch or a transfer.
    pub round_trip_ms: u64,
    pub voting: bool,
    pub foreign: bool,
    pub seq: Seq,
    pub stored_seq: Seq,
    /// The highest sequence that it knows to have begun, from us or by itself.
    pub told_seq: Seq,
    pub status_is_due: bool,
    /// The counter of our next batch to send it.
    pub pushed: u64,
    pub barrier_to_answer: BarrierId,
    pub survey: SurveyReply,
    pub parked: Parked,
    pub fetches: Fetches,
    pub upload: Option<Upload>,
    pub transfer_to_cancel: Option<u64>,
    pub transfer_to_refuse: Option<u64>,
    pub roll_is_due: bool,
    pub challenge_to_answer: Option<u64>,
}

impl<M: StateMachine, T> Replica<M, T> {
    /// Reports that a connection to a peer was made, replaced or lost.
    pub fn set_link(&mut self, to: ReplicaIndex, linked: bool) {
        let peer = &mut self.peers[to.get()];
        peer.linked = linked;
        // It may come back without its state.
        peer.voting &= linked;
        peer.status_is_due = true;
        peer.roll_is_due = true;
        peer.pushed = self.requests.unlearned_batches().start;
        peer.fetches = Fetches::default();
        peer.upload.iter_mut().for_each(Upload::rewind);
        self.download.iter_mut().filter(|it| it.donor == to).for_each(|it| it.pull_again());
        self.ask_for_barrier(self.settings.peers());
    }

    /// Reports that more of a large frame has come. On a slow link nothing else does for a while.
    pub fn receive_part(&mut self, from: ReplicaIndex, now: Now) {
        let peer = &mut self.peers[from.get()];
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
        match &envelope.message {
            ArchivedMessage::Roll { challenge } => self.on_roll(from, challenge.to_native()),
            ArchivedMessage::Present(present) => {
                self.on_present(from, envelope.cluster.into(), present)
            }
            _ if matches!(self.role, Role::Blank(_)) || self.halt.is_some() => {}
            _ if envelope.cluster != self.cluster.id => self.on_foreign(from),
            ArchivedMessage::Status(status) => self.on_status(from, status, body)?,
            ArchivedMessage::Payload { origin, counter, batch } => {
                let id =
                    CommandId { origin: Origin(origin.to_native()), counter: counter.to_native() };
                self.note_payload(from, id);
                if self.admits_payload(id, batch)? {
                    let start = batch.as_ptr().addr() - body.as_ptr().addr();
                    let place = start..start + batch.len();
                    self.keep_payload(id, frame, place);
                }
            }
            ArchivedMessage::Fetch { want, have } => {
                let peer = &mut self.peers[from.get()];
                peer.fetches.requested(SetView::parse(want)?, SetView::parse(have)?);
                peer.upload.iter_mut().for_each(|upload| upload.prolong(now.monotonic_ms));
            }
            ArchivedMessage::Fetched { gone } => self.on_fetched(from, *gone),
            ArchivedMessage::Pull { transfer, index } => {
                self.on_pull(from, transfer.to_native(), index.to_native());
            }
            ArchivedMessage::Chunk { transfer, index, last, bytes } => {
                self.on_chunk(
                    from,
                    transfer.to_native(),
                    index.to_native(),
                    (!last).then_some(bytes),
                )?;
            }
        }
        Ok(())
    }

    fn on_foreign(&mut self, from: ReplicaIndex) {
        if !std::mem::replace(&mut self.peers[from.get()].foreign, true) {
            tracing::warn!(
                peer_index = from.0,
                "ignoring a peer whose data is from another cluster"
            );
        }
        let peers = self.settings.peers().iter();
        let foreign: ReplicaSet = peers.filter(|peer| self.peers[peer.get()].foreign).collect();
        if foreign.is_majority_of(self.settings.replicas) {
            self.halt = Some(Halt::ForeignCluster);
        }
    }

    fn admits_payload(&mut self, id: CommandId, batch: &[u8]) -> Result<bool, Malformed> {
        if !self.payloads.is_new(id) || self.is_relaying() || self.log.is_backed_up(&self.settings)
        {
            return Ok(false);
        }
        // We hold every batch that we have issued.
        if id.origin == self.origin() {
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
        if theirs[from.get()] < self.incarnations[from.get()] && Rule::IgnoreOldRun.holds() {
            return Ok(());
        }
        self.merge_incarnations(&theirs);
        // An old copy of our data repeats an incarnation, and would issue that run's ids again.
        let next_id = self.own_id(self.requests.unlearned_batches().end);
        if ballot.accepted.has(next_id) && !self.is_relaying() {
            self.on_superseded(self.origin().incarnation());
            return Ok(());
        }
        self.note_voting(from, status.voting);
        let me = self.settings.me.get();
        let knows_us = theirs[me] == self.incarnations[me] || !Rule::AnswerIsForThisRun.holds();
        let voting = self.is_voting();
        self.clocks.hear(from, status.clock_ms.into(), self.now);
        let peer = &mut self.peers[from.get()];
        peer.foreign = false;
        (peer.heard_ms, peer.status_ms) = (self.now.monotonic_ms, self.now.monotonic_ms);
        peer.voting = status.voting;
        peer.seq = ballot.seq;
        peer.told_seq = peer.told_seq.max(ballot.seq);
        peer.stored_seq = Seq(status.stored_seq.into());
        if !status.voting {
            // It waits to hear which of its incarnations we have stored.
            peer.status_is_due |= voting;
            self.store_incarnation_of(from);
            return Ok(());
        }
        // Every status repeats the answer. Replying to a repeated question would never end while
        // both sides ask.
        if voting && BarrierId(status.barrier.into()) > peer.barrier_to_answer {
            peer.barrier_to_answer = BarrierId(status.barrier.into());
            peer.status_is_due = true;
        }
        if knows_us {
            let id = BarrierId(status.barrier_answered.into());
            self.barriers.answer(from, id, ballot.seq, ballot.accepted, status.clock_ms.into());
            self.survey.answer(from, status.survey_answered.into(), ballot.accepted, buffered);
        }
        if self.is_relaying() {
            self.count_for_recovery(from, Incarnation::from_bits(status.stored_incarnation.into()));
        } else if !self.try_ballot(from, status) {
            self.peers[from.get()].parked.push(body, self.now.monotonic_ms);
        }
        Ok(())
    }

    /// Acts on a voter's ballot, unless payloads that it names are missing.
    pub(super) fn try_ballot(&mut self, from: ReplicaIndex, status: &ArchivedStatus<'_>) -> bool {
        let Ok(mut ballot) = status.ballot() else { return true };
        if !self.has_machine() {
            return false;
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
        self.gla.handle(from, &ballot);
        self.count_for_recovery(from, Incarnation::from_bits(status.stored_incarnation.into()));
        if status.survey != 0 && self.is_voting() {
            self.on_survey(from, status.survey.into());
        }
        true
    }

    fn merge_incarnations(&mut self, theirs: &[Incarnation]) {
        for replica in ReplicaSet::all(self.settings.replicas).iter() {
            let newer = theirs[replica.get()];
            if newer <= self.incarnations[replica.get()] {
                continue;
            }
            if replica == self.settings.me {
                self.on_superseded(newer);
                continue;
            }
            self.incarnations[replica.get()] = newer;
            if Rule::ForgetOldRun.holds() {
                self.gla.forget(replica);
                self.barriers.forget(replica);
                self.forget_for_recovery(replica);
            }
            if Rule::SurveyEndsOnRestart.holds() {
                self.survey.abandon();
            }
            self.download.take_if(|it| it.donor == replica);
            let peer = &mut self.peers[replica.get()];
            let (linked, pushed) = (peer.linked, self.requests.unlearned_batches().start);
            let challenge_to_answer = peer.challenge_to_answer;
            *peer = Peer {
                linked,
                pushed,
                challenge_to_answer,
                status_is_due: true,
                ..Peer::default()
            };
        }
    }

    /// Appends to `out` the frames that are due to a peer. Call it again if it appended any.
    pub fn poll_transmit(&mut self, to: ReplicaIndex, out: &mut Rope) {
        if self.halt.is_some() {
            return;
        }
        self.transmit_roll_call(to, out);
        if matches!(self.role, Role::Blank(_)) {
            return;
        }
        let status_is_due = self.peers[to.get()].status_is_due || self.gla.is_due(to);
        if status_is_due {
            self.transmit_own_payloads(to, out);
        }
        self.transmit_fetches(to, out);
        self.transmit_download(to, out);
        self.transmit_upload(to, out);
        if status_is_due {
            self.transmit_status(to, out);
        }
    }

    /// Only its origin sends a payload unasked, so it crosses each link once.
    fn transmit_own_payloads(&mut self, to: ReplicaIndex, out: &mut Rope) {
        let (unlearned, peer) = (self.requests.unlearned_batches(), &mut self.peers[to.get()]);
        let unsent = std::mem::replace(&mut peer.pushed, unlearned.end)..unlearned.end;
        // The copy gets the whole link. What is written meanwhile is kept, and fetched after it.
        if peer.upload.as_ref().is_some_and(Upload::is_sending) {
            return;
        }
        // A peer that has missed more than this fetches the older ones, at its own pace.
        let (mut first, mut room) =
            (unlearned.start.max(unsent.start), self.settings.unlearned_bytes);
        while first > unsent.start
            && let Some(batch) = self.payloads.get(self.own_id(first - 1))
            && let Some(left) = room.checked_sub(payloads::cost(batch))
        {
            (first, room) = (first - 1, left);
        }
        for counter in first..unsent.end {
            self.transmit_payload(self.own_id(counter), out);
        }
    }

    /// Whether it was there to send.
    pub(super) fn transmit_payload(&mut self, id: CommandId, out: &mut Rope) -> bool {
        let Some(payload) = self.payloads.payload(id) else { return false };
        frames::write_payload(self.cluster.id, id, payload, out);
        self.counters.payloads_sent += 1;
        true
    }

    fn transmit_status(&mut self, to: ReplicaIndex, out: &mut Rope) {
        let ballot = self.gla.ballot_for(to);
        let peer = &self.peers[to.get()];
        let survey_answered = self.survey_answer_for(to);
        let status = Status {
            incarnations: self.incarnations.map(Incarnation::bits),
            stored_incarnation: self.stored_incarnation(to).bits(),
            voting: self.is_voting(),
            seq: ballot.seq.0,
            stored_seq: if self.is_voting() { self.gla.stored_seq().0 } else { ballot.seq.0 },
            learned: ballot.learned.words(),
            accepted: ballot.accepted.words(),
            vote: ballot.vote.map_or(&[], SetView::words),
            has_vote: ballot.vote.is_some(),
            wants_vote: ballot.wants_vote,
            barrier: self.barriers.question_for(to).unwrap_or_default().0,
            barrier_answered: peer.barrier_to_answer.0,
            clock_ms: self.now.wall_ms,
            survey: self.survey.question_for(to),
            survey_answered,
            buffered: if survey_answered == 0 { &[] } else { self.gla.buffered().view().words() },
        };
        self.transmit(Message::Status(&status), out);
        self.gla.mark_sent(to);
        let peer = &mut self.peers[to.get()];
        peer.status_is_due = false;
        peer.told_seq = peer.told_seq.max(self.gla.seq());
        if survey_answered != 0 {
            peer.survey.mark_sent();
        }
    }

    pub(super) fn transmit(&self, message: Message<'_>, out: &mut Rope) {
        frames::write(&Envelope { cluster: self.cluster.id, message }, &mut out.own);
    }
}
