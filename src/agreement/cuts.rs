//! Cuts: an order for the commands that do not commute, read off the chain of learned sets.
//!
//! Learned sets form a chain, so all that is left to agree on is where to cut it. That choice goes
//! through the lattice too, as *marks*. A mark is a *claim*, or a *cut* at its author's learned
//! set. The rules are O1 to O4 of [`Rule`].
//!
//! Call order: [`Cuts::learn`], then [`Cuts::next`] until it gives nothing, applying each stretch.
//! [`Cuts::next_mark`] says what this replica may propose.

use crate::base::codec::{Malformed, Put, Reader};
use crate::base::rules::Rule;
use crate::lattice::{CommandId, CommandSet, Lattice, Origin, ReplicaIndex};

/// With a mark's origin, it makes the mark's ballot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Round(pub u64);

impl Round {
    /// Only a faulty peer gets this far, and nothing can be claimed above it.
    pub const LAST: Self = Self((1 << 63) - 1);
}

/// The marks of one ballot have one author, so those with higher ids have seen more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank {
    pub round: Round,
    pub id: CommandId,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cut {
    /// Its author's learned set.
    pub seen: CommandSet,
    /// The highest cut in `seen`.
    pub parent: Option<CommandId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Mark {
    pub round: Round,
    /// Absent in a claim.
    pub cut: Option<Cut>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    Commuting,
    Ordered,
    Mark { round: Round, is_cut: bool },
}

/// What the ids that are not yet applied stand for.
pub trait Elements {
    fn element(&self, id: CommandId) -> Option<Element>;
    fn cut(&self, id: CommandId) -> Option<Cut>;
}

/// The highest mark in a set, and the highest cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Summit {
    mark: Option<Rank>,
    cut: Option<Rank>,
}

impl Summit {
    fn raise(&mut self, rank: Rank, is_cut: bool) {
        self.mark = self.mark.max(Some(rank));
        self.cut = self.cut.max(is_cut.then_some(rank));
    }

    pub fn put(self, out: &mut Vec<u8>) {
        for rank in [self.mark, self.cut] {
            CommandId::put_optional(rank.map(|it| it.id), out);
            rank.into_iter().for_each(|it| out.put_u64(it.round.0));
        }
    }

    /// For the marks of this set.
    pub fn read(reader: &mut Reader<'_>, set: &CommandSet) -> Result<Self, Malformed> {
        let mut rank = || {
            let id = CommandId::read_optional(reader)?;
            id.map(|id| Ok(Rank { round: Round(reader.u64()?), id })).transpose()
        };
        let (mark, cut) = (rank()?, rank()?);
        // No cluster counts half as far as the last round.
        let is_possible = |it: &Rank| set.has(it.id) && it.round.0 < Round::LAST.0 / 2;
        let is_sound = cut <= mark && [mark, cut].iter().flatten().all(is_possible);
        if is_sound { Ok(Self { mark, cut }) } else { Err(Malformed) }
    }
}

/// What lies between one applied set and the next, each kind in the order of its ids.
#[derive(Default)]
pub struct Stretch {
    pub commuting: Vec<CommandId>,
    pub ordered: Vec<CommandId>,
    pub marks: Vec<CommandId>,
    /// The final cut at which it ends, if it has ordered batches.
    pub cut: Option<CommandId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Cuts {
    /// A set that somebody learned, at or below `learned`.
    applied: CommandSet,
    applied_summit: Summit,
    learned: CommandSet,
    summit: Summit,
    /// Ordered batches that are learned and not applied.
    held_ordered: usize,
    /// Final cuts with what they saw, the oldest last.
    to_obey: Vec<(CommandId, CommandSet)>,
    last_obeyed: Option<CommandId>,
}

impl Cuts {
    /// Takes up a snapshot, which has applied all that it has learned.
    pub fn at(applied: CommandSet, summit: Summit) -> Self {
        Self {
            learned: applied.clone(),
            applied,
            applied_summit: summit,
            summit,
            ..Self::default()
        }
    }

    pub fn applied(&self) -> &CommandSet {
        &self.applied
    }

    pub fn applied_summit(&self) -> Summit {
        self.applied_summit
    }

    pub fn learned(&self) -> &CommandSet {
        &self.learned
    }

    pub fn highest_mark(&self) -> Option<Rank> {
        self.summit.mark
    }

    /// The author of the highest mark.
    pub fn marker(&self) -> Option<ReplicaIndex> {
        self.summit.mark.map(|it| it.id.origin.replica())
    }

    /// Whether something waits for a cut.
    pub fn holds_ordered(&self) -> bool {
        self.held_ordered > 0
    }

    /// Whether something will still wait for one, once the final cuts are obeyed.
    pub fn awaits_cut(&self, elements: &impl Elements) -> bool {
        let Some((_, seen)) = self.to_obey.first() else { return self.holds_ordered() };
        let mut beyond = self.learned.view().difference(seen.view());
        beyond.any(|id| elements.element(id) == Some(Element::Ordered))
    }

    /// Whether `next` has anything to give.
    pub fn has_next(&self) -> bool {
        if self.holds_ordered() { !self.to_obey.is_empty() } else { self.applied != self.learned }
    }

