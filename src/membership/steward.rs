//! One replica's part in a change.
//!
//! The caller feeds [`Steward::observe`], [`Steward::hear`], [`Steward::lose`] and
//! [`Steward::request`], and calls [`Steward::advance`]. It then sends [`Steward::report`] if that has
//! changed or a heartbeat is due, and gives each shard its [`Steward::decree`]. If
//! [`Steward::record`] has changed, it stores that, and only then has the shards enter its seat.

use std::collections::BTreeMap;

use super::record::{Folder, Record, Role};
use super::report::{Change, Means, Report, Request};
use super::roster::{Life, MAX_LIVES, Member, ReplicaId, Roster, Shape};
use crate::base::rules::Rule;
use crate::lattice::{Era, MAX_REPLICAS, ShardId};
use crate::replica::{Condition, Docket, Footing, Version};

pub const HEARTBEAT_MS: u64 = 400;
const SILENCE_MS: u64 = 1500;
const TICK_MS: u64 = 10;
const REQUEST_MS: u64 = 1000;
const MAX_HEARD: usize = 4 * MAX_REPLICAS;

#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// A newcomer that has been silent for this long is not waited for. It catches up afterwards.
    pub newcomer_ms: u64,
    /// How long a replica that was keeping up is given to reach the seal too, which saves it a copy.
    pub straggler_ms: u64,
}

impl Default for Patience {
    fn default() -> Self {
        Self { newcomer_ms: 5000, straggler_ms: 100 }
    }
}

struct Heard {
    report: Report,
    at_ms: u64,
    is_linked: bool,
}

pub struct Steward {
    record: Record,
    pub means: Means,
    pub patience: Patience,
    now_ms: u64,
    heard: BTreeMap<ReplicaId, Heard>,
    footings: Vec<Footing>,
    /// The latest that anyone has told of this era.
    change: Change,
    changed_ms: u64,
    /// A later roster that it has not taken up, and since when it knows of one.
    successor: Option<(Roster, u64)>,
    /// What an operator has asked for, and when.
    requested: Option<(Change, u64)>,
    /// Since when a majority of the goal has held the sealed state.
    held_since_ms: Option<u64>,
    has_had_state: bool,
    rival: Option<ReplicaId>,
}

