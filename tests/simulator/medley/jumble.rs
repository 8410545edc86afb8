//! Clients that send random commands of every family.

use fastrand::Rng;
use larsm::internals::redis::commands::TABLE;
use larsm::internals::tools::client::Reply;

use super::{Troupe, command};
use crate::forms::{Command, FAMILIES, Generator};
use crate::world::World;

pub const CLIENTS: usize = 3;

/// Runs a command and stores its reply, which the replicas' digests then cover, even a read's.
const WITNESS: &str = "local reply = redis.pcall(unpack(ARGV)) \
    redis.pcall('set', KEYS[1], cmsgpack.pack(reply, math.random(), tostring({}))) return reply";
/// They would upset the other clients' keys and subscriptions, or the count of replies.
const LEFT_OUT: &[&str] = &["FLUSHALL", "RESET", "HELLO"];

pub struct Jumble(Generator);

impl Jumble {
    pub fn new(mut random: Rng) -> Self {
        let family = FAMILIES.get(random.usize(..=FAMILIES.len())).copied();
        Self(Generator(random, family))
    }

    fn step(&mut self) -> Vec<Command> {
        let unforeseeable = self.0.1.map_or(&[][..], |it| it.unforeseeable);
        match self.0.0.u8(..16) {
            0 => self.0.transaction(),
            1 => vec![self.0.draw()],
            2 => vec![self.0.scan()],
            3..6 if !unforeseeable.is_empty() => {
                let form = unforeseeable[self.0.0.usize(..unforeseeable.len())];
                vec![self.0.command(form)]
            }
            6..10 => {
                let inner =
                    if self.0.0.u8(..4) == 0 { self.0.draw() } else { self.step().remove(0) };
                let tag = inner.get(1).cloned().unwrap_or_default();
                let witness = [b"{", &tag[..], b"}witness"].concat();
                vec![[vec![b"EVAL".into(), WITNESS.into(), b"1".into(), witness], inner].concat()]
            }
            _ => self.0.step(),
        }
    }
}

impl Troupe for Jumble {
    fn next(&mut self, _: usize, is_ending: bool, _: &mut World) -> Vec<Command> {
        let steps = if is_ending { 0 } else { self.0.0.usize(1..12) };
        let mut commands: Vec<_> = (0..steps).flat_map(|_| self.step()).collect();
        let is_left_out =
            |word: &Vec<u8>| LEFT_OUT.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
        commands.retain(|it| !it.iter().any(is_left_out));
        // In case a failure has left the connection in a transaction.
        commands.splice(..0, (!is_ending).then(|| command("DISCARD")));
        commands
    }

    fn on_replies(&mut self, _: usize, sent: &[Command], replies: &[Reply], world: &mut World) {
        let has_run =
            |reply: &Reply| reply.error_code().is_none() && reply.as_str() != Some("QUEUED");
        for (command, _) in sent.iter().zip(replies).filter(|(_, reply)| has_run(reply)) {
            world.coverage.hit(TABLE.find(&command[0]).expect("it has run").name);
        }
    }

    fn check(&mut self, _: &mut World) {}
}
