//! GLA_Δ: one lattice agreement per sequence number, over cumulative sets of command ids.
//!
//! The paper's four messages are all a [`Ballot`], which says where its sender stands:
//!
//! | Paper    | Ballot                                              |
//! |----------|-----------------------------------------------------|
//! | `prop`   | `wants_vote`, proposing `accepted`                  |
//! | `accept` | a `vote` equal to the proposal                      |
//! | `reject` | a larger `vote`                                     |
//! | `decide` | a `seq` above the receiver's, with `learned`        |
//!
//! A ballot is built when it can be sent and supersedes all earlier ones, so nothing queues here.
//! [`Pace`] decides who gets one unasked.
//!
//! Call order: feed [`Gla::buffer`], [`Gla::handle`] and [`Gla::tick`]; call [`Gla::agree`]; apply
//! whatever [`Gla::learned`] has gained; if [`Gla::needs_sync`], store `seq`, `learned` and
//! `accepted` between [`Gla::begin_sync`] and [`Gla::end_sync`]; and send [`Gla::ballot_for`] to
//! each replica for which [`Gla::is_due`]. Pass a ballot in only when holding every payload that
//! [`Gla::payloads_needed`] names.

use super::instance::{Instance, Tally};
use super::pace::Pace;
use crate::base::rules::Rule;
use crate::lattice::{
    CommandId, CommandSet, Lattice, Operand, Origin, ReplicaIndex, ReplicaSet, Seq, SetView, Word,
};

/// An acceptor gives a proposer this long to finish before it proposes for itself, and a proposer
/// waits this long before it asks again.
const PATIENCE_TICKS: u8 = 4;

