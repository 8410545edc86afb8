//! Everything that one shard's replicas ever issued and learned, held to what lattice agreement
//! promises.

use std::collections::BTreeMap;
use std::ops::Range;

use larsm::internals::lattice::{CommandId, CommandSet, Era, Lattice, Origin};

use larsm::internals::replica::Phase;

use crate::clocks::Moment;
use crate::node::SimReplica;
use crate::verdict::{Check, violated};
use crate::world::{Place, World};

/// What a replica showed at its last turn.
#[derive(Clone)]
struct Seen {
    learned: CommandSet,
    transfers: u64,
}

pub struct Ledger {
    /// For each origin, the run that used it and how many ids that took.
    issued: BTreeMap<Origin, (u64, u64)>,
    /// Every set that was ever learned, smallest first.
    chain: Vec<CommandSet>,
    first_learned: BTreeMap<CommandId, Moment>,
    most_applied: CommandSet,
    /// What is applied from now on is void.
    is_sealed: bool,
    first_applied: BTreeMap<CommandId, Moment>,
    /// Orders those that were first applied at one moment.
    stretches: BTreeMap<CommandId, usize>,
    /// What the first replica to get there had after each number of cuts.
    digests: BTreeMap<u64, u64>,
    seen: Vec<Option<Seen>>,
    pub retirements: u64,
}

fn ids_of(origin: Origin, counters: Range<u64>) -> Range<CommandId> {
    CommandId { origin, counter: counters.start }..CommandId { origin, counter: counters.end }
}

impl Ledger {
    pub fn new(replicas: usize) -> Self {
        Self {
            issued: BTreeMap::new(),
            chain: vec![CommandSet::default()],
            first_learned: BTreeMap::new(),
            most_applied: CommandSet::default(),
            is_sealed: false,
            first_applied: BTreeMap::new(),
            stretches: BTreeMap::new(),
            digests: BTreeMap::new(),
            seen: vec![None; replicas],
            retirements: 0,
        }
    }

    pub fn on_stopped(&mut self, node: usize) {
        self.seen[node] = None;
    }

    /// The most that anyone has learned.
    pub fn top(&self) -> &CommandSet {
        &self.chain[self.chain.len() - 1]
    }

    /// When anyone first applied this batch.
    pub fn first_applied(&self, id: CommandId) -> Option<Moment> {
        self.first_applied.get(&id).copied()
    }

    pub fn stretch_of(&self, id: CommandId) -> usize {
        self.stretches.get(&id).copied().unwrap_or(0)
    }

    pub fn watch_trail(&mut self, trail: Vec<Vec<CommandId>>) {
        for (index, stretch) in trail.into_iter().enumerate() {
            stretch.into_iter().for_each(|id| _ = self.stretches.entry(id).or_insert(index));
        }
    }

    /// Notes what a replica has applied, and says whether its ordered commands came out as others' did.
    pub fn watch_applied(&mut self, replica: &SimReplica, moment: Moment) -> bool {
        let (applied, digest) = (replica.cuts().applied(), replica.standing().digest);
        let applied = replica.sealed_set().unwrap_or(applied);
        let was_sealed = self.is_sealed;
        self.is_sealed |= replica.docket().is_sealed;
        if !was_sealed && !self.most_applied.contains(applied) {
            self.first_applied
                .extend(applied.view().difference(self.most_applied.view()).map(|id| (id, moment)));
            self.most_applied.join(applied);
        }
        !replica.has_machine()
            || *self.digests.entry(digest.cuts).or_insert(digest.value) == digest.value
    }

    /// Checks a replica after its turn, and says whether it learned anything.
    pub fn watch(&mut self, place: Place, run: u64, replica: &SimReplica, moment: Moment) -> bool {
        let next = replica.next_command_id();
        if next.counter > 0 {
            let (owner, count) = self.issued.entry(next.origin).or_insert((run, 0));
            if *owner != run {
                violated(Check::Validity, format!("{place} reused the ids of {:x?}", next.origin));
            }
            *count = next.counter;
        }
        let learned = replica.gla().learned();
        let transfers = replica.counters().transfers_received;
        if let Some(seen) = self.seen[place.node].as_mut().filter(|it| it.learned == *learned) {
            seen.transfers = transfers;
            return false;
        }
        let before = self.seen[place.node].replace(Seen { learned: learned.clone(), transfers });
        if let Some(before) = &before {
            if !learned.contains(&before.learned) {
                let detail = format!("{place} went from {:x?} to {learned:x?}", before.learned);
                violated(Check::Stability, detail);
            }
            if before.transfers == transfers {
                self.check_retirements(place, &before.learned, learned);
            }
        }
        self.enter(place, learned, moment);
        true
    }

