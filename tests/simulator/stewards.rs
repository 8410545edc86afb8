//! Each replica's steward, run as `runtime::stewardship` and `runtime::moving` do.
//!
//! Letters need no connection here, and can overtake each other, as they can on two.

use std::rc::Rc;

use larsm::Failure;
use larsm::internals::lattice::{Era, ReplicaIndex, ShardId};
use larsm::internals::membership::{
    HEARTBEAT_MS, Life, Member, Record, ReplicaId, Report, Role, Roster, Shape, Steward,
};
use larsm::internals::replica::{Completion, Footing, Request};

use crate::clocks::{MS, Micros};
use crate::faults::Trap;
use crate::node::{Death, Mail, Shard};
use crate::world::{Event, Place, World};

pub fn id_of(node: usize) -> ReplicaId {
    ReplicaId(node as u32)
}

pub fn shape(nodes: impl IntoIterator<Item = usize>, shards: usize) -> Shape {
    let members = nodes.into_iter().map(|it| Member { id: id_of(it), peer: String::new() });
    Shape { shards: shards as u16, members: members.collect() }
}

/// The steward of a running replica.
pub struct Office {
    pub steward: Steward,
    /// A record on its way to the disk.
    storing: Option<Record>,
    footings: Vec<Footing>,
    sent: Option<(Report, Micros)>,
    next_turn: Micros,
    is_invited: bool,
}

impl Office {
    pub fn is_storing(&self) -> bool {
        self.storing.is_some()
    }
}

impl World {
    /// What a replica without a record starts with.
    pub fn first_record(&mut self, node: usize) -> Record {
        let (config, joins) = self.config_for(node);
        let life = Life(self.nodes[node].run << 8 | node as u64);
        let role = if joins { Role::Guest } else { Role::Founder };
        Record::new(id_of(node), life, Roster::first(config), role)
    }

    pub fn open_office(&mut self, node: usize) {
        let Some(patience) = self.plan.patience else { return };
        let mut steward = Steward::new(self.nodes[node].record().clone());
        steward.patience = patience;
        let ((storing, footings, sent, is_invited), next_turn) = (Default::default(), Micros::MAX);
        self.nodes[node].office =
            Some(Office { steward, storing, footings, sent, next_turn, is_invited });
        self.wake_steward(node, self.now);
    }

    /// A record that was being stored may or may not be there afterwards.
    pub fn close_office(&mut self, node: usize, death: Death) {
        let Some(office) = self.nodes[node].office.take() else { return };
        if let Some(record) = office.storing.filter(|_| self.random.bool()) {
            self.nodes[node].on_stored(record);
        }
        for other in (0..self.plan.replicas).filter(|_| death == Death::Kill) {
            self.nodes[other].office.iter_mut().for_each(|it| it.steward.lose(id_of(node)));
        }
    }

    pub fn wake_steward(&mut self, node: usize, at: Micros) {
        let run = self.nodes[node].run;
        if let Some(office) = self.nodes[node].office.as_mut().filter(|it| at < it.next_turn) {
            office.next_turn = at;
            self.schedule(at, Event::Steward { node, run });
        }
    }

    pub fn tell_steward(&mut self, place: Place, footing: impl FnOnce() -> Footing) {
        let office = self.nodes[place.node].office.as_ref();
        if office.is_some_and(|it| it.footings.get(place.shard) != Some(&footing())) {
            self.wake_steward(place.node, self.now);
        }
    }

    pub fn on_letter(&mut self, to: usize, report: Report) {
        let (now_ms, node) = (self.now / MS, &mut self.nodes[to]);
        if node.paused_until > self.now {
            let at = node.paused_until;
            return self.schedule(at, Event::Letter(to, report.into()));
        }
        node.office.iter_mut().for_each(|it| it.steward.hear(report.clone(), now_ms));
        self.wake_steward(to, self.now);
    }