#[derive(Clone, Copy, Debug)]
pub struct Ballot<'a, W = u64> {
    pub seq: Seq,
    /// What the sender learned in the sequence before `seq`.
    pub learned: SetView<'a, W>,
    /// Includes `learned`.
    pub accepted: SetView<'a, W>,
    /// A value that the sender had accepted during `seq`, and will not forget.
    pub vote: Option<SetView<'a, W>>,
    pub wants_vote: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Stored {
    seq: Option<Seq>,
    accepted: CommandSet,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Gla {
    me: ReplicaIndex,
    peers: ReplicaSet,
    seq: Seq,
    /// Sets are cumulative, so the last entry of the paper's `LV` answers every late proposal.
    learned: CommandSet,
    buffer: CommandSet,
    instance: Instance<CommandSet>,
    /// Someone proposed in this sequence. Without that, heartbeats would finish it.
    engaged: bool,
    has_voted: bool,
    vote: CommandSet,
    quiet_ticks: u8,
    pace: Pace,
    to_ask: ReplicaSet,
    /// Told of this round, and asked only if it lasts.
    in_reserve: ReplicaSet,
    to_answer: ReplicaSet,
    /// Proposers whose answer waits for the disk, and what each proposed.
    waiting: ReplicaSet,
    proposals: Vec<CommandSet>,
    /// Without a disk, a vote counts as soon as it is cast.
    has_disk: bool,
    syncing: Stored,
    synced: Stored,
    /// Rounds that this replica ran in the last sequence in which it proposed.
    rounds_run: Option<u32>,
}

impl Gla {
    pub fn new(me: ReplicaIndex, replicas: usize, has_disk: bool) -> Self {
        Self {
            me,
            peers: ReplicaSet::all(replicas).without(ReplicaSet::of(me)),
            seq: Seq::default(),
            learned: CommandSet::default(),
            buffer: CommandSet::default(),
            instance: Instance::new(replicas, CommandSet::default()),
            engaged: false,
            has_voted: false,
            vote: CommandSet::default(),
            quiet_ticks: 0,
            pace: Pace::default(),
            to_ask: ReplicaSet::EMPTY,
            in_reserve: ReplicaSet::EMPTY,
            to_answer: ReplicaSet::EMPTY,
            waiting: ReplicaSet::EMPTY,
            proposals: vec![CommandSet::default(); replicas],
            has_disk,
            syncing: Stored::default(),
            synced: Stored::default(),
            rounds_run: None,
        }
    }

    /// Takes up what was last stored.
    pub fn resume(&mut self, seq: Seq, learned: &CommandSet, accepted: &CommandSet) {
        self.decide(seq, learned.view());
        self.instance.accept(accepted);
    }

    pub fn seq(&self) -> Seq {
        self.seq
    }

    pub fn learned(&self) -> &CommandSet {
        &self.learned
    }

    pub fn accepted(&self) -> &CommandSet {
        self.instance.accepted()
    }

    pub fn buffered(&self) -> &CommandSet {
        &self.buffer
    }

    pub fn is_proposing(&self) -> bool {
        self.instance.round() > 0
    }

    /// See [`Pace`].
    pub fn is_slow(&self) -> bool {
        self.pace.is_slow()
    }

    /// See [`Pace::favourite`].
    pub fn favour(&mut self, peer: Option<ReplicaIndex>) {
        self.pace.favourite = peer;
    }

    pub fn is_favourite_outrun(&self) -> bool {
        self.pace.is_favourite_outrun()
    }

    pub fn is_idle(&self) -> bool {
        !self.is_proposing() && !self.has_buffered() && self.learned.contains(self.accepted())
    }

    pub fn take_rounds_run(&mut self) -> Option<u32> {
        self.rounds_run.take()
    }

    /// The paper's `ReceiveValue`. An origin must buffer its ids in order.
    pub fn buffer(&mut self, id: CommandId) {
        let fits = self.buffer.insert(id);
        assert!(fits, "an origin skipped some of its ids");
    }

    /// Proposes to drop the entries of a replica's earlier incarnations. Every replica must have
    /// stored, as learned, every command that they will ever have.
    pub fn retire_before(&mut self, origin: Origin) {
        self.buffer.retire_before(origin);
    }

    /// G2: what is already learned does not count as buffered.
    fn has_buffered(&self) -> bool {
        if Rule::G2.holds() {
            !self.learned.contains(&self.buffer)
        } else {
            !self.buffer.is_empty()
        }
    }

    /// The paper's `Agree()`, guard included. `wanted` asks for an agreement in any case.
    pub fn agree(&mut self, wanted: bool) {
        // G3. A proposer usually finishes, and its `decide` is cheaper than a second agreement.
        let stranded = Rule::G3.holds()
            && self.quiet_ticks >= PATIENCE_TICKS
            && !self.learned.contains(self.accepted());
        if self.is_proposing() || !(wanted || stranded || self.has_buffered()) {
            return;
        }
        // The buffer is joined once per sequence, which is what bounds the rounds. It is kept, so
        // that a proposer who is told `decide` without its own commands tries again at once (G3).
        self.instance.accept(&self.buffer);
        if !(Rule::G2.holds() && Rule::G3.holds()) {
            self.buffer.clear();
        }
        self.engaged = true;
        self.start_round();
    }

    fn start_round(&mut self) {
        self.instance.propose();
        self.quiet_ticks = 0;
        let is_first = self.instance.round() == 1;
        self.to_ask = if is_first { self.pace.first_to_ask(self.peers) } else { self.peers };
        self.in_reserve = self.peers.without(self.to_ask);
        self.to_answer = self.to_answer.with(self.in_reserve);
        self.vote();
    }

    /// The set whose unlearned payloads must be at hand before `handle` sees this ballot.
    pub fn payloads_needed<'a, W: Word>(&self, ballot: &Ballot<'a, W>) -> Option<SetView<'a, W>> {
        (ballot.seq >= self.seq || ballot.wants_vote).then_some(ballot.accepted)
    }

    pub fn handle<W: Word>(&mut self, from: ReplicaIndex, ballot: &Ballot<'_, W>) {
        if ballot.seq < self.seq {
            if ballot.wants_vote {
                // Δ2: adopt a late proposal, and answer `decide`.
                self.buffer.union(ballot.accepted);
                self.to_answer.insert(from);
            }
            return;
        }
        if self.is_proposing() && ballot.seq > self.seq {
            self.pace.on_answered(self.instance.answered().with(ReplicaSet::of(from)), self.peers);
        }
        self.decide(ballot.seq, ballot.learned);
        self.instance.accept(ballot.accepted);
        self.engaged |= ballot.wants_vote || ballot.vote.is_some();
        if ballot.wants_vote {
            self.waiting.insert(from);
            ballot.accepted.copy_into(&mut self.proposals[from.get()]);
        }
        if let Some(vote) = ballot.vote {
            let tally = self.instance.count(from, vote);
            let mut step = Step::after(tally, &mut self.learned);
            // Without G1, as in the paper, what f rounds of rejections have built is learned.
            let is_last_round =
                !Rule::G1.holds() && self.instance.round() as usize >= self.peers.len() / 2;
            if is_last_round && matches!(step, Step::Retry) {
                self.learned.union(vote);
                step = Step::Finish;
            }
            self.take(step);
        }
        self.vote();
    }

    /// Adopts a value that was learned in the sequence before `seq`. It contains everything
    /// learned in earlier ones, so those can be skipped.
    pub fn decide(&mut self, seq: Seq, learned: SetView<'_, impl Word>) {
        if seq >= self.seq {
            self.learned.union(learned);
            self.instance.accept(learned);
        }
        if seq > self.seq {
            self.enter(seq);
        }
    }

    fn enter(&mut self, seq: Seq) {
        if self.is_proposing() {
            self.rounds_run = Some(self.instance.round());
        }
        self.seq = seq;
        self.instance.reset();
        self.engaged = false;
        self.has_voted = false;
        self.quiet_ticks = 0;
        self.pace.on_next_sequence();
        (self.to_ask, self.in_reserve) = (ReplicaSet::EMPTY, ReplicaSet::EMPTY);
        self.to_answer = self.to_answer.with(std::mem::take(&mut self.waiting));
    }

    /// Casts our vote, releases the answers that it covers, and counts it ourselves.
    fn vote(&mut self) {
        let accepted = self.instance.accepted();
        let value = if self.has_disk && Rule::SyncBeforeReply.holds() {
            let synced = &self.synced.accepted;
            // An outdated vote for nothing new would only waste the sequence.
            let useful = synced == accepted || !self.learned.contains(synced);
            (self.synced.seq == Some(self.seq) && useful).then_some(synced)
        } else {
            Some(accepted)
        };
        let Some(value) = value.filter(|_| self.engaged) else { return };
        if self.pace.is_slow() && !(self.has_voted && self.vote == *value) {
            self.to_answer = self.peers;
        }
        self.vote.clone_from(value);
        self.has_voted = true;
        for proposer in self.waiting.iter() {
            if self.vote.contains(&self.proposals[proposer.get()]) {
                self.waiting.remove(proposer);
                self.to_answer.insert(proposer);
            }
        }
        let step = Step::after(self.instance.count(self.me, &self.vote), &mut self.learned);
        self.take(step);
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Wait => {}
            Step::Finish => {
                self.pace.on_answered(self.instance.answered(), self.peers);
                if self.pace.is_slow() {
                    self.to_answer = self.peers;
                }
                self.enter(self.seq.next());
            }
            // G1: there is no last round.
            Step::Retry => self.start_round(),
        }
    }

    /// Marks a few milliseconds gone by.
    pub fn tick(&mut self) {
        self.pace.on_tick();
        self.to_ask = self.to_ask.with(std::mem::take(&mut self.in_reserve));
        self.quiet_ticks =
            if self.is_idle() { 0 } else { PATIENCE_TICKS.min(self.quiet_ticks + 1) };
        if self.is_proposing() && self.quiet_ticks == PATIENCE_TICKS {
            self.quiet_ticks = 0;
            self.to_ask = self.instance.unanswered().without(ReplicaSet::of(self.me));
        }
    }

    /// Discards the votes of a replica that has started again.
    pub fn forget(&mut self, replica: ReplicaIndex) {
        self.instance.forget(replica);
        self.waiting.remove(replica);
    }

    pub fn needs_sync(&self) -> bool {
        self.has_disk
            && (self.is_proposing() || !self.waiting.is_empty())
            && (self.syncing.seq != Some(self.seq) || self.syncing.accepted != *self.accepted())
    }

    pub fn begin_sync(&mut self) {
        self.syncing.seq = Some(self.seq);
        self.syncing.accepted.clone_from(self.instance.accepted());
    }

    /// The state at the last `begin_sync` is on disk.
    pub fn end_sync(&mut self) {
        self.synced.seq = self.syncing.seq;
        self.synced.accepted.clone_from(&self.syncing.accepted);
        self.vote();
    }

    /// The sequence number that a restart would come back to.
    pub fn stored_seq(&self) -> Seq {
        if self.has_disk { self.synced.seq.unwrap_or_default() } else { self.seq }
    }

    pub fn is_due(&self, to: ReplicaIndex) -> bool {
        self.to_ask.with(self.to_answer).contains(to)
    }

    /// May also be sent when it is not due, as a heartbeat.
    pub fn ballot_for(&self, to: ReplicaIndex) -> Ballot<'_> {
        Ballot {
            seq: self.seq,
            learned: self.learned.view(),
            accepted: self.accepted().view(),
            vote: self.has_voted.then(|| self.vote.view()),
            wants_vote: self.to_ask.contains(to),
        }
    }

    pub fn mark_sent(&mut self, to: ReplicaIndex) {
        self.to_ask.remove(to);
        self.to_answer.remove(to);
    }
}

#[cfg(feature = "internals")]
impl Gla {
    /// Empties the sets that will not be read again, so that the model checker sees states that
    /// behave alike as equal.
    pub fn drop_scratch(&mut self) {
        self.instance.drop_scratch(|a, b| a.view().words().cmp(b.view().words()));
        for idle in self.peers.without(self.waiting).iter() {
            self.proposals[idle.get()].clear();
        }
        if !self.has_voted {
            self.vote.clear();
        }
        for outdated in [&mut self.syncing, &mut self.synced] {
            if outdated.seq != Some(self.seq) {
                outdated.accepted.clear();
            }
        }
        (self.pace, self.in_reserve) = Default::default();
        self.rounds_run = None;
    }
}

#[derive(Clone, Copy)]
enum Step {
    Wait,
    Finish,
    Retry,
}

impl Step {
    fn after(tally: Tally<'_, CommandSet>, learned: &mut CommandSet) -> Self {
        match tally {
            Tally::Open => Self::Wait,
            Tally::Rejected => Self::Retry,
            Tally::Chosen(value) => {
                learned.join(value);
                Self::Finish
            }
        }
    }
}
