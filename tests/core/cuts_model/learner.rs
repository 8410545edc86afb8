//! The real `Cuts` of one replica, with a record of what it was told to apply.

use larsm::internals::agreement::cuts::{Cuts, Stretch};
use larsm::internals::lattice::{CommandId, CommandSet};

use super::chain::{Chain, Item, Places};

/// One ordered batch, as it ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub batch: CommandId,
    pub cut: Option<CommandId>,
    /// The batches of either kind that had been applied before it.
    pub after: Places,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Learner {
    done: Places,
    has_repeated: bool,
    pub runs: Vec<Run>,
    pub cuts: Cuts,
}

impl Learner {
    pub fn learning(&self, learned: &CommandSet, chain: &Chain) -> Self {
        self.putting_off(learned, chain).applying(chain)
    }

    /// It takes the set, and applies nothing yet.
    pub fn putting_off(&self, learned: &CommandSet, chain: &Chain) -> Self {
        let mut next = self.clone();
        next.cuts.learn(learned, chain, |_| {}).expect("the chain has every element");
        next
    }

    /// What comes of reading the state record that `writer` would log.
    pub fn replaying(&self, writer: &Cuts, chain: &Chain) -> Self {
        let mut next = self.putting_off(writer.applied(), chain);
        writer.last_obeyed().into_iter().for_each(|cut| next.cuts.obey(cut, chain));
        next.applying(chain)
    }

    /// What comes of taking up its snapshot.
    pub fn copy(&self) -> Self {
        let cuts = Cuts::at(self.cuts.applied().clone(), self.cuts.applied_summit());
        Self { cuts, runs: self.runs.clone(), ..*self }
    }

    pub fn applying(mut self, chain: &Chain) -> Self {
        let mut stretch = Stretch::default();
        while self.cuts.next(chain, &mut stretch) {
            stretch.commuting.iter().for_each(|&batch| self.apply(batch, chain));
            for &batch in &stretch.ordered {
                self.runs.push(Run { batch, cut: stretch.cut, after: self.done });
                self.apply(batch, chain);
            }
        }
        self
    }

    fn apply(&mut self, batch: CommandId, chain: &Chain) {
        let place = chain.places(|id, _| id == batch);
        self.has_repeated |= self.done & place != 0;
        self.done |= place;
    }

    /// Whether it has applied each batch of its applied set once, and no other.
    pub fn is_exact(&self, chain: &Chain) -> bool {
        let is_due =
            |id, item: &Item| self.cuts.applied().has(id) && !matches!(item, Item::Mark(_));
        !self.has_repeated && self.done == chain.places(is_due)
    }

    /// Whether it foresees what applying will do, and so marks just as it would afterwards.
    pub fn sees_ahead(&self, chain: &Chain) -> bool {
        let after = self.clone().applying(chain).cuts;
        self.cuts.awaits_cut(chain) == after.holds_ordered()
            && self.cuts.has_next() == (self.cuts.applied() != after.applied())
    }

    pub fn is_settled(&self) -> bool {
        self.cuts.applied() == self.cuts.learned()
    }
}
