//! The operator's side: what the replicas' reports say about a goal.

use super::report::{Change, Report, Request, Shortage};
use super::roster::{ReplicaId, Roster, Shape, listed};
use crate::replica::{Condition, Lineage};

/// The texts are for the operator.
#[derive(Debug, PartialEq, Eq)]
pub enum Assessment {
    /// The cluster has the goal's shape, and a majority serves. These members answer, but do not yet.
    Reached { behind: Vec<ReplicaId> },
    /// The change is on record. Without `is_stuck`, it will finish by itself.
    UnderWay { progress: String, is_stuck: bool },
    /// Sending the request to any member starts it.
    Possible(Request),
    /// The same, once the new replicas have been started.
    Premature { reason: String },
    /// Time may cure it, unless it `is_final`.
    Refused { reason: String, is_final: bool },
}

/// The latest reports of the replicas that answer.
pub struct Survey<'a> {
    reports: &'a [Report],
    lineage: Lineage,
    pub roster: &'a Roster,
    pub change: Change,
}

impl<'a> Survey<'a> {
    /// `None` if no replica belongs to a cluster.
    pub fn of(reports: &'a [Report]) -> Option<Self> {
        let size = |lineage| reports.iter().filter(|it| it.lineage == Some(lineage)).count();
        let members = reports.iter().filter(|it| !it.is_guest);
        let lineage = members.filter_map(|it| it.lineage).max_by_key(|&it| size(it))?;
        let ours = reports.iter().filter(|it| it.lineage == Some(lineage));
        let roster = ours.clone().map(|it| &it.roster).max_by_key(|it| it.era)?;
        let changes = ours.filter(|it| it.seated == roster.era).map(|it| &it.change);
        let change = changes.max_by_key(|it| it.version).cloned().unwrap_or_default();
        Some(Self { reports, lineage, roster, change })
    }

    fn report_of(&self, id: ReplicaId) -> Option<&Report> {
        self.reports.iter().find(|it| it.id == id)
    }

    pub fn answers(&self, id: ReplicaId) -> bool {
        self.report_of(id).is_some()
    }

    fn is_at_least(&self, id: ReplicaId, least: Condition) -> bool {
        let report = self.report_of(id).filter(|it| it.lineage == Some(self.lineage));
        report.is_some_and(|it| it.condition_in(self.roster.era) >= least)
    }

    fn is_ready(&self, id: ReplicaId) -> bool {
        self.is_at_least(id, Condition::Ready)
    }

    /// Without a goal, it cancels the change under way.
    pub fn request(&self, goal: Option<&Shape>) -> Request {
        Request { era: self.roster.era, version: self.change.version, goal: goal.cloned() }
    }

    pub fn assess(&self, goal: &Shape) -> Assessment {
        let current = &self.roster.shape;
        let refused = |reason, is_final| Assessment::Refused { reason, is_final };
        let is_foreign = |it: &&Report| it.lineage.is_some_and(|it| it != self.lineage);
        let foreign =
            self.reports.iter().filter(is_foreign).map(|it| it.id).filter(|&id| goal.has(id));
        let not_ready = |of: &Shape| listed(of.ids().filter(|&id| !self.is_ready(id)));
        match &self.change.goal {
            Some(other) if !other.matches(goal) => refused(
                format!(
                    "another change is under way, to {other}; finish it by running this with its \
                     config, or take it back with --cancel"
                ),
                true,
            ),
            Some(_) => self.progress(goal),
            None if foreign.clone().next().is_some() => refused(
                format!(
                    "the data of {} is from another cluster; start a new replica on an empty directory",
                    listed(foreign)
                ),
                true,
            ),
            None if !current.has_majority(|id| self.is_ready(id)) => refused(
                format!(
                    "the cluster has {current}, and no live majority; nothing can change until these serve: {}",
                    not_ready(current)
                ),
                false,
            ),
            None if current.matches(goal) => {
                let is_behind = |&id: &ReplicaId| self.answers(id) && !self.is_ready(id);
                Assessment::Reached { behind: goal.ids().filter(is_behind).collect() }
            }
            None => self.obstacle(goal).unwrap_or(Assessment::Possible(self.request(Some(goal)))),
        }
    }

    fn obstacle(&self, goal: &Shape) -> Option<Assessment> {
        let current = &self.roster.shape;
        let has_come =
            |id| self.report_of(id).is_some_and(|it| it.is_guest && it.lineage.is_some());
        let is_live = |id| if current.has(id) { self.is_ready(id) } else { has_come(id) };
        let absent = goal.beyond(current).filter(|&id| !has_come(id));
        let (reason, is_final) = if let Some(reason) = self.shortage(goal) {
            (reason, true)
        } else if !goal.has_majority(is_live) {
            let dead = listed(goal.ids().filter(|&id| !is_live(id)));
            (format!("{goal} would have no live majority; not running or not ready: {dead}"), false)
        } else if absent.clone().next().is_some() {
            let advice = "start each new replica first, with this config and an empty directory";
            let reason = format!(
                "not running, or not in touch with the cluster: {}; {advice}",
                listed(absent)
            );
            return Some(Assessment::Premature { reason });
        } else {
            return None;
        };
        Some(Assessment::Refused { reason, is_final })
    }

    /// After the handover it would be too late to find out.
    fn shortage(&self, goal: &Shape) -> Option<String> {
        let short = self.reports.iter().filter(|it| goal.has(it.id));
        let short = short
            .filter_map(|it| Some((it.means.shortage(it.id, &self.roster.shape, goal)?, it.id)));
        let (worst, _) = short.clone().min()?;
        let those = listed(short.filter(|it| it.0 == worst).map(|it| it.1));
        Some(match worst {
            Shortage::Split => {
                "the state machine has no `split`, so its shard count cannot change".to_owned()
            }
            Shortage::Disk => {
                format!("the disk of {those} has no room for the change; add space, or delete keys")
            }
            Shortage::Files => format!(
                "{goal} need {} open files each, beside the clients', and the limit is too low \
                 at {those}; raise it with `ulimit -n` or LimitNOFILE",
                goal.files()
            ),
        })
    }

    fn progress(&self, goal: &Shape) -> Assessment {
        if let Some(reason) = self.shortage(goal).filter(|_| !self.change.is_sealed) {
            let progress = format!("waiting, because {reason}");
            return Assessment::UnderWay { progress, is_stuck: true };
        }
        let (least, what) = match self.change.is_sealed {
            true => (Condition::Holding, "to store the last writes"),
            false => (Condition::Ready, "to catch up"),
        };
        let is_stuck = !goal.has_majority(|id| self.answers(id))
            || !self.roster.shape.has_majority(|id| self.answers(id));
        let silent =
            self.roster.shape.beyond(goal).chain(goal.ids()).filter(|&id| !self.answers(id));
        let has_stored = |id| self.report_of(id).is_some_and(|it| it.stored >= self.change.version);
        let is_fit = |id| self.is_at_least(id, least) && (self.change.is_sealed || has_stored(id));
        let awaited = goal.ids().filter(|&id| self.answers(id) && !is_fit(id));
        let progress = if is_stuck {
            format!("waiting for a majority; not answering: {}", listed(silent))
        } else if awaited.clone().next().is_some() {
            format!("waiting for {} {what}", listed(awaited))
        } else {
            "switching over".to_owned()
        };
        Assessment::UnderWay { progress, is_stuck }
    }
}
