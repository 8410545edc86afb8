//! The operator who changes the cluster, and the limit on lost state that changes bring.

use larsm::internals::lattice::Era;
use larsm::internals::membership::{Assessment, Record, Report, Role, Roster, Shape, Survey};
use larsm::internals::replica::{Condition, Phase};

use crate::calm::PATIENCE;
use crate::clocks::{MS, Micros};
use crate::node::Death;
use crate::stewards::{id_of, shape};
use crate::verdict::{Check, violated};
use crate::world::{Place, World};

pub const MOST_SHARDS: usize = 3;

pub struct Operator {
    /// The latest that any replica has known of.
    pub roster: Roster,
    /// The shapes that must not lose a majority, each with the era that it has or would have.
    shapes: Vec<(Era, Shape)>,
    /// What is wanted, and until when the command keeps trying.
    goal: Option<(Shape, Micros)>,
}

impl Operator {
    pub fn new(first: Shape) -> Self {
        Self { shapes: vec![(Era::FIRST, first.clone())], roster: Roster::first(first), goal: None }
    }
}

fn nodes_of(shape: &Shape) -> impl Iterator<Item = usize> + Clone {
    shape.ids().map(|it| it.0 as usize)
}

impl World {
    pub fn members(&self) -> Vec<usize> {
        nodes_of(&self.operator.roster.shape).collect()
    }

    pub fn shards(&self) -> usize {
        self.operator.roster.shape.shards.into()
    }

    pub fn has_formed(&self) -> bool {
        self.nodes[..self.plan.replicas - self.plan.spares].iter().all(|it| it.has_served)
    }

    /// Mostly a member.
    pub fn any_replica(&mut self) -> usize {
        let (node, members) = (self.random.usize(..self.plan.replicas), self.members());
        if members.contains(&node) || self.random.u8(..4) == 0 {
            node
        } else {
            members[self.random.usize(..members.len())]
        }
    }

    /// Whether the members could still become others.
    pub fn may_change(&self) -> bool {
        self.operator.shapes.len() > 1 || self.operator.goal.is_some()
    }

    fn reports(&self) -> Vec<Report> {
        self.nodes.iter().filter_map(|it| Some(it.office.as_ref()?.steward.report())).collect()
    }

    /// The config that an empty replica is started with, and whether it is told to join. One that is
    /// out of date must not list only empty replicas, which would found a cluster of their own.
    pub fn config_for(&mut self, node: usize) -> (Shape, bool) {
        let first = shape(0..self.plan.replicas - self.plan.spares, self.plan.shards);
        if first.has(id_of(node))
            && self.operator.shapes.len() == 1
            && self.operator.roster.era == Era::FIRST
        {
            return (first, false);
        }
        let choices = [
            &first,
            &self.operator.roster.shape,
            &self.operator.shapes[self.operator.shapes.len() - 1].1,
        ];
        let config = choices[self.random.usize(..3)].clone();
        let is_told = |it: &Record| it.lineage.is_some() || it.is_guest();
        let others = || self.nodes.iter().enumerate().filter(|it| it.0 != node);
        let is_anchored = others().all(|(_, it)| it.seated.as_ref().is_none_or(is_told))
            && others().any(|(other, it)| {
                config.has(id_of(other))
                    && self.members().contains(&other)
                    && it.is_in(Phase::Serving)
            });
        match config.has(id_of(node)) && is_anchored {
            true => (config, false),
            false => (shape([node], config.shards.into()), true),
        }
    }

    /// Whether it would vote in the latest era, and in the next, without having to recover.
    fn is_intact(&self, node: usize) -> bool {
        let it = &self.nodes[node];
        if self.plan.patience.is_none() {
            return !it.has_lost_state;
        }
        let Some(Record { id, life, roster, .. }) =
            it.stored.as_ref().filter(|_| !it.has_lost_state)
        else {
            return false;
        };
        let (latest, own) = (&self.operator.roster, (*id, *life));
        let is_known = |other| {
            let stored = self.nodes[other as usize].stored.as_ref();
            other as usize == node
                || stored.is_none_or(|it| it.lineage.is_none() || it.lives.contains(&own))
        };
        (roster.era == latest.era || latest.heirs.contains(&own))
            && latest.shape.ids().all(|it| is_known(it.0))
    }

