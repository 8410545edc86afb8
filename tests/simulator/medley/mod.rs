//! A seed's storm with other clients: every command of every type, job queues and subscribers.
//!
//! No model says what each reply must be. Instead replicas must agree, with one another and with a
//! restored backup, and each kind of client checks its own promise.

mod audience;
mod jumble;
mod queues;
mod readout;

use larsm::internals::tools::client::Reply;

use crate::calm::PATIENCE;
use crate::clocks::{MS, Micros};
use crate::connection::ClientId;
use crate::forms::Command;
use crate::plan::Plan;
use crate::run::Outcome;
use crate::verdict::{Check, Violation, judge, violated};
use crate::world::World;
use audience::Audience;
use jumble::Jumble;
use queues::Queues;

/// Some clients with a common purpose, told apart by their index.
trait Troupe {
    /// Nothing, if this client has no more to say for now.
    fn next(&mut self, index: usize, is_ending: bool, world: &mut World) -> Vec<Command>;
    fn on_replies(&mut self, index: usize, sent: &[Command], replies: &[Reply], world: &mut World);
    fn on_heard(&mut self, _index: usize, _heard: Reply) {}
    /// Whether this client keeps to its replica.
    fn stays(&self, _index: usize) -> bool {
        false
    }
    /// Once the cluster is at rest.
    fn check(&mut self, world: &mut World);
}

struct Player {
    id: ClientId,
    troupe: usize,
    index: usize,
    node: usize,
    sent: Vec<Command>,
    due: Micros,
}

struct Cast {
    troupes: Vec<Box<dyn Troupe>>,
    players: Vec<Player>,
}

fn command(line: &str) -> Command {
    line.split(' ').map(Vec::from).collect()
}

impl Cast {
    fn new(world: &mut World) -> Self {
        let jumble = Jumble::new(world.random.fork());
        let troupes: Vec<Box<dyn Troupe>> =
            vec![Box::new(jumble), Box::new(Queues::default()), Box::new(Audience::default())];
        let sizes = [jumble::CLIENTS, queues::CLIENTS, audience::CLIENTS].into_iter().enumerate();
        let parts = sizes.flat_map(|(troupe, size)| (0..size).map(move |index| (troupe, index)));
        let players = parts.map(|(troupe, index)| {
            let (id, node) = (world.add_client(true), world.any_replica());
            Player { id, troupe, index, node, sent: Vec::new(), due: 0 }
        });
        Self { players: players.collect(), troupes }
    }

    fn attend(&mut self, world: &mut World, is_ending: bool) {
        world.attend_to_sleepers();
        for player in &mut self.players {
            let troupe = &mut self.troupes[player.troupe];
            if let Some(at) = world.finished.iter().position(|(id, _)| *id == player.id) {
                let replies = world.finished.remove(at).unwrap().1.replies;
                troupe.on_replies(player.index, &std::mem::take(&mut player.sent), &replies, world);
                player.due = world.now + world.spread(world.plan.duration / 10);
            }
            world
                .take_heard(player.id)
                .into_iter()
                .for_each(|it| troupe.on_heard(player.index, it));
            if !player.sent.is_empty() || world.now < player.due {
                continue;
            } else if !troupe.stays(player.index) && world.random.u8(..3) == 0
                || world.nodes[player.node].is_stopped() && !world.members().contains(&player.node)
            {
                player.node = world.any_replica();
            }
            if world.nodes[player.node].is_running() {
                player.sent = troupe.next(player.index, is_ending, world);
            }
            if !player.sent.is_empty() {
                world.request(player.id, player.node, player.sent.iter());
            }
        }
    }

    fn play_until(&mut self, world: &mut World, limit: Micros) {
        while world.now < limit {
            self.attend(world, false);
            world.run_for((world.plan.duration / 2000).clamp(1, limit - world.now));
        }
    }

    /// Until every client has its reply, or is blocked.
    fn wind_down(&mut self, world: &mut World) {
        let limit = world.now + PATIENCE;
        loop {
            self.attend(world, true);
            if self.players.iter().all(|it| it.sent.is_empty() || world.is_blocked(it.id)) {
                return;
            } else if world.now > limit {
                violated(Check::Progress, format!("a client is never answered{}", world.summary()));
            }
            world.run_for(MS);
        }
    }
}

pub fn simulate(plan: Plan) -> Result<Outcome, Violation> {
    judge(|| {
        let world = &mut World::new(plan);
        world.await_service();
        let (mut cast, end) = (Cast::new(world), world.now + world.plan.duration);
        let count = if world.plan.faults.is_empty() { 0 } else { world.plan.fault_count };
        let mut times: Vec<_> = (0..count).map(|_| world.random.u64(world.now..end)).collect();
        times.sort_unstable();
        for time in times {
            cast.play_until(world, time);
            let fault = world.plan.faults[world.random.usize(..world.plan.faults.len())];
            world.inject(fault);
        }
        cast.play_until(world, end);
        world.heal();
        world.await_last_change();
        cast.wind_down(world);
        world.await_service();
        world.await_delayed_frames();
        world.outlive_deadlines();
        // A late push wakes a client, whose pop disturbs the rest again.
        let mut activity = 0;
        while std::mem::replace(&mut activity, world.activity()) != activity {
            world.await_rest();
            cast.wind_down(world);
        }
        cast.troupes.iter_mut().for_each(|it| it.check(world));
        readout::check(world);
        Outcome { coverage: world.total_coverage(), digest: world.digest }
    })
}
