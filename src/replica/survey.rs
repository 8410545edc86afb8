//! Surveys: finding out what can no longer arrive, so that tombstones and old origins can go.
//!
//! A survey's question travels with the asker's learned set. Every replica applies and stores that
//! set, so that it prepares nothing without it again, and answers with all the commands that it
//! holds. Once the asker has applied those too, it has every command that was prepared on less, and every command
//! of a past incarnation. Any restart abandons the survey, because commands may have been in
//! flight from the run that ended.
//!
//! One survey *settles* the stamps up to the highest that was learned when it began. The next makes
//! sure that everyone has seen all of those, and that is the horizon.

use super::formation::CrashVector;
use super::learner::{Learner, Step};
use super::log::{Log, Ticket};
use super::machine::StateMachine;
use super::peers::ByReplica;
use super::settings::Settings;
use crate::agreement::Gla;
use crate::base::rules::Rule;
use crate::lattice::{CommandSet, Lattice, Origin, ReplicaIndex, ReplicaSet, SetView, Stamp, Word};

const INTERVAL_MS: u64 = 100;

/// How far the replica had got when a survey began.
#[derive(Clone, Copy, Default)]
pub struct Start {
    pub time: u64,
    pub incarnations: CrashVector,
}

/// Our side of a survey, be it a peer's or our own.
#[derive(Default)]
struct Reply {
    id: u64,
    /// What must be applied, and then the write after which we may answer.
    step: Step,
    ticket: Option<Ticket>,
    is_owed: bool,
}

pub struct Surveys {
    settings: Settings,
    id: u64,
    running: Option<Start>,
    unanswered: ReplicaSet,
    held: CommandSet,
    next_start_ms: u64,
    settled: Start,
    horizon_time: u64,
    replies: ByReplica<Reply>,
}

impl Surveys {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            id: 0,
            running: None,
            unanswered: ReplicaSet::EMPTY,
            held: CommandSet::default(),
            next_start_ms: 0,
            settled: Start::default(),
            horizon_time: 0,
            replies: ByReplica::new(&settings),
        }
    }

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

    pub fn on_restart_of(&mut self, peer: ReplicaIndex) {
        self.replies[peer] = Reply::default();
        if Rule::SurveyEndsOnRestart.holds() {
            (self.running, self.unanswered) = (None, ReplicaSet::EMPTY);
        }
    }

    /// Ends our survey if it can end, and retires what that allows of the origins in `commands`.
    pub fn conclude(
        &mut self,
        gla: &mut Gla,
        applied: &CommandSet,
        commands: &CommandSet,
        log: &Log,
    ) {
        if let Some(start) = self.running
            && self.unanswered.is_empty()
            && self.answer_for(self.settings.me, log) == self.id
            && (applied.contains(&self.held) || !Rule::SurveyLearnsWhatIsHeld.holds())
        {
            let before = std::mem::replace(&mut self.settled, start);
            let before = if Rule::HorizonTakesTwoSurveys.holds() { before } else { start };
            (self.horizon_time, self.running) = (before.time, None);
            retirable(commands, &before.incarnations).for_each(|origin| gla.retire_before(origin));
        }
    }

    pub fn can_start(&self, now_ms: u64) -> bool {
        self.running.is_none() && now_ms >= self.next_start_ms
    }

    /// Every peer must then be sent a status.
    pub fn start(&mut self, start: Start, gla: &Gla, step: Step, now_ms: u64) {
        self.id += 1;
        self.running = Some(start);
        self.next_start_ms = now_ms + INTERVAL_MS;
        self.unanswered = self.settings.peers();
        self.held.clone_from(gla.accepted());
        self.held.join(gla.buffered());
        self.on_question(self.settings.me, self.id, step);
    }

    /// `step` is of a learned set that contains the one that came with the question.
    pub fn on_question(&mut self, from: ReplicaIndex, id: u64, step: Step) {
        let reply = &mut self.replies[from];
        if id > reply.id {
            (reply.id, reply.step, reply.ticket) = (id, step, None);
        }
        reply.is_owed = true;
    }

    /// Has the disk store what questions have been waiting to see applied.
    pub fn store_applied<M: StateMachine>(&mut self, learner: &Learner<M>, log: &mut Log) {
        for reply in self.replies.iter_mut().filter(|it| it.is_owed && it.ticket.is_none()) {
            if learner.has_applied(reply.step) || !Rule::SurveyAnswerIsApplied.holds() {
                reply.ticket = Some(log.request_sync());
            }
        }
    }

    /// Zero if none is due.
    pub fn answer_for(&self, asker: ReplicaIndex, log: &Log) -> u64 {
        let reply = &self.replies[asker];
        let is_stored = |ticket| log.has_synced(ticket) || !Rule::SurveyAnswerIsSynced.holds();
        if reply.is_owed && reply.ticket.is_some_and(is_stored) { reply.id } else { 0 }
    }

    pub fn mark_answered(&mut self, asker: ReplicaIndex) {
        self.replies[asker].is_owed = false;
    }
}

/// The origins before which entries of `commands` could be dropped, given these incarnations.
pub fn retirable(commands: &CommandSet, current: &CrashVector) -> impl Iterator<Item = Origin> {
    commands.view().origins().filter_map(|origin| {
        let current = *current.get(origin.replica().get())?;
        (origin.incarnation() < current).then(|| Origin::new(origin.replica(), current))
    })
}
