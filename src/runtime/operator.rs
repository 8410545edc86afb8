//! Making a running cluster match a config, from outside it.
//!
//! It only asks for the goal to be recorded, and then watches. The replicas do the rest.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail, ensure};

use super::dialers::Dialers;
use super::handshake::{DEADLINE, Greeting, Opening};
use super::post::{Callee, Letter, Post, Sender};
use super::preamble::STEWARD;
use super::reactor::{self, Alarm, EventLoop, Stage, within};
use super::stream::Stream;
use super::tenancy::shape_of;
use crate::base::printable;
use crate::config::tls::Tls;
use crate::config::{Config, IoDriver};
use crate::lattice::Era;
use crate::membership::{Assessment, ReplicaId, Report, Shape, Survey, listed};
use crate::replica::Version;

const POLL: Duration = Duration::from_millis(50);
/// For every replica to have answered or failed to, before anything is judged.
const ROLL_CALL: Duration = Duration::from_secs(2);
/// For replicas that have just been started, and for removed ones to stop.
const GRACE: Duration = Duration::from_secs(5);
/// For a change that cannot go on, and for members that are behind once it is complete.
const PATIENCE: Duration = Duration::from_secs(30);
const SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wish {
    Apply,
    DryRun,
    Cancel,
}

struct Caller {
    config: Config,
    tls: Option<Tls>,
    dialers: Dialers,
    /// Why each replica that was called last failed to answer.
    failures: RefCell<BTreeMap<ReplicaId, String>>,
}

struct Operator<'a> {
    caller: Rc<Caller>,
    goal: Shape,
    wish: Wish,
    say: &'a mut dyn FnMut(&str),
    post: Post,
    callees: Vec<Callee>,
    reports: BTreeMap<ReplicaId, (Report, Instant)>,
    started: Instant,
    /// The era and the shape that the plan was made for.
    planned: Option<(Era, Shape)>,
    /// The docket when a change was first asked for, or seen under way.
    begun_at: Option<(Era, Version)>,
    is_reached: bool,
    sealed_since: Option<Instant>,
    last_said: String,
    /// When things last moved on.
    since: Instant,
    alarm: Alarm,
}

/// `say` gets the plan and the progress, a line at a time.
pub fn reconfigure(config: &Config, wish: Wish, say: &mut dyn FnMut(&str)) -> anyhow::Result<()> {
    let mut operator = Operator::new(config, wish, say)?;
    EventLoop::new(None, IoDriver::Epoll)?.run(std::future::poll_fn(move |cx| operator.turn(cx)))
}

impl Caller {
    async fn call(&self, (id, address): &Callee) -> anyhow::Result<(Stream, Sender)> {
        let socket = self.dialers.dial(*id, address).await?;
        within(DEADLINE, async {
            let opening =
                Opening::call((&self.config, self.tls.as_ref()), socket, address, STEWARD).await?;
            let judge = |theirs: Greeting| {
                let found = theirs.id.context("it is not a replica")?;
                ensure!(*id == Some(found), "replica {found} answers at that address");
                Ok(Sender::Replica(found))
            };
            opening.greet(&self.config, &Greeting::new(&self.config, None, None), judge).await
        })
        .await
    }
}

