//! What lattice agreement is taken to give: one list, of which every learned set is a prefix.

use larsm::internals::agreement::cuts::{Cut, Element, Elements, Mark};
use larsm::internals::lattice::{CommandId, CommandSet, Incarnation, Origin, ReplicaIndex};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Item {
    Commuting,
    Ordered,
    Mark(Mark),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Chain(Vec<(CommandId, Item)>);

/// Places in a chain, a bit for each.
pub type Places = u32;

pub fn origin(replica: u8) -> Origin {
    Origin::new(ReplicaIndex(replica), Incarnation::FIRST)
}

impl Chain {
    pub fn with(&self, origin: Origin, item: Item) -> Self {
        let counter = self.last_of(origin).map_or(0, |it| it.counter + 1);
        Self([&self.0[..], &[(CommandId { origin, counter }, item)]].concat())
    }

    pub fn last_of(&self, origin: Origin) -> Option<CommandId> {
        self.0.iter().map(|&(id, _)| id).rfind(|id| id.origin == origin)
    }

    /// From the shortest that is not empty to the whole.
    pub fn prefixes(&self) -> Vec<CommandSet> {
        let mut set = CommandSet::default();
        let grow = |&(id, _): &(CommandId, Item)| {
            assert!(set.insert(id));
            set.clone()
        };
        self.0.iter().map(grow).collect()
    }

    pub fn places(&self, is_wanted: impl Fn(CommandId, &Item) -> bool) -> Places {
        let wanted = self.0.iter().enumerate().filter(|(_, (id, item))| is_wanted(*id, item));
        wanted.map(|(place, _)| 1 << place).sum()
    }

    pub fn count(&self, is_wanted: impl Fn(&Item) -> bool) -> u32 {
        self.places(|_, item| is_wanted(item)).count_ones()
    }

    fn item(&self, id: CommandId) -> Option<&Item> {
        self.0.iter().find(|it| it.0 == id).map(|(_, item)| item)
    }
}

impl Elements for Chain {
    fn element(&self, id: CommandId) -> Option<Element> {
        self.item(id).map(|item| match item {
            Item::Commuting => Element::Commuting,
            Item::Ordered => Element::Ordered,
            Item::Mark(mark) => Element::Mark { round: mark.round, is_cut: mark.cut.is_some() },
        })
    }

    fn cut(&self, id: CommandId) -> Option<Cut> {
        if let Item::Mark(mark) = self.item(id)? { mark.cut.clone() } else { None }
    }
}