    pub fn steward_turn(&mut self, node: usize) {
        let (now, paused_until) = (self.now, self.nodes[node].paused_until);
        let footings: Vec<_> = (0..self.nodes[node].shards.len())
            .map(|shard| {
                self.replica(Place { node, shard }).filter(|_| self.nodes[node].is_running())
            })
            .map(|replica| replica.map(|it| it.footing()).unwrap_or_default())
            .collect();
        let folder = self.nodes[node].record().folder;
        let Some(office) = self.nodes[node].office.as_mut().filter(|it| it.next_turn <= now) else {
            return;
        };
        office.next_turn = Micros::MAX;
        if paused_until > now {
            return self.wake_steward(node, paused_until);
        }
        office.footings.clone_from(&footings);
        office.steward.observe(folder, footings, now / MS);
        office.steward.advance(now / MS);
        assert!(office.steward.rival().is_none(), "replica {node} has founded a second cluster");
        let (report, pause) = (office.steward.report(), office.steward.pause_ms() * MS);
        if office
            .sent
            .as_ref()
            .is_none_or(|(sent, at)| *sent != report || now >= at + HEARTBEAT_MS * MS)
        {
            office.sent = Some((report.clone(), now));
            self.send_report(node, &report);
        }
        self.wake_steward(node, now + pause);
        self.pass_decrees(node);
        self.follow_record(node);
        self.operate();
        self.spring_trap();
    }

    fn calls(&self, node: usize, other: usize) -> bool {
        let Some(Office { steward, .. }) = &self.nodes[node].office else { return false };
        // One that joins was given some member's address.
        steward.record().is_guest() || steward.acquaintances().any(|it| it.id == id_of(other))
    }

    fn send_report(&mut self, from: usize, report: &Report) {
        self.trace(format_args!("replica {from} reports {report:?}"));
        for to in (0..self.plan.replicas).filter(|&it| it != from) {
            let (now, route) = (self.now, self.route(from, to).clone());
            let is_lost = self.stormy_until > now && self.random.u8(..100) < self.weather.loss;
            if route.cut_until > now || is_lost || !(self.calls(from, to) || self.calls(to, from)) {
                continue;
            }
            let delay = self.random.u64(self.plan.latency.clone())
                + if route.slow_until > now { route.slow_by } else { 0 };
            self.schedule(
                route.stalled_until.max(now + delay),
                Event::Letter(to, report.clone().into()),
            );
        }
    }

    fn pass_decrees(&mut self, node: usize) {
        let it = &mut self.nodes[node];
        let (Some(office), Some(record)) = (&mut it.office, &it.seated) else { return };
        let steward = &office.steward;
        let is_seated = steward.record().seats_alike(record);
        let decrees = (0..it.shards.len())
            .map(|shard| steward.decree(ShardId(shard as u16)).filter(|_| is_seated));
        let decrees: Vec<_> = decrees.collect();
        let is_invited = is_seated && steward.goal().is_some();
        let has_new_goal = std::mem::replace(&mut office.is_invited, is_invited) != is_invited;
        let is_leaving = steward.is_leaving();
        for (shard, decree) in decrees.into_iter().enumerate() {
            let own = &mut self.nodes[node].shards[shard];
            own.expects_guests = is_invited;
            if own.decree != decree || own.is_leaving != is_leaving {
                (own.decree, own.is_leaving) = (decree, is_leaving);
                self.wake(Place { node, shard }, self.now);
            }
        }
        if has_new_goal {
            self.dial_all(node);
        }
    }

    /// Whether the handshake between two replicas' shards would succeed.
    pub fn can_link(&self, a: usize, b: usize) -> bool {
        let (one, other) = (self.nodes[a].record(), self.nodes[b].record());
        let invites = |host: usize, guest: usize| {
            let goal = self.nodes[host].office.as_ref().and_then(|it| it.steward.goal());
            goal.is_some_and(|it| it.has(id_of(guest)))
        };
        let has_fitting_guest = match (one.is_guest(), other.is_guest()) {
            (false, false) => true,
            (true, true) => false,
            (is_first, _) => {
                let guest = if is_first { a } else { b };
                one.lineage == other.lineage && invites(a, guest) && invites(b, guest)
            }
        };
        one.roster.era == other.roster.era
            && one.roster.shape.matches(&other.roster.shape)
            && has_fitting_guest
    }

    pub fn index_at(&self, node: usize, peer: usize) -> ReplicaIndex {
        let shape = &self.nodes[node].record().roster.shape;
        shape.index_of(id_of(peer)).unwrap_or(ReplicaIndex((shape.members.len() + peer) as u8))
    }

