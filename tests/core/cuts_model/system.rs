//! A state is a chain, with every learner that any way of learning it can lead to.
//!
//! What a replica learns shows only in its marks, and a mark that is slow to be learned is as good as
//! one made later by a replica that lags. So a step adds a batch, or the mark of any learner at all.
//! That keeps the search small, and stands for any number of replicas that only listen.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use larsm::internals::base::rules::Rule;
use stateright::{Model, Property};

use super::chain::{Chain, Item, origin};
use super::learner::Learner;

pub const AGREEMENT: &str = "each ordered batch runs at one cut, after the same batches";

#[derive(Clone, Copy, Debug)]
pub struct System {
    /// The replicas that may mark.
    pub markers: u8,
    pub marks: u32,
    pub ordered: u32,
    pub commuting: u32,
    pub without: Option<Rule>,
}

#[derive(Clone, Debug)]
pub struct State {
    chain: Chain,
    learners: Vec<Arc<Learner>>,
    /// The first so many learners were checked with a shorter chain.
    checked: usize,
}

/// The learners follow from the chain.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.chain.hash(hasher);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        self.chain == other.chain
    }
}

impl State {
    fn admit(&mut self, learner: Learner) {
        if !self.learners.iter().any(|it| **it == learner) {
            self.learners.push(Arc::new(learner));
        }
    }

    /// Lets every learner learn any longer prefix, also without applying it, hand on a snapshot, or
    /// restart from its log.
    fn close(&mut self) {
        let (prefixes, mut index) = (self.chain.prefixes(), 0);
        while let Some(learner) = self.learners.get(index).cloned() {
            let (learned, is_new) = (learner.cuts.learned(), index >= self.checked);
            let untried = prefixes.iter().rev().take(if is_new { usize::MAX } else { 1 });
            for longer in
                untried.take_while(|&it| it != learned && it.view().contains(learned.view()))
            {
                self.admit(learner.putting_off(longer, &self.chain));
            }
            if is_new {
                self.admit(Learner::clone(&learner).applying(&self.chain));
                self.admit(learner.copy());
                if learner.cuts.last_obeyed().is_some() {
                    self.admit(Learner::default().replaying(&learner.cuts, &self.chain));
                }
            }
            index += 1;
        }
    }

    fn unchecked(&self) -> impl Iterator<Item = &Learner> {
        self.learners[self.checked..].iter().map(Arc::as_ref)
    }

    fn all_agree(&self) -> bool {
        let longest = self.learners.iter().map(|it| &it.runs).max_by_key(|runs| runs.len());
        self.learners.iter().all(|it| longest.is_some_and(|runs| runs.starts_with(&it.runs)))
    }

    /// Any earlier applied set may be the one that the snapshot or the last record had.
    fn logs_replay_exactly(&self) -> bool {
        self.unchecked().all(|writer| {
            let (applied, last_cut) = (writer.cuts.applied(), writer.cuts.last_obeyed());
            // One that has obeyed no cut since it took up a snapshot has no log from before that.
            let starts = self.learners.iter().filter(|start| {
                start.is_settled()
                    && applied.view().contains(start.cuts.applied().view())
                    && (last_cut.is_some() || start.runs.len() == writer.runs.len())
            });
            starts
                .map(|start| start.replaying(&writer.cuts, &self.chain))
                .all(|reader| reader.copy() == writer.copy())
        })
    }

    /// If all the others fall silent, a claim and a cut free what a replica holds, and it then rests.
    fn anyone_can_finish_alone(&self, markers: u8) -> bool {
        let whole = self.chain.prefixes().pop().unwrap_or_default();
        let mut learners = self.unchecked().filter(|it| *it.cuts.learned() == whole);
        learners.all(|learner| {
            (0..markers).map(origin).all(|me| {
                let (mut chain, mut learner) =
                    (self.chain.clone(), learner.clone().applying(&self.chain));
                for _ in 0..3 {
                    let Some(mark) = learner.cuts.next_mark(me, chain.last_of(me), true) else {
                        return learner.is_settled();
                    };
                    chain = chain.with(me, Item::Mark(mark));
                    learner = learner.learning(&chain.prefixes().pop().unwrap(), &chain);
                }
                false
            })
        })
    }
}

impl Model for System {
    type State = State;
    /// Whose it is, and what.
    type Action = (u8, Item);

    fn init_states(&self) -> Vec<State> {
        Rule::remove(self.without);
        vec![State { chain: Chain::default(), learners: vec![Arc::default()], checked: 0 }]
    }

    fn actions(&self, State { chain, learners, .. }: &State, actions: &mut Vec<(u8, Item)>) {
        Rule::remove(self.without);
        for (item, most) in [(Item::Commuting, self.commuting), (Item::Ordered, self.ordered)] {
            // Later batches get lower ids, so that the order of ids is not that of the chain.
            let sender = 15 - chain.count(|it| !matches!(it, Item::Mark(_))) as u8;
            actions.extend((chain.count(|it| *it == item) < most).then_some((sender, item)));
        }
        if chain.count(|it| matches!(it, Item::Mark(_))) == self.marks {
            return;
        }
        for (replica, me) in (0..self.markers).map(|it| (it, origin(it))) {
            let markers =
                learners.iter().filter(|it| !it.cuts.has_next() || it.cuts.awaits_cut(chain));
            for mark in markers.filter_map(|it| it.cuts.next_mark(me, chain.last_of(me), true)) {
                let action = (replica, Item::Mark(mark));
                if !actions.contains(&action) {
                    actions.push(action);
                }
            }
        }
    }

    fn next_state(&self, before: &State, (replica, item): (u8, Item)) -> Option<State> {
        Rule::remove(self.without);
        let (chain, learners) = (before.chain.with(origin(replica), item), before.learners.clone());
        let mut state = State { chain, checked: learners.len(), learners };
        state.close();
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(AGREEMENT, |_, state: &State| state.all_agree()),
            Property::always("each batch is applied once", |_, state: &State| {
                state.unchecked().all(|it| it.is_exact(&state.chain))
            }),
            Property::always("applying is foreseen", |_, state: &State| {
                state.unchecked().all(|it| it.sees_ahead(&state.chain))
            }),
            Property::always("a log replays exactly", |_, state: &State| {
                state.logs_replay_exactly()
            }),
            Property::always("nothing gets stuck", |system: &Self, state: &State| {
                state.anyone_can_finish_alone(system.markers)
            }),
            // Without this, a model in which nothing can happen would pass.
            Property::sometimes("two replicas' cuts are obeyed", |_, state: &State| {
                let author = |it: &Learner, run: usize| Some(it.runs.get(run)?.cut?.origin);
                state
                    .unchecked()
                    .any(|it| author(it, 1).is_some() && author(it, 0) != author(it, 1))
            }),
        ]
    }
}
