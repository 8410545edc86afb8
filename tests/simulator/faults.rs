//! What goes wrong, and the one limit on it: enough replicas always keep their state.

use larsm::internals::membership::Role;

use crate::clocks::{MS, Micros};
use crate::network::Weather;
use crate::node::Death;
use crate::world::{Place, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Loss,
    Duplication,
    Reordering,
    SlowLinks,
    StalledLinks,
    NarrowLinks,
    Reset,
    Isolation,
    Partition,
    OneWayPartition,
    PartialPartition,
    Pause,
    ClockSkew,
    ClockJump,
    AllClocksJump,
    Kill,
    PowerCut,
    CrashAll,
    Ambush,
    Wipe,
    Damage,
    DiskError,
    AllDisksFail,
    FullDisks,
    StalledDisk,
    Reconfigure,
    /// A trap in a change.
    AmbushChange,
}

impl Fault {
    /// But for those that need stewards.
    #[rustfmt::skip]
    pub const ALL: [Self; 25] = [
        Self::Loss, Self::Duplication, Self::Reordering, Self::SlowLinks, Self::StalledLinks,
        Self::Reset, Self::Isolation, Self::Partition, Self::OneWayPartition,
        Self::PartialPartition, Self::Pause, Self::ClockSkew, Self::ClockJump, Self::Kill,
        Self::PowerCut, Self::CrashAll, Self::Ambush, Self::Wipe, Self::Damage,
        Self::DiskError, Self::StalledDisk, Self::NarrowLinks, Self::AllClocksJump,
        Self::AllDisksFail, Self::FullDisks,
    ];
}

/// A fault that waits for a replica to be in the middle of something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    Formation,
    Opening,
    Recovery,
    Upload,
    Download,
    Checkpoint,
    Append,
    Proposing,
    Learning,
    Sealing,
    Moving,
}

impl Trap {
    pub const ALL: [(Self, &str); 11] = [
        (Self::Formation, "crash in formation"),
        (Self::Opening, "crash in start-up"),
        (Self::Recovery, "crash in recovery"),
        (Self::Upload, "crash of a donor"),
        (Self::Download, "crash in a download"),
        (Self::Checkpoint, "crash in a checkpoint"),
        (Self::Append, "crash in an append"),
        (Self::Proposing, "crash on proposing"),
        (Self::Learning, "crash on learning"),
        (Self::Sealing, "crash on sealing"),
        (Self::Moving, "crash between eras"),
    ];
}

impl World {
    fn may_crash(&self, node: usize) -> bool {
        self.plan.has_disk || self.may_lose_state(node)
    }

    /// Stops a replica for a while.
    pub fn crash(&mut self, node: usize, death: Death) {
        if self.may_crash(node) {
            self.stop(node, death);
            let wait = self.spread(self.plan.longest_fault);
            self.start_after(node, wait);
        }
    }

    pub fn trip(&mut self, node: usize, moment: Trap) {
        if self.traps.contains(&moment) && self.random.u8(..3) == 0 {
            self.traps.retain(|it| *it != moment);
            self.tripped = Some((node, moment));
        }
    }

    /// Strikes the replica that tripped a trap, once the turn is over.
    pub fn spring_trap(&mut self) {
        let Some((node, trap)) = self.tripped.take() else { return };
        let fault = [
            Fault::Kill,
            Fault::PowerCut,
            Fault::PowerCut,
            Fault::Wipe,
            Fault::Isolation,
            Fault::PartialPartition,
            Fault::Pause,
        ][self.random.usize(..7)];
        // What it has just sent gets to only some of its peers.
        for peer in 0..self.plan.replicas {
            if self.nodes[node].linked[peer] && self.random.u8(..3) == 0 {
                self.route(node, peer).connection += 1;
                self.hang_up(node, peer);
            }
        }
        self.inject_at(node, fault);
        let named =
            Trap::ALL.into_iter().filter(|(it, _)| *it == trap && self.nodes[node].is_stopped());
        named.for_each(|(_, name)| self.coverage.hit(name));
    }