    /// Whether those that would be left still overlap every majority, of every shape that matters.
    pub fn may_lose_state(&self, node: usize) -> bool {
        let mut shapes = self.operator.shapes.iter().filter(|(_, it)| it.has(id_of(node)));
        shapes.all(|(_, shape)| {
            nodes_of(shape).filter(|&it| it != node && !self.is_intact(it)).count()
                < shape.members.len() / 2
        })
    }

    /// Draws a goal, or takes back the change under way.
    pub fn reconfigure_at_random(&mut self, until: Micros) {
        let (mut nodes, mut shards) = (self.members(), self.shards());
        if self.random.u8(..8) == 0 {
            let was_asked = self.ask_stewards(None);
            self.coverage.add("cancellation", was_asked.into());
            return;
        } else if self.random.u8(..3) > 0 {
            let mut all: Vec<_> = (0..self.plan.replicas).collect();
            self.random.shuffle(&mut all);
            nodes =
                all[..[1, 2, 3, 3, 3, 3, 4, 5, 5][self.random.usize(..9)].min(all.len())].to_vec();
            nodes.sort_unstable();
        }
        if nodes == self.members() || self.random.u8(..4) == 0 {
            shards = 1 + (shards + self.random.usize(..MOST_SHARDS - 1)) % MOST_SHARDS;
        }
        // The replicas must guard themselves too, against a command that has checked nothing.
        let goal = shape(nodes, shards);
        self.reconfigure(goal.clone(), until);
        if self.random.u8(..4) == 0 {
            self.ask_stewards(Some(&goal));
        }
    }

    /// A stalled disk may not say so yet.
    fn has_been_member(&self, node: usize) -> bool {
        let it = &self.nodes[node];
        let known = it.office.as_ref().map(|it| it.steward.record());
        let record = it.stored.as_ref().or(known.filter(|it| it.lineage.is_some()));
        record.is_some_and(|it| !it.is_guest())
    }

    /// Starts the new replicas, and a command that lives until then.
    pub fn reconfigure(&mut self, goal: Shape, until: Micros) {
        self.trace(format_args!("the operator wants {goal}"));
        if !self.has_formed() {
            return;
        }
        for node in nodes_of(&goal).filter(|it| !self.members().contains(it)).collect::<Vec<_>>() {
            let was_member = self.has_been_member(node);
            if was_member && !self.may_lose_state(node) {
                return;
            } else if was_member {
                self.wipe(node);
            }
            self.start(node);
        }
        self.operator.goal = Some((goal, until));
    }

    /// Says whether any replica could take it.
    pub fn ask_stewards(&mut self, goal: Option<&Shape>) -> bool {
        let reports = self.reports();
        let Some(survey) = Survey::of(&reports) else { return false };
        let (request, next) = (survey.request(goal), survey.roster.era.next());
        let shape = goal.unwrap_or(&survey.roster.shape);
        // It would be too late to empty the directory of one that has been a member.
        let is_fresh = |node| !self.has_been_member(node);
        if goal.is_some() == survey.change.goal.is_some()
            || !nodes_of(shape).all(|it| survey.roster.shape.has(id_of(it)) || is_fresh(it))
        {
            return false;
        }
        self.operator.shapes.push((next, shape.clone()));
        self.clocks.memberships.push(nodes_of(shape).collect());
        for node in 0..self.plan.replicas {
            if self.nodes[node].paused_until <= self.now && self.random.u8(..4) > 0 {
                let office = &mut self.nodes[node].office;
                office.iter_mut().for_each(|it| it.steward.request(request.clone(), self.now / MS));
                self.wake_steward(node, self.now);
            }
        }
        true
    }