impl<'a> Operator<'a> {
    fn new(config: &Config, wish: Wish, say: &'a mut dyn FnMut(&str)) -> anyhow::Result<Self> {
        let (goal, now) = (shape_of(config), Instant::now());
        ensure!(goal.is_sound(), "a `peer` address in the config is too long");
        let tls = config.tls.as_ref().filter(|it| it.peers).map(Tls::load).transpose()?;
        let (dialers, failures) = Default::default();
        Ok(Self {
            caller: Rc::new(Caller { config: config.clone(), tls, dialers, failures }),
            callees: goal.members.iter().map(|it| (Some(it.id), it.peer.clone())).collect(),
            goal,
            wish,
            say,
            post: Post::new(),
            reports: BTreeMap::new(),
            started: now,
            planned: None,
            begun_at: None,
            is_reached: false,
            sealed_since: None,
            last_said: String::new(),
            since: now,
            alarm: Alarm::default(),
        })
    }

    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<anyhow::Result<()>> {
        let now = Instant::now();
        let lost = self.post.receive(cx, now, |letter| {
            if let Letter::Report(report) = letter {
                self.reports.insert(report.id, (*report, now));
            }
        });
        self.reports.retain(|id, (_, at)| !lost.contains(id) && now < *at + SILENCE);
        let reports: Vec<_> = self.reports.values().map(|(it, _)| it.clone()).collect();
        let survey = Survey::of(&reports);
        let rosters = reports.iter().filter(|it| it.lineage.is_some()).map(|it| &it.roster);
        for member in rosters.max_by_key(|it| it.era).iter().flat_map(|it| &it.shape.members) {
            if self.callees.iter().all(|it| it.0 != Some(member.id)) {
                self.callees.push((Some(member.id), member.peer.clone()));
            }
        }
        let arrivals = Rc::clone(&self.post.arrivals);
        self.post.call(&self.callees, now, |callee| {
            let (caller, arrivals) = (Rc::clone(&self.caller), Rc::clone(&arrivals));
            reactor::spawn(Stage::Feeding, async move {
                let answer = caller.call(&callee).await;
                if let (Some(id), Err(error)) = (callee.0, &answer) {
                    let cause = printable(format!("{error:#}").as_bytes());
                    caller.failures.borrow_mut().insert(id, format!("{}: {cause}", callee.1));
                }
                arrivals.send((Some(callee), answer.ok()));
            });
        });
        let letter = match survey {
            _ if self.is_calling_the_roll(now) => Some(Letter::Blank),
            Some(survey) => self.decide(&survey, now).map_err(|error| self.explained(&error))?,
            None if now < self.since + self.patience() => Some(Letter::Blank),
            None => {
                return Poll::Ready(Err(self
                    .explained(&"no replica in the config answers as part of a running cluster")));
            }
        };
        let Some(letter) = letter else { return Poll::Ready(Ok(())) };
        let due = self.post.send(cx, now, letter);
        self.alarm.set(cx, now, due.min(now + POLL));
        Poll::Pending
    }

    fn patience(&self) -> Duration {
        if self.begun_at.is_some() { PATIENCE } else { GRACE }
    }

    fn is_calling_the_roll(&self, now: Instant) -> bool {
        let failures = self.caller.failures.borrow();
        let is_unknown = |id| !self.reports.contains_key(&id) && !failures.contains_key(&id);
        now < self.started + ROLL_CALL && self.callees.iter().filter_map(|it| it.0).any(is_unknown)
    }

    fn explained(&self, error: &dyn std::fmt::Display) -> anyhow::Error {
        let failures = self.caller.failures.borrow();
        let silent = failures.iter().filter(|(id, _)| !self.reports.contains_key(id));
        anyhow::anyhow!(
            silent.fold(error.to_string(), |text, (id, why)| format!(
                "{text}\n  replica {id} at {why}"
            ))
        )
    }

    /// Says it unless it has just done so, and returns how long that has been so.
    fn report(&mut self, line: String, now: Instant) -> Duration {
        if line != self.last_said {
            (self.say)(&line);
            (self.last_said, self.since) = (line, now);
        }
        now - self.since
    }

    fn show_plan(&mut self, survey: &Survey<'_>) {
        let (current, goal) = (&survey.roster.shape, &self.goal);
        (self.say)(&format!("The cluster has {current}."));
        for member in goal.members.iter().filter(|it| !current.has(it.id)) {
            (self.say)(&format!("  add replica {} at {}", member.id, member.peer));
        }
        for id in current.beyond(goal) {
            let note = if survey.answers(id) { "" } else { ", which does not answer" };
            (self.say)(&format!("  remove replica {id}{note}"));
        }
        for member in goal.members.iter().filter(|it| current.has(it.id) && !survey.answers(it.id))
        {
            (self.say)(&format!(
                "  keep replica {}, which does not answer at {}",
                member.id, member.peer
            ));
        }
        if current.shards != goal.shards {
            (self.say)(&format!(
                "  change the shard count from {} to {}",
                current.shards, goal.shards
            ));
        }
    }