    fn follow_record(&mut self, node: usize) {
        let it = &self.nodes[node];
        let Some(office) =
            it.office.as_ref().filter(|office| office.storing.is_none() && it.is_running())
        else {
            return;
        };
        let record = office.steward.record().clone();
        if it.stored.as_ref() == Some(&record) {
            return;
        } else if record.folder == it.record().folder {
            return self.store_record(node, record);
        }
        self.reshard(node, record);
    }

    pub fn store_record(&mut self, node: usize, record: Record) {
        let latency =
            self.random.u64(self.plan.disk_latency.clone()) * u64::from(self.plan.has_disk);
        if !record.seats_alike(self.nodes[node].stored.as_ref().unwrap_or(&record)) {
            self.trip(node, Trap::Moving);
        }
        self.nodes[node].office.as_mut().expect("it runs").storing = Some(record);
        self.schedule(self.now + latency, Event::Stored { node, run: self.nodes[node].run });
    }

    pub fn on_stored(&mut self, node: usize) {
        let it = &mut self.nodes[node];
        let held_until = it.paused_until.max(it.disk_stalled_until);
        if held_until > self.now {
            let run = it.run;
            return self.schedule(held_until.min(self.now + 20 * MS), Event::Stored { node, run });
        }
        let record =
            it.office.as_mut().and_then(|it| it.storing.take()).expect("one was being stored");
        let is_new_seat = !record.seats_alike(it.record());
        it.on_stored(record.clone());
        self.trace(format_args!("replica {node} stores {record:?}"));
        if record.role == Role::Removed {
            self.coverage.hit("removal");
            return self.stop(node, Death::Kill);
        }
        let was_building = !self.nodes[node].is_running();
        self.nodes[node].seated = Some(record);
        if is_new_seat || was_building {
            self.take_seat(node);
        } else if self.nodes[node].record().is_guest() || self.plan.spares > 0 {
            // It may have learned its lineage.
            self.dial_all(node);
        }
        self.wake_steward(node, self.now);
    }

    /// Nothing that was sent for one seat arrives at another.
    pub fn leave_seat(&mut self, node: usize) {
        for peer in (0..self.plan.replicas).filter(|&it| it != node) {
            if std::mem::take(&mut self.nodes[node].linked[peer]) {
                self.hang_up(node, peer);
            }
            for (from, to) in [(node, peer), (peer, node)] {
                let route = self.route(from, to);
                route.first_live_connection = route.connection + 1;
            }
        }
        self.nodes[node]
            .shards
            .iter_mut()
            .for_each(|it| it.mail.retain(|it| matches!(it, Mail::Job(..))));
    }

    fn reshard(&mut self, node: usize, record: Record) {
        self.trace(format_args!("replica {node} builds {} shards", record.roster.shape.shards));
        self.leave_seat(node);
        let (shards, era) = (record.roster.shape.shards, record.roster.era);
        let it = &mut self.nodes[node];
        it.lobby = it.lobby.take().map(|it| it.resharded(record.folder, shards));
        it.seated = Some(record);
        let old =
            std::mem::replace(&mut it.shards, (0..shards).map(|_| Shard::default()).collect());
        it.old_disks = old.iter().map(|it| Rc::clone(&it.disk)).collect();
        let (mut estates, mut jobs) = (Some(Vec::new()), Vec::new());
        for (index, mut shard) in old.into_iter().enumerate() {
            let mut replica = shard.take_replica().expect("it was running");
            shard.disk.0.borrow_mut().kill(&mut self.random);
            crate::node::count_work(&replica, &mut self.coverage);
            replica.dismiss_requests(Failure::Resharded);
            while let Some(Completion { token, request: Request::Update(job), outcome, .. }) =
                replica.poll_completion()
            {
                jobs.push((token, index, job, outcome.err()));
            }
            for mail in shard.mail {
                if let Mail::Job(client, job, _) = mail {
                    jobs.push((client, index, job, Some(Failure::Resharded)));
                }
            }
            estates = estates.zip(replica.into_estate(shards, era)).map(|(mut all, one)| {
                all.push(one);
                all
            });
        }
        self.coverage.add("resharding", estates.is_some().into());
        self.coverage.add("resharding by copy", (estates.is_none() && era > Era::FIRST).into());
        self.build_shards(node, estates);
        for (client, shard, job, failure) in jobs {
            self.coverage.add("rerouted job", (failure == Some(Failure::Resharded)).into());
            self.on_job_done(client, shard, job, failure);
        }
        self.wake_sessions(node);
    }
}