    /// After any steward's turn.
    pub fn operate(&mut self) {
        let reports = self.reports();
        let Some(survey) = Survey::of(&reports) else { return };
        let operator = &mut self.operator;
        if survey.roster.era > operator.roster.era {
            self.coverage.hit(if survey.roster.shape.shards == operator.roster.shape.shards {
                "change of members"
            } else {
                "change of shards"
            });
            operator.roster = survey.roster.clone();
        }
        if let Some(other) = reports.iter().find(|it| {
            it.roster.era == operator.roster.era
                && it.roster.era > Era::FIRST
                && it.roster != operator.roster
        }) {
            violated(
                Check::Agreement,
                format!("one era has {:?} and {:?}", other.roster, operator.roster),
            );
        }
        let Roster { era, shape, .. } = &operator.roster;
        if shape.has_majority(|id| {
            reports.iter().any(|it| it.id == id && it.condition_in(*era) >= Condition::Ready)
        }) {
            operator.shapes.retain(|it| it.0 > *era);
            operator.shapes.insert(0, (*era, shape.clone()));
        }
        let is_possible = |(goal, _): &mut (Shape, Micros)| {
            matches!(survey.assess(goal), Assessment::Possible(_))
        };
        operator.goal.take_if(|it| it.1 < self.now);
        if let Some((goal, _)) = operator.goal.take_if(is_possible) {
            self.ask_stewards(Some(&goal));
        }
    }

    /// Whether every replica that runs has the latest era, and no change is under way.
    pub fn is_settled(&self) -> bool {
        let is_at_rest =
            |it: &Report| it.seated == self.operator.roster.era && it.change.goal.is_none();
        let reports = self.reports();
        reports.iter().filter(|it| self.operator.roster.shape.has(it.id)).all(is_at_rest)
            && self.members().iter().all(|&it| {
                self.nodes[it].is_in(Phase::Serving)
                    && self.nodes[it].record().roster.era == self.operator.roster.era
            })
    }

    /// With no command running, every change must finish by itself. Then the others are stopped.
    pub fn await_last_change(&mut self) {
        if self.plan.patience.is_none() {
            return;
        }
        self.operator.goal = None;
        let (limit, mut since) = (self.now + PATIENCE, self.now);
        // A request can still be on its way to the docket.
        while self.now < since + 100 * MS || self.has_decree_under_way() {
            if self.now > limit {
                violated(Check::Progress, format!("a change never ends{}", self.summary()));
            }
            let wanted: Vec<_> =
                self.operator.shapes.iter().flat_map(|it| nodes_of(&it.1)).collect();
            wanted.into_iter().for_each(|node| self.start(node));
            self.run_for(20 * MS);
            since = if self.is_settled() { since } else { self.now };
        }
        for node in
            (0..self.plan.replicas).filter(|it| !self.members().contains(it)).collect::<Vec<_>>()
        {
            let is_in_touch = |it: &Record| {
                !it.is_guest()
                    && it.lineage.is_some()
                    && it.roster.shape.ids().any(|id| self.operator.roster.shape.has(id))
            };
            if self.nodes[node].is_running() && is_in_touch(self.nodes[node].record()) {
                self.run_until(PATIENCE, |world| {
                    world.nodes[node].is_stopped() || world.nodes[node].record().is_guest()
                });
                let role = self.nodes[node].stored.as_ref().map(|it| it.role);
                if self.nodes[node].is_running() && role != Some(Role::Guest) {
                    violated(
                        Check::Progress,
                        format!("replica {node} never learns of its removal"),
                    );
                }
            }
            self.stop(node, Death::Kill);
        }
    }

    fn has_decree_under_way(&self) -> bool {
        self.members().iter().any(|&node| {
            let is_busy =
                |it: &crate::node::SimReplica| !it.gla().is_idle() || it.cuts().holds_ordered();
            self.nodes[node].shards.iter().any(|it| it.decree.is_some())
                || self.replica(Place { node, shard: 0 }).is_none_or(is_busy)
        })
    }
}
