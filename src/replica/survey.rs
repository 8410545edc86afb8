//! Surveys: finding out what can no longer arrive, so that tombstones and old origins can go.
//!
//! A survey's question travels with the asker's learned set. Every replica stores that set, so that
//! it prepares nothing without it again, and answers with all the commands that it holds. Once the
//! asker has learned those too, it has every command that was prepared on less, and every command
//! of a past incarnation. Any restart abandons the survey, because commands may have been in
//! flight from the run that ended.
//!
//! One survey *settles* the stamps up to the highest that was learned when it began. The next makes
//! sure that everyone has seen all of those, and that is the horizon.

use super::Replica;
use super::log::Ticket;
use super::machine::StateMachine;
use crate::base::rules::Rule;
use crate::lattice::{
    CommandSet, Incarnation, Lattice, MAX_REPLICAS, Origin, ReplicaIndex, ReplicaSet, SetView,
    Stamp, Word,
};

const INTERVAL_MS: u64 = 100;

#[derive(Clone, Copy, Default)]
struct Mark {
    time: u64,
    incarnations: [Incarnation; MAX_REPLICAS],
}

#[derive(Default)]
pub struct Survey {
    id: u64,
    running: Option<Mark>,
    unanswered: ReplicaSet,
    held: CommandSet,
    next_start_ms: u64,
    settled: Mark,
    horizon_time: u64,
}

impl Survey {
    pub fn horizon(&self) -> Stamp {
        if self.horizon_time == 0 { Stamp::ZERO } else { Stamp::last_at(self.horizon_time) }
    }

    pub fn question_for(&self, peer: ReplicaIndex) -> u64 {
        if self.unanswered.contains(peer) { self.id } else { 0 }
    }

    pub fn answer<W: Word>(
        &mut self,
        from: ReplicaIndex,
        id: u64,
        accepted: SetView<'_, W>,
        buffered: SetView<'_, W>,
    ) {
        if id == self.id && self.unanswered.remove(from) {
            self.held.union(accepted);
            if Rule::SurveyCountsBuffered.holds() {
                self.held.union(buffered);
            }
        }
    }

    pub fn abandon(&mut self) {
        self.running = None;
        self.unanswered = ReplicaSet::EMPTY;
    }
}

/// Our side of a peer's survey.
#[derive(Default)]
pub struct SurveyReply {
    id: u64,
    /// The write after which we may answer.
    ticket: Ticket,
    pub is_owed: bool,
}

impl SurveyReply {
    pub fn mark_sent(&mut self) {
        self.is_owed = false;
    }
}

impl<M: StateMachine, T> Replica<M, T> {
    pub(super) fn tick_survey(&mut self, wants_horizon: bool) {
        self.apply_learned();
        let (me, survey) = (self.settings.me, &self.survey);
        if let Some(mark) = survey.running
            && survey.unanswered.is_empty()
            && self.survey_answer_for(me) == survey.id
            && (self.gla.learned().contains(&survey.held) || !Rule::SurveyLearnsWhatIsHeld.holds())
        {
            let before = std::mem::replace(&mut self.survey.settled, mark);
            let before = if Rule::HorizonTakesTwoSurveys.holds() { before } else { mark };
            self.survey.horizon_time = before.time;
            self.survey.running = None;
            for origin in self.retirable(&before.incarnations).collect::<Vec<_>>() {
                self.gla.retire_before(origin);
            }
        }
        if self.survey.running.is_some()
            || self.now.monotonic_ms < self.survey.next_start_ms
            || !wants_horizon && self.retirable(&self.incarnations).next().is_none()
        {
            return;
        }
        let survey = &mut self.survey;
        survey.id += 1;
        survey.running =
            Some(Mark { time: self.learner.latest_time, incarnations: self.incarnations });
        survey.next_start_ms = self.now.monotonic_ms + INTERVAL_MS;
        survey.unanswered = self.settings.peers();
        survey.held.clone_from(self.gla.accepted());
        survey.held.join(self.gla.buffered());
        self.peers.iter_mut().for_each(|peer| peer.status_is_due = true);
        self.on_survey(me, self.survey.id);
    }

    /// The origins before which entries could be dropped, given these current incarnations.
    fn retirable(&self, current: &[Incarnation; MAX_REPLICAS]) -> impl Iterator<Item = Origin> {
        self.payloads.held().view().origins().filter_map(|origin| {
            let current = *current.get(origin.replica().get())?;
            (origin.incarnation() < current).then(|| Origin::new(origin.replica(), current))
        })
    }

    /// Called once the learned set that came with the question is ours too.
    pub(super) fn on_survey(&mut self, from: ReplicaIndex, id: u64) {
        if id > self.peers[from.get()].survey.id {
            let ticket = self.request_sync();
            self.peers[from.get()].survey = SurveyReply { id, ticket, is_owed: false };
        }
        self.peers[from.get()].survey.is_owed = true;
        self.peers[from.get()].status_is_due |= self.survey_answer_for(from) != 0;
    }

    pub(super) fn survey_answer_for(&self, asker: ReplicaIndex) -> u64 {
        let reply = &self.peers[asker.get()].survey;
        let is_stored = self.log.has_synced(reply.ticket) || !Rule::SurveyAnswerIsSynced.holds();
        if reply.is_owed && is_stored { reply.id } else { 0 }
    }
}
