//! Clients that repeat a command at a steady pace, for the scenarios about bandwidth and space.

use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros};
use crate::connection::{ClientId, Words};
use crate::world::World;

pub struct Answer {
    pub reply: Reply,
    pub took: Micros,
}

struct Client {
    id: ClientId,
    node: usize,
    /// When it last sent, and whether it waits for the reply.
    sent: Micros,
    is_waiting: bool,
}

pub struct Traffic {
    clients: Vec<Client>,
    /// The least time between one client's commands.
    interval: Micros,
    command: Box<dyn Fn(usize) -> Words>,
    sent: usize,
    pub answers: Vec<Answer>,
}

impl Traffic {
    /// One client for each entry of `nodes`. `command` is given the number of those sent before.
    pub fn new(
        world: &mut World,
        nodes: &[usize],
        interval: Micros,
        command: impl Fn(usize) -> Words + 'static,
    ) -> Self {
        let client =
            |&node| Client { id: world.add_client(false), node, sent: 0, is_waiting: false };
        let clients = nodes.iter().map(client).collect();
        Self { clients, interval, command: Box::new(command), sent: 0, answers: Vec::new() }
    }

    /// Overwrites this many keys with values of this size.
    pub fn writes(
        world: &mut World,
        nodes: &[usize],
        interval: Micros,
        keys: usize,
        bytes: usize,
    ) -> Self {
        let set =
            move |number| vec!["SET".into(), format!("key{}", number % keys), "v".repeat(bytes)];
        Self::new(world, nodes, interval, set)
    }

    pub fn count(&self, code: Option<&str>) -> usize {
        self.answers.iter().filter(|it| it.reply.error_code() == code).count()
    }

    fn attend(&mut self, world: &mut World) {
        for client in &mut self.clients {
            if let Some(at) = world.finished.iter().position(|(id, _)| *id == client.id) {
                let reply = world.finished.remove(at).unwrap().1.replies.remove(0);
                self.answers.push(Answer { reply, took: world.now - client.sent });
                client.is_waiting = false;
            }
            if !client.is_waiting && world.now >= client.sent + self.interval {
                world.request(client.id, client.node, [(self.command)(self.sent)].iter());
                (client.sent, client.is_waiting, self.sent) = (world.now, true, self.sent + 1);
            }
        }
    }
}

/// Keeps the traffic up until `is_over` holds, and says whether that was within `patience`.
pub fn drive(
    world: &mut World,
    traffic: &mut [&mut Traffic],
    patience: Micros,
    mut is_over: impl FnMut(&World) -> bool,
) -> bool {
    let limit = world.now + patience;
    while !is_over(world) {
        if world.now >= limit {
            return false;
        }
        traffic.iter_mut().for_each(|it| it.attend(world));
        world.run_for(MS);
    }
    true
}

/// Gives both directions between two replicas this bandwidth and delay.
pub fn shape(world: &mut World, a: usize, b: usize, bytes_per_ms: u64, delay: Micros) {
    for (from, to) in [(a, b), (b, a)] {
        let route = world.route(from, to);
        (route.narrow_until, route.bytes_per_ms) = (Micros::MAX, bytes_per_ms);
        (route.slow_until, route.slow_by) = (Micros::MAX, delay);
    }
}