    /// Finality cannot be worked out again from a later set, so a log must keep this.
    pub fn last_obeyed(&self) -> Option<CommandId> {
        self.last_obeyed
    }

    /// Takes the next learned set, and shows `note` each id that is new. It fails if one of those is
    /// not among `elements`.
    pub fn learn(
        &mut self,
        learned: &CommandSet,
        elements: &impl Elements,
        mut note: impl FnMut(CommandId),
    ) -> Result<(), Malformed> {
        for id in learned.view().difference(self.learned.view()) {
            match elements.element(id).ok_or(Malformed)? {
                Element::Commuting => {}
                Element::Ordered => self.held_ordered += 1,
                Element::Mark { round, is_cut } => self.summit.raise(Rank { round, id }, is_cut),
            }
            note(id);
        }
        self.learned.clone_from(learned);
        let Summit { mark, cut } = self.summit;
        if let Some(cut) = cut.filter(|_| cut == mark || !Rule::O2.holds()) {
            self.obey(cut.id, elements);
        }
        Ok(())
    }

    /// Takes a cut as final, and with it all its forebears.
    pub fn obey(&mut self, cut: CommandId, elements: &impl Elements) {
        self.to_obey.clear();
        let mut next = Some(cut).filter(|_| self.holds_ordered());
        while let Some(id) = next.filter(|&id| !self.applied.has(id))
            && let Some(Cut { seen, parent }) = elements.cut(id)
            && !self.applied.contains(&seen)
        {
            // Only a faulty peer's cut is unsound. The sets shrink, so the walk ends.
            let later = self.to_obey.last().map_or(&self.learned, |(_, seen)| seen);
            if !later.contains(&seen) || seen.has(id) {
                break;
            }
            next = parent.filter(|&parent| seen.has(parent) && Rule::O4.holds());
            self.to_obey.push((id, seen));
        }
    }

    /// Fills `stretch` with what to apply next, if there is anything, and counts that as applied.
    pub fn next(&mut self, elements: &impl Elements, stretch: &mut Stretch) -> bool {
        let cut = self.to_obey.pop().filter(|_| self.holds_ordered());
        let end = match &cut {
            Some((_, seen)) => seen,
            None if self.holds_ordered() => {
                return !Rule::O1.holds() && self.slip_past_the_cut(elements, stretch);
            }
            None if self.applied == self.learned => return false,
            None => &self.learned,
        };
        stretch.clear();
        for id in end.view().difference(self.applied.view()) {
            match elements.element(id) {
                Some(Element::Commuting) => stretch.commuting.push(id),
                Some(Element::Ordered) => stretch.ordered.push(id),
                Some(Element::Mark { round, is_cut }) => {
                    self.applied_summit.raise(Rank { round, id }, is_cut);
                    stretch.marks.push(id);
                }
                None => {}
            }
        }
        self.applied.join(end);
        self.held_ordered = self.held_ordered.saturating_sub(stretch.ordered.len());
        stretch.cut = cut.map(|(id, _)| id).filter(|_| !stretch.ordered.is_empty());
        self.last_obeyed = stretch.cut.or(self.last_obeyed);
        if !self.holds_ordered() {
            self.to_obey.clear();
        }
        true
    }

    /// What O1 forbids: applying commuting batches while an ordered one is held.
    fn slip_past_the_cut(&mut self, elements: &impl Elements, stretch: &mut Stretch) -> bool {
        stretch.clear();
        let held = self.learned.view().difference(self.applied.view());
        stretch
            .commuting
            .extend(held.filter(|&id| elements.element(id) == Some(Element::Commuting)));
        stretch.commuting.retain(|&id| self.applied.insert(id));
        !stretch.commuting.is_empty()
    }

    /// The mark for `me` to propose now, given the last that it proposed. The author of the highest
    /// mark goes on, and anyone else starts with a claim, if `may_claim`.
    pub fn next_mark(&self, me: Origin, last: Option<CommandId>, may_claim: bool) -> Option<Mark> {
        let Summit { mark: highest, cut } = self.summit;
        let own = highest.filter(|it| it.id.origin == me);
        let is_wanted = match own {
            Some(_) => self.holds_ordered() || highest != cut,
            None => {
                self.holds_ordered() && may_claim && highest.is_none_or(|it| it.round < Round::LAST)
            }
        };
        if !is_wanted || last.is_some_and(|id| !self.learned.has(id)) {
            return None;
        }
        let above = || Round(highest.map_or(1, |it| it.round.0.saturating_add(1)));
        let here = || Cut { seen: self.learned.clone(), parent: cut.map(|it| it.id) };
        Some(Mark {
            round: own.map_or_else(above, |it| it.round),
            cut: (own.is_some() || !Rule::O3.holds()).then(here),
        })
    }
}

impl Stretch {
    fn clear(&mut self) {
        self.commuting.clear();
        self.ordered.clear();
        self.marks.clear();
        self.cut = None;
    }

    pub fn ids(&self) -> impl Iterator<Item = CommandId> {
        self.commuting.iter().chain(&self.ordered).chain(&self.marks).copied()
    }
}