    /// A retired origin has no ids left to apply, so the replica must have had them all.
    fn check_retirements(&mut self, place: Place, before: &CommandSet, after: &CommandSet) {
        for &origin in self.issued.keys() {
            let beyond = CommandId { origin, counter: u64::MAX };
            if after.has(beyond) && !before.has(beyond) {
                self.retirements += 1;
                let mut ids = self.first_learned.range(ids_of(origin, 0..u64::MAX));
                if let Some((id, _)) = ids.find(|(id, _)| !before.has(**id)) {
                    violated(
                        Check::Validity,
                        format!("{place} retired {id:x?} without applying it"),
                    );
                }
            }
        }
    }

    fn enter(&mut self, place: Place, learned: &CommandSet, moment: Moment) {
        let below = self.chain.iter().rposition(|it| learned.contains(it)).unwrap_or(0);
        if let Some(above) = self.chain.get(below + 1).filter(|it| !it.contains(learned)) {
            let detail = format!("{place} learned {learned:x?}, and someone {above:x?}");
            violated(Check::Comparability, detail);
        }
        if self.chain[below] == *learned {
            return;
        }
        let top = &self.chain[self.chain.len() - 1];
        for id in learned.view().difference(self.chain[below].view()) {
            if self.issued.get(&id.origin).is_none_or(|&(_, count)| id.counter >= count) {
                violated(Check::Validity, format!("{place} learned {id:x?}, which nobody issued"));
            }
            if *self.first_learned.entry(id).or_insert(moment) == moment && top.has(id) {
                violated(Check::Validity, format!("{place} learned {id:x?} after its retirement"));
            }
        }
        self.chain.insert(below + 1, learned.clone());
    }
}

impl World {
    pub fn ledger(&mut self, era: Era, shard: usize) -> &mut Ledger {
        self.ledgers.entry((era, shard)).or_insert_with(|| Ledger::new(self.plan.replicas))
    }

    pub fn ledger_is_sealed(&self) -> bool {
        self.ledgers.range((self.operator.roster.era, 0)..).any(|(_, it)| it.is_sealed)
    }

    /// Finds a forgotten vote at once, without waiting for a schedule that exploits it.
    pub fn check_durability(&self, place: Place) {
        let voter = self.replica(place).filter(|it| it.phase() == Phase::Serving);
        let Some(own) = voter.map(|it| *it.settings()) else { return };
        let Some(top) = self.ledgers.get(&(own.era, place.shard)).map(Ledger::top) else { return };
        let replicas =
            (0..self.plan.replicas).filter_map(|node| self.replica(Place { node, ..place }));
        let voters =
            replicas.filter(|it| it.settings().era == own.era && it.phase() == Phase::Serving);
        let ignorant = voters.filter(|it| !it.gla().accepted().contains(top));
        if self.plan.checks_early && ignorant.count() > (own.replicas - 1) / 2 {
            violated(Check::Durability, format!("too few hold {top:x?}{}", self.summary()));
        }
    }

    /// What has been learned in each shard of the latest era.
    pub fn tops(&self) -> Vec<((Era, usize), CommandSet)> {
        let latest = self.ledgers.range((self.operator.roster.era, 0)..);
        latest.map(|(instance, ledger)| (*instance, ledger.top().clone())).collect()
    }

    pub fn check_freshness(&self, place: Place, on_arrival: &[((Era, usize), CommandSet)]) {
        let Some(replica) = self.replica(place).filter(|_| self.plan.checks_early) else { return };
        let own = (replica.settings().era, place.shard);
        let lacks = |(instance, top): &&(_, CommandSet)| {
            *instance == own && !replica.gla().learned().contains(top)
        };
        if let Some((_, top)) = on_arrival.iter().find(lacks) {
            violated(
                Check::Freshness,
                format!("{place} served without {top:x?}{}", self.summary()),
            );
        }
    }
}