    /// What to send, or `None` once it is done.
    fn decide(&mut self, survey: &Survey<'_>, now: Instant) -> anyhow::Result<Option<Letter>> {
        let current = &survey.roster.shape;
        if self.planned.is_none() {
            self.require_certificate_of_member(current)?;
            match self.wish {
                Wish::Cancel => self.goal = current.clone(),
                Wish::Apply | Wish::DryRun => self.show_plan(survey),
            }
        }
        let (era, before) =
            self.planned.get_or_insert_with(|| (survey.roster.era, current.clone())).clone();
        let docket = (survey.roster.era, survey.change.version);
        // Within an era, only a cancellation leaves a later docket without a goal.
        let is_taken_back = survey.change.goal.is_none()
            && self.begun_at.is_some_and(|begun| begun.0 == docket.0 && begun < docket);
        if self.is_reached && (survey.change.goal.is_some() || !current.matches(&self.goal)) {
            (self.say)("Done, and another change has begun.");
            return Ok(None);
        } else if survey.roster.era > era && !current.matches(&self.goal) {
            bail!("another change has been made meanwhile, to {current}");
        } else if is_taken_back && self.wish == Wish::Apply {
            bail!("the change has been taken back with --cancel");
        } else if self.wish == Wish::Cancel
            && survey.change.goal.as_ref().is_some_and(|it| !it.matches(current))
        {
            self.begun_at.get_or_insert(docket);
            ensure!(
                self.report("Taking the change back.".into(), now) < PATIENCE,
                "no majority answers"
            );
            return Ok(Some(Letter::Request(survey.request(None))));
        }
        let patience = self.patience();
        let is_dry_run = self.wish == Wish::DryRun;
        match survey.assess(&self.goal) {
            Assessment::Refused { reason, is_final } if is_final || now > self.since + patience => {
                bail!(reason)
            }
            Assessment::Premature { reason } if is_dry_run => {
                (self.say)(&format!("Nothing was changed. Still {reason}."))
            }
            Assessment::Premature { reason } if now > self.since + patience => bail!(reason),
            Assessment::Refused { .. } | Assessment::Premature { .. } => {
                return Ok(Some(Letter::Blank));
            }
            Assessment::Reached { .. } if self.begun_at.is_none() && before.matches(&self.goal) => {
                match self.wish {
                    Wish::Cancel => (self.say)("No change is under way."),
                    Wish::Apply | Wish::DryRun => (self.say)("It already matches the config."),
                }
            }
            _ if is_dry_run => (self.say)("Nothing was changed."),
            Assessment::Possible(request) => {
                self.begun_at.get_or_insert(docket);
                ensure!(
                    self.report("Recording the change.".into(), now) < PATIENCE,
                    "the cluster does not take the change"
                );
                return Ok(Some(Letter::Request(request)));
            }
            Assessment::UnderWay { progress, is_stuck } => {
                self.begun_at.get_or_insert(docket);
                self.sealed_since = self.sealed_since.or(survey.change.is_sealed.then_some(now));
                let is_slow = self.sealed_since.is_some_and(|since| now > since + SILENCE);
                let warning = if is_slow {
                    " Nothing is served meanwhile; --cancel takes it back."
                } else {
                    ""
                };
                let waited = self.report(format!("Under way: {progress}.{warning}"), now);
                ensure!(
                    !is_stuck || waited < PATIENCE,
                    "the change is still {progress}; it goes on once that is mended, or take it back with --cancel"
                );
                self.since = if is_stuck { self.since } else { now };
                return Ok(Some(Letter::Blank));
            }
            Assessment::Reached { behind } => {
                self.is_reached = true;
                return Ok(self.conclude(survey, &before, &behind, now));
            }
        }
        Ok(None)
    }

    fn conclude(
        &mut self,
        survey: &Survey<'_>,
        before: &Shape,
        behind: &[ReplicaId],
        now: Instant,
    ) -> Option<Letter> {
        let waited = self.report(format!("A majority serves as {}.", self.goal), now);
        let is_leaver_running = before.beyond(&self.goal).any(|id| survey.answers(id));
        if !behind.is_empty() && waited < PATIENCE || is_leaver_running && waited < GRACE {
            return Some(Letter::Blank);
        }
        let absent: Vec<_> =
            self.goal.ids().filter(|&id| !survey.answers(id) || behind.contains(&id)).collect();
        if !absent.is_empty() {
            (self.say)(&format!("Yet to catch up: {}.", listed(absent)));
        }
        (self.say)("Done.");
        None
    }

    /// The replicas would show it their reports, and ignore what it asks.
    fn require_certificate_of_member(&self, current: &Shape) -> anyhow::Result<()> {
        let members = self.callees.iter().filter(|it| it.0.is_some_and(|id| current.has(id)));
        let is_member =
            |tls: &Tls| members.clone().any(|it| tls.require_trusted_by_peers(&it.1).is_ok());
        ensure!(
            self.caller.tls.as_ref().is_none_or(is_member),
            "`cert_file` is not the certificate of {}; run this on a present member",
            listed(current.ids()).replace(" and ", " or ").replace("replicas", "replica")
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests;
