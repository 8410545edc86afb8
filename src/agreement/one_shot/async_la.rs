//! The paper's AsyncLA and its Classifier.
//!
//! Round 0 leaves each participant with at least n - f inputs. It then walks down a binary tree of
//! Classifiers, each of which halves the range of heights that its group can have, and leaves every
//! *master* above every *slave*. A leaf has one height, and so one value.

use super::message::{Body, Inputs};
use super::step::{Group, Phase, Step};
use super::{Agreement, Error, Members, Message, take_first};
use crate::base::rules::Rule;
use crate::lattice::{Lattice, ReplicaIndex, ReplicaSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Stage {
    RoundZero,
    Classifying(Step),
    Decided,
}

/// The tree covers the `span` heights up to `n`.
#[derive(Clone, Copy, Debug, Hash)]
struct Tree {
    rounds: u32,
    span: usize,
}

impl Tree {
    fn new(f: usize) -> Self {
        // A1: round 0 leaves f + 1 possible heights, and each round tells only two halves apart.
        let heights = if Rule::A1.holds() { (f + 1).next_power_of_two() } else { f };
        Self { rounds: heights.next_power_of_two().ilog2(), span: heights }
    }

    fn has(self, group: Group) -> bool {
        (1..=self.rounds).contains(&group.round())
    }

    /// Line 7, `h(w) > k`. The label is the middle of the group's share of the span.
    fn is_above_label(self, group: Group, height: usize, n: usize) -> bool {
        let halves = 1 << group.round();
        let halves_below = 2 * usize::from(group.0) + 1 - halves;
        height * halves > (n - self.span) * halves + self.span * halves_below
    }
}

/// A participant in AsyncLA, which decides within 3·⌈log₂(f + 1)⌉ + 1 round trips on any schedule.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "internals", derive(Hash))]
pub struct AsyncLa<L> {
    members: Members,
    me: ReplicaIndex,
    tree: Tree,
    input: L,
    stage: Stage,
    /// The paper's `v`, and from line 8 its `w`.
    value: Inputs<L>,
    /// `value`, joined with the answers to this step.
    gathered: Inputs<L>,
    answered: ReplicaSet,
    round_trips: u32,
    /// The paper's `acceptVal`, by group. Readers join what they find, so only the join is kept.
    written: Vec<Option<Inputs<L>>>,
    to_ask: ReplicaSet,
    is_asking_again: bool,
    owed_input: ReplicaSet,
    owed_ack: ReplicaSet,
    /// For each of `owed_ack`, the latest step that it asked about.
    asked: Vec<Option<Step>>,
}

impl<L: Lattice> Agreement<L> for AsyncLa<L> {
    fn new(members: Members, me: usize, input: L) -> Result<Self, Error> {
        let (me, tree) = (members.index(me)?, Tree::new(members.may_stop));
        let value = Inputs::of(me, input.clone());
        let mut participant = Self {
            members,
            me,
            tree,
            input,
            stage: Stage::RoundZero,
            gathered: value.clone(),
            value,
            answered: ReplicaSet::EMPTY,
            round_trips: 0,
            written: vec![None; 1 << tree.rounds],
            to_ask: ReplicaSet::EMPTY,
            is_asking_again: false,
            owed_input: ReplicaSet::EMPTY,
            owed_ack: ReplicaSet::EMPTY,
            asked: vec![None; members.count],
        };
        participant.ask_all();
        participant.count(me, None);
        Ok(participant)
    }

    fn handle(&mut self, from: usize, message: Message<L>) -> Result<(), Error> {
        let from = self.members.admit(self.me, from, &message)?;
        match message.body {
            Body::Value { input, wants_answer } => {
                if wants_answer {
                    self.owed_input.insert(from);
                }
                if self.stage == Stage::RoundZero {
                    self.count(from, Some(&Inputs::of(from, input)));
                }
            }
            // A2: every round is answered, before it is reached here and after the decision.
            Body::Request { step, inputs }
                if self.tree.has(step.group) && inputs.is_none() == (step.phase == Phase::Read) =>
            {
                inputs.into_iter().for_each(|inputs| self.write(step.group, inputs));
                self.owed_ack.insert(from);
                self.asked[from.get()] = self.asked[from.get()].max(Some(step));
            }
            Body::Ack { step, inputs } if self.tree.has(step.group) => {
                if self.stage == Stage::Classifying(step) {
                    self.count(from, inputs.as_ref());
                }
            }
            _ => return Err(Error::Message),
        }
        Ok(())
    }

    fn poll_transmit(&mut self) -> Option<(usize, Message<L>)> {
        let (to, body) = self.next_answer().or_else(|| self.next_request())?;
        Some((to.get(), Message { members: self.members.code(), body }))
    }

    fn resend(&mut self) {
        if self.stage != Stage::Decided {
            self.to_ask = self.members.all().without(self.answered);
            self.is_asking_again = true;
        }
    }

    fn output(&self) -> Option<&L> {
        (self.stage == Stage::Decided).then_some(&self.value.joined)
    }

    fn round_trips(&self) -> u32 {
        self.round_trips
    }
}

impl<L: Lattice> AsyncLa<L> {
    fn ask_all(&mut self) {
        self.round_trips += 1;
        self.answered = ReplicaSet::EMPTY;
        self.to_ask = self.members.all().without(ReplicaSet::of(self.me));
    }

    /// Counts an answer to the current step, and after n - f of them moves on.
    fn count(&mut self, from: ReplicaIndex, inputs: Option<&Inputs<L>>) {
        inputs.into_iter().for_each(|inputs| self.gathered.join(inputs));
        self.answered.insert(from);
        if self.answered.len() >= self.members.count - self.members.may_stop {
            self.finish_step();
        }
    }

    fn finish_step(&mut self) {
        let Stage::Classifying(Step { group, phase }) = self.stage else {
            // The others need our input even if we finish round 0 before it has been sent.
            self.owed_input = self.owed_input.with(self.to_ask);
            self.value.clone_from(&self.gathered);
            return self.classify(Group::ROOT);
        };
        let height = self.gathered.owners().len();
        match phase {
            Phase::Write => self.begin(Step { group, phase: Phase::Read }),
            Phase::Read if self.tree.is_above_label(group, height, self.members.count) => {
                self.value.clone_from(&self.gathered);
                self.begin(Step { group, phase: Phase::WriteBack });
            }
            // A slave keeps the value that it came with.
            Phase::Read => self.classify(group.child(false)),
            Phase::WriteBack => {
                self.value.clone_from(&self.gathered);
                self.classify(group.child(true));
            }
        }
    }

    fn classify(&mut self, group: Group) {
        if !self.tree.has(group) {
            self.stage = Stage::Decided;
            (self.to_ask, self.answered) = Default::default();
            self.gathered.clone_from(&self.value);
            return;
        }
        // A2: the paper's line 0 would erase what a quicker participant has written.
        if !Rule::A2.holds() {
            self.written.fill(None);
        }
        self.begin(Step { group, phase: Phase::Write });
    }

    fn begin(&mut self, step: Step) {
        self.stage = Stage::Classifying(step);
        self.ask_all();
        self.gathered.clone_from(&self.value);
        if step.phase != Phase::Read {
            self.write(step.group, self.value.clone());
        }
        let own_answer = self.ack(step);
        self.count(self.me, own_answer.as_ref());
    }

    fn write(&mut self, group: Group, inputs: Inputs<L>) {
        match &mut self.written[usize::from(group.0)] {
            Some(written) => written.join(&inputs),
            empty => *empty = Some(inputs),
        }
    }

    /// Line 2 only counts its answers, so they carry nothing.
    fn ack(&self, step: Step) -> Option<Inputs<L>> {
        let written = self.written[usize::from(step.group.0)].as_ref();
        written.filter(|_| step.phase != Phase::Write).cloned()
    }

    fn next_answer(&mut self) -> Option<(ReplicaIndex, Body<L>)> {
        if let Some(to) = take_first(&mut self.owed_input) {
            return Some((to, Body::Value { input: self.input.clone(), wants_answer: false }));
        }
        let to = take_first(&mut self.owed_ack)?;
        let step = self.asked[to.get()].take()?;
        Some((to, Body::Ack { step, inputs: self.ack(step) }))
    }

    fn next_request(&mut self) -> Option<(ReplicaIndex, Body<L>)> {
        let to = take_first(&mut self.to_ask)?;
        let body = match self.stage {
            Stage::Classifying(step) => {
                let inputs = (step.phase != Phase::Read).then(|| self.value.clone());
                Body::Request { step, inputs }
            }
            _ => Body::Value { input: self.input.clone(), wants_answer: self.is_asking_again },
        };
        Some((to, body))
    }
}