    fn any_death(&mut self) -> Death {
        if self.random.bool() { Death::Kill } else { Death::PowerCut }
    }

    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let replicas = self.plan.replicas;
        (0..replicas * replicas)
            .map(move |it| (it / replicas, it % replicas))
            .filter(|(a, b)| a != b)
    }

    pub fn cut(&mut self, until: Micros, is_cut: impl Fn(usize, usize) -> bool) {
        for (from, to) in self.pairs().filter(|&(from, to)| is_cut(from, to)) {
            self.route(from, to).cut_until = until;
        }
    }

    pub fn inject(&mut self, fault: Fault) {
        let node = self.random.usize(..self.plan.replicas);
        self.inject_at(node, fault);
    }

    fn inject_at(&mut self, node: usize, fault: Fault) {
        let lasting =
            self.spread(self.plan.longest_fault).max(self.spread(self.plan.longest_fault));
        let (until, bits) = (self.now + lasting, self.random.u64(..));
        let side = |node: usize| bits >> node & 1;
        let is_drawn = |from: usize, to: usize| bits >> (from * 8 + to) & 1 == 1;
        self.trace(format_args!("{fault:?}, around replica {node}, for {lasting} µs"));
        match fault {
            Fault::Loss | Fault::Duplication | Fault::Reordering => self.storm(fault, until),
            Fault::SlowLinks => {
                for (from, to) in self.pairs().filter(|&(from, to)| is_drawn(from, to)) {
                    let slow_by = self.spread(60 * MS);
                    let route = self.route(from, to);
                    (route.slow_until, route.slow_by) = (until, slow_by);
                }
            }
            Fault::StalledLinks => {
                for (from, to) in self.pairs().filter(|&(from, to)| is_drawn(from, to)) {
                    self.route(from, to).stalled_until = until;
                }
            }
            Fault::NarrowLinks => {
                for (from, to) in self.pairs().filter(|&(from, to)| is_drawn(from, to)) {
                    let least =
                        if self.plan.has_floods || self.plan.ballast > 5 { 500 } else { 20 };
                    let bytes_per_ms = least << self.random.u8(..6);
                    let route = self.route(from, to);
                    (route.narrow_until, route.bytes_per_ms) = (until, bytes_per_ms);
                }
            }
            Fault::Reset => {
                for (from, to) in self.pairs().filter(|&(from, to)| is_drawn(from, to)) {
                    if self.nodes[from].linked[to] {
                        self.hang_up(from, to);
                    }
                }
            }
            Fault::Isolation => self.cut(until, |from, to| from == node || to == node),
            Fault::Partition => self.cut(until, |from, to| side(from) != side(to)),
            Fault::OneWayPartition => self.cut(until, |from, to| side(from) < side(to)),
            Fault::PartialPartition => self.cut(until, is_drawn),
            Fault::Pause => self.nodes[node].paused_until = until,
            Fault::ClockSkew | Fault::ClockJump => {
                let most_ms = if fault == Fault::ClockSkew { 100 } else { 100_000 };
                let offset_ms = self.spread(most_ms) as i64;
                self.set_clock(node, if bits & 1 == 0 { offset_ms } else { -offset_ms });
            }
            Fault::AllClocksJump => {
                let offset_ms = if bits & 1 == 0 { self.spread(100_000) as i64 } else { 0 };
                (0..self.plan.replicas).for_each(|node| self.set_clock(node, offset_ms));
            }
            Fault::Kill => self.crash(node, Death::Kill),
            Fault::PowerCut => self.crash(node, Death::PowerCut),
            Fault::CrashAll => {
                self.coverage.add("crash of all", self.plan.has_disk.into());
                let death = self.any_death();
                (0..self.plan.replicas).for_each(|node| self.crash(node, death));
            }
            Fault::Ambush => {
                let first = usize::from(self.has_formed());
                self.traps.push(Trap::ALL[self.random.usize(first..Trap::ALL.len() - 2)].0);
            }
            Fault::AmbushChange => {
                self.traps.push(if bits & 1 == 0 { Trap::Sealing } else { Trap::Moving })
            }
            Fault::Reconfigure => self.reconfigure_at_random(until),
            Fault::Wipe if self.may_lose_state(node) => {
                self.wipe(node);
                self.start_after(node, lasting / 4);
            }
            Fault::Damage if self.may_lose_state(node) => self.damage(node, lasting / 4),
            Fault::Wipe | Fault::Damage => {}
            Fault::DiskError => self.nodes[node].disk_is_failing = true,
            Fault::AllDisksFail => self.nodes.iter_mut().for_each(|it| it.disk_is_failing = true),
            Fault::FullDisks => {
                let is_filled = |&other: &usize| other == node || bits & 1 == 0;
                for node in (0..self.plan.replicas).filter(is_filled) {
                    let (free, reserve) = (self.spread(20_000), self.spread(8000));
                    self.fill_disk(node, until, free as usize, reserve as usize);
                }
            }
            Fault::StalledDisk => self.nodes[node].disk_stalled_until = until,
        }
    }

    pub fn fill_disk(&mut self, node: usize, until: Micros, free: usize, reserve: usize) {
        self.nodes[node].disk_full_until = until;
        for shard in &self.nodes[node].shards {
            let directory = &mut *shard.disk.0.borrow_mut();
            directory.capacity = Some((directory.bytes() + free, reserve));
        }
    }

    fn storm(&mut self, fault: Fault, until: Micros) {
        if self.stormy_until <= self.now {
            self.weather = Weather { max_delay: self.plan.longest_fault, ..Weather::default() };
        }
        self.stormy_until = self.stormy_until.max(until);
        let chance = match fault {
            Fault::Loss => &mut self.weather.loss,
            Fault::Duplication => &mut self.weather.duplication,
            _ => &mut self.weather.reordering,
        };
        *chance = self.random.u8(5..60);
    }

    /// A damaged replica never founds a cluster, so this waits until there is one.
    fn damage(&mut self, node: usize, downtime: Micros) {
        let place = Place { node, shard: self.random.usize(..self.nodes[node].shards.len()) };
        if !self.plan.has_disk
            || !self.has_formed()
            || !self.nodes[node].old_disks.is_empty()
            || self.nodes[node].stored.as_ref().is_some_and(|it| it.role == Role::Removed)
            || !self.nodes[node].has_files
            || !self.shard(place).disk.0.borrow().is_sound()
        {
            return;
        }
        self.stop(node, Death::PowerCut);
        let files = self.needed_files(place);
        let name = &files[self.random.usize(..files.len())];
        self.trace(format_args!("{name} of {place} is damaged"));
        self.nodes[node].shards[place.shard].disk.0.borrow_mut().damage(name, &mut self.random);
        self.nodes[node].has_lost_state = true;
        self.start_after(node, downtime);
    }

    /// Ends every fault, but starts no replica.
    pub fn heal(&mut self) {
        self.trace(format_args!("the faults end"));
        (self.traps, self.tripped, self.stormy_until) = (Vec::new(), None, 0);
        for route in &mut self.routes {
            (route.cut_until, route.stalled_until, route.slow_until) = (0, 0, 0);
            route.narrow_until = 0;
        }
        for node in &mut self.nodes {
            (node.paused_until, node.disk_stalled_until, node.disk_is_failing) = (0, 0, false);
            node.disk_full_until = 0;
        }
        self.all_places().into_iter().for_each(|place| self.wake(place, self.now));
        (0..self.plan.replicas).for_each(|node| self.wake_steward(node, self.now));
    }
}