impl Steward {
    pub fn new(record: Record) -> Self {
        Self {
            record,
            means: Means::AMPLE,
            patience: Patience::default(),
            now_ms: 0,
            heard: BTreeMap::new(),
            footings: Vec::new(),
            change: Change::default(),
            changed_ms: 0,
            successor: None,
            requested: None,
            held_since_ms: None,
            has_had_state: false,
            rival: None,
        }
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    fn era(&self) -> Era {
        self.record.roster.era
    }

    fn latest_roster(&self) -> &Roster {
        self.successor.as_ref().map_or(&self.record.roster, |(roster, _)| roster)
    }

    pub fn goal(&self) -> Option<&Shape> {
        self.change.goal.as_ref()
    }

    /// Whether a later era has no place for this member.
    pub fn is_leaving(&self) -> bool {
        // An empty replica may have been told, by one that slept, that its id is still a member's.
        let is_new = self.record.role == Role::Latecomer && !self.has_had_state;
        !self.record.is_guest()
            && !is_new
            && !self.latest_roster().keeps(self.record.id, self.era())
    }

    /// A member of the cluster that this replica would have joined, had its config not made it found another.
    pub fn rival(&self) -> Option<ReplicaId> {
        self.rival
    }

    /// Whom it wants to hear from. The same replica may come again, with an older address.
    pub fn acquaintances(&self) -> impl Iterator<Item = &Member> {
        let shapes =
            [Some(&self.latest_roster().shape), self.goal(), Some(&self.record.roster.shape)];
        shapes.into_iter().flatten().flat_map(|it| &it.members)
    }

    /// Takes the footings of the shards in this folder, in their order.
    pub fn observe(&mut self, folder: Folder, footings: Vec<Footing>, now_ms: u64) {
        let is_seated = |it: &Footing| it.seat == self.record.seat();
        if folder != self.record.folder || !footings.iter().all(is_seated) {
            return self.footings.clear();
        }
        if let Some(first) = footings.first() {
            self.record.lineage = first.lineage.or(self.record.lineage);
            if first.docket.version > self.change.version {
                (self.change, self.changed_ms) = (Change::of(&first.docket), now_ms);
            }
        }
        self.footings = footings;
        self.has_had_state |= self.own_condition() > Condition::Behind;
    }

    pub fn hear(&mut self, report: Report, now_ms: u64) {
        if !report.is_sound() || report.id == self.record.id || report.lineage.is_none() {
            return self.lose(report.id);
        }
        if self.record.lineage.is_none() && self.should_join(&report) {
            self.record.lineage = report.lineage;
            self.take_up(report.roster.clone());
        }
        if report.lineage != self.record.lineage {
            self.rival = self.rival.or(self.is_rival(&report).then_some(report.id));
            return self.lose(report.id);
        }
        let latest = self.latest_roster();
        if !report.is_guest
            && latest.shape.has(report.id)
            && !latest.keeps(report.id, report.seated)
        {
            // Its id is now another's.
            return;
        }
        if report.roster.era > self.latest_roster().era {
            self.successor = Some((report.roster.clone(), now_ms));
        } else if report.seated == self.era() && report.change.version > self.change.version {
            (self.change, self.changed_ms) = (report.change.clone(), now_ms);
        }
        if self.acquaintances().any(|it| it.id == report.id) {
            self.record.remember(report.id, report.life);
        }
        if self.heard.len() >= MAX_HEARD {
            let oldest = self.heard.values().min_by_key(|it| it.at_ms).map(|it| it.report.id);
            oldest.map(|id| self.heard.remove(&id));
        }
        self.heard.insert(report.id, Heard { report, at_ms: now_ms, is_linked: true });
    }

    /// For a replica that belongs to no cluster. If its config is right, its shards find theirs.
    fn should_join(&self, report: &Report) -> bool {
        let Roster { era, shape, .. } = &report.roster;
        let is_as_configured = self.record.role == Role::Founder
            && *era == Era::FIRST
            && shape.matches(&self.record.roster.shape);
        // What is left of the cluster before a restore must not draw in those that hold the backup.
        let is_restored = self.footings.iter().any(|it| it.is_restored);
        !report.is_guest
            && report.condition > Condition::Behind
            && !is_as_configured
            && (report.has_majority || !is_restored)
    }

    fn is_rival(&self, report: &Report) -> bool {
        let Record { id, lineage, role, roster, .. } = &self.record;
        (lineage.is_some(), *role) == (true, Role::Founder)
            && report.has_majority
            && report.roster.shape.has(*id)
            && !roster.shape.has(report.id)
    }

    pub fn lose(&mut self, id: ReplicaId) {
        self.heard.entry(id).and_modify(|it| it.is_linked = false);
    }

    pub fn request(&mut self, Request { era, version, goal }: Request, now_ms: u64) {
        let (current, is_under_way) = (&self.record.roster.shape, self.goal().is_some());
        let goal = match goal {
            _ if (era, version) != (self.era(), self.change.version) => return,
            Some(goal) if !is_under_way && self.may_aim_at(&goal) => Some(goal),
            // A seal is never taken back, but the next era can have the same shape.
            None if is_under_way => self.change.is_sealed.then(|| current.clone()),
            _ => return,
        };
        self.requested = Some((Change { goal, ..self.change.clone() }, now_ms));
    }

    fn may_aim_at(&self, goal: &Shape) -> bool {
        let current = &self.record.roster.shape;
        goal.is_sound()
            && (self.means.can_split || goal.shards == current.shards)
            && self.has_majority(current, self.era(), Condition::Ready)
    }

    fn own_condition(&self) -> Condition {
        self.footings.iter().map(|it| it.condition).min().unwrap_or_default()
    }

    /// `None` if it is not heard now.
    fn condition_of(&self, id: ReplicaId, era: Era) -> Option<Condition> {
        if id == self.record.id {
            return Some(if era == self.era() { self.own_condition() } else { Condition::Behind });
        }
        let is_live = |it: &&Heard| it.is_linked && self.now_ms < it.at_ms + SILENCE_MS;
        self.heard.get(&id).filter(is_live).map(|it| it.report.condition_in(era))
    }

    fn stored_version(&self, id: ReplicaId) -> Version {
        match id == self.record.id {
            true => self.footings.first().map(|it| it.stored),
            false => self.heard.get(&id).map(|it| it.report.stored),
        }
        .unwrap_or_default()
    }

    /// `None` if it is not heard now.
    fn means_of(&self, id: ReplicaId) -> Option<Means> {
        let is_heard = self.condition_of(id, self.era()).is_some();
        let heard = self.heard.get(&id).filter(|_| is_heard).map(|it| it.report.means);
        if id == self.record.id { Some(self.means) } else { heard }
    }

    fn has_majority(&self, of: &Shape, era: Era, least: Condition) -> bool {
        of.has_majority(|id| self.condition_of(id, era) >= Some(least))
    }

    pub fn advance(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
        let version = self.change.version;
        self.requested.take_if(|(it, at_ms)| it.version != version || now_ms > *at_ms + REQUEST_MS);
        let least =
            if Rule::HeirsHoldTheState.holds() { Condition::Holding } else { Condition::Behind };
        let is_held = self.change.is_sealed
            && self.goal().is_some_and(|goal| self.has_majority(goal, self.era(), least));
        self.held_since_ms = is_held.then(|| self.held_since_ms.unwrap_or(now_ms));
        if let (None, Change { goal: Some(goal), heirs: Some(heirs), .. }) =
            (&self.successor, &self.change)
        {
            let roster = self.record.roster.followed_by(goal.clone(), heirs.clone());
            self.successor = Some((roster, now_ms));
        }
        let Some((next, since_ms)) = &self.successor else { return };
        if self.is_leaving() {
            // Until then, those who have not heard of the new era may need to hear it from us.
            if self.has_majority(&next.shape, next.era, Condition::Ready) {
                self.record.role = Role::Removed;
            }
            return;
        }
        let is_close = next.era == self.era().next()
            && self.record.role_in(next) == Role::Heir
            && self.own_condition() == Condition::Ready
            && !self.footings.iter().all(|it| it.docket.is_sealed);
        if !is_close || now_ms >= since_ms + self.patience.straggler_ms {
            self.take_up(next.clone());
        }
    }

    fn take_up(&mut self, roster: Roster) {
        self.record.take_up(roster);
        (self.footings, self.change, self.successor) = Default::default();
        (self.requested, self.held_since_ms) = (None, None);
    }

    /// How long it may be left alone if nothing arrives.
    pub fn pause_ms(&self) -> u64 {
        let is_timing =
            self.held_since_ms.is_some() || self.successor.is_some() && !self.is_leaving();
        if is_timing { TICK_MS } else { HEARTBEAT_MS }
    }

    /// What this shard is to propose. Every member proposes the same steps, and the first one wins.
    pub fn decree(&self, shard: ShardId) -> Option<Docket> {
        if self.successor.is_some() || self.record.is_guest() {
            return None;
        } else if shard != ShardId(0) {
            let seal =
                || Docket { version: Version::default().next(), is_sealed: true, text: [].into() };
            return self.change.is_sealed.then(seal);
        } else if let Some((change, _)) = &self.requested {
            return Some(change.decree());
        }
        let goal = self.goal()?;
        let next = match self.change.is_sealed {
            false if self.may_seal(goal) => Change { is_sealed: true, ..self.change.clone() },
            true if self.may_hand_over(goal) => {
                Change { heirs: Some(self.lives_of(goal)), ..self.change.clone() }
            }
            _ => return None,
        };
        Some(next.decree())
    }

    fn may_seal(&self, goal: &Shape) -> bool {
        let is_awaited = |id| match self.condition_of(id, self.era()) {
            Some(condition) => condition < Condition::Ready,
            None => {
                let since_ms = self.heard.get(&id).map_or(0, |it| it.at_ms).max(self.changed_ms);
                self.now_ms < since_ms + self.patience.newcomer_ms
            }
        };
        // An idle replica seems ready even if its disk has stopped. This write shows that it has not.
        let is_fit = |id| {
            self.condition_of(id, self.era()) >= Some(Condition::Ready)
                && self.stored_version(id) >= self.change.version
        };
        let current = &self.record.roster.shape;
        // The operator checked this too, but before the newcomers had any data.
        let falls_short =
            |id| self.means_of(id).and_then(|it| it.shortage(id, current, goal)).is_some();
        goal.has_majority(is_fit)
            && !goal.beyond(current).any(is_awaited)
            && !goal.ids().any(falls_short)
    }

    fn may_hand_over(&self, goal: &Shape) -> bool {
        let is_close = |id| self.condition_of(id, self.era()) == Some(Condition::Ready);
        self.held_since_ms.is_some_and(|since_ms| {
            !goal.ids().any(is_close) || self.now_ms >= since_ms + self.patience.straggler_ms
        })
    }

    /// Any life that is known now began before the handover, so naming one too many is safe.
    fn lives_of(&self, goal: &Shape) -> Vec<(ReplicaId, Life)> {
        let reports = || self.heard.values().map(|it| &it.report);
        let told = reports().map(|it| (it.id, it.life)).chain([(self.record.id, self.record.life)]);
        let recalled = reports().flat_map(|it| &it.lives).chain(&self.record.lives).copied();
        let recalled = recalled.filter(|it| self.condition_of(it.0, self.era()).is_none());
        let mut lives = Vec::new();
        for life in told.chain(recalled).filter(|it| goal.has(it.0)) {
            if !lives.contains(&life) && lives.len() < MAX_LIVES {
                lives.push(life);
            }
        }
        lives
    }

    pub fn report(&self) -> Report {
        let Record { id, life, lineage, .. } = self.record;
        Report {
            id,
            life,
            lineage,
            roster: self.latest_roster().clone(),
            seated: self.era(),
            is_guest: self.record.is_guest(),
            condition: self.own_condition(),
            change: self.change.clone(),
            lives: self.record.lives.clone(),
            means: self.means,
            stored: self.stored_version(self.record.id),
            has_majority: self.has_majority(
                &self.record.roster.shape,
                self.era(),
                Condition::Hindered,
            ),
        }
    }
}
