//! Publishers and subscribers: all subscribers get a channel's messages in one order, and miss none
//! before they unsubscribe unless they are disconnected.

use larsm::internals::membership::Folder;
use larsm::internals::tools::client::Reply;

use super::{Troupe, command};
use crate::forms::Command;
use crate::verdict::{Check, violated};
use crate::world::World;

const PUBLISHERS: usize = 3;
/// The subscribers from this one on unsubscribe again.
const FIRST_FICKLE: usize = PUBLISHERS + 4;
pub const CLIENTS: usize = FIRST_FICKLE + 2;

const RELAY: &str = "redis.call('incr',KEYS[1])redis.call('publish','news',ARGV[1])";

struct Message {
    /// In the troupe's own count of events.
    sent: usize,
    acknowledged: Option<usize>,
    was_refused: bool,
    /// Where the last of its commands is in its pipeline.
    place: usize,
    /// Whether it must come after the one before, which shares that pipeline.
    follows: bool,
}

/// What one subscription has heard, from when it was confirmed.
struct Spell {
    asked: usize,
    confirmed: usize,
    /// When the command that ended it was sent.
    left: Option<usize>,
    heard: Vec<usize>,
}

#[derive(Default)]
pub struct Audience {
    events: usize,
    messages: Vec<Message>,
    under_way: [usize; CLIENTS],
    uses_pattern: [bool; CLIENTS],
    folders_when_sent: [Vec<Option<Folder>>; PUBLISHERS],
    current: [Option<Spell>; CLIENTS],
    ended: Vec<Spell>,
}

/// They change with the shard count.
fn folders(world: &World) -> Vec<Option<Folder>> {
    world.nodes.iter().map(|node| node.lobby.as_ref().map(|it| it.folder)).collect()
}

impl Troupe for Audience {
    fn next(&mut self, index: usize, is_ending: bool, world: &mut World) -> Vec<Command> {
        self.events += 1;
        self.ended.extend(self.current[index].take_if(|it| it.left.is_some()));
        if is_ending || self.current[index].is_some() && index < FIRST_FICKLE {
            return Vec::new();
        } else if self.current[index].is_some() {
            self.under_way[index] = self.events;
            let ways = [["UNSUBSCRIBE", "UNSUBSCRIBE news"], ["PUNSUBSCRIBE", "PUNSUBSCRIBE n*s"]];
            return vec![command(
                ways[usize::from(self.uses_pattern[index])][world.random.usize(..2)],
            )];
        } else if index >= PUBLISHERS {
            (self.under_way[index], self.uses_pattern[index]) = (self.events, world.random.bool());
            // A write to another shard may fail while the subscription begins.
            let write = world.random.bool().then(|| format!("INCR subscribed{index}"));
            let subscribe =
                if self.uses_pattern[index] { "PSUBSCRIBE n*s" } else { "SUBSCRIBE news" };
            return write.as_deref().into_iter().chain([subscribe]).map(command).collect();
        }
        self.under_way[index] = self.messages.len();
        self.folders_when_sent[index] = folders(world);
        let (mut commands, mut earlier) = (Vec::new(), None);
        for _ in 0..world.random.usize(1..=2) {
            let (number, key) = (self.messages.len(), format!("published{}", world.random.u8(..4)));
            let (publish, incr) = (format!("PUBLISH news {number}"), format!("INCR {key}"));
            let script = format!("EVAL {RELAY} 1 {key} {number}");
            let ways: [&[&str]; 4] =
                [&[&script], &[&publish], &[&incr, &publish], &["MULTI", &incr, &publish, "EXEC"]];
            let way = world.random.usize(..4);
            commands.extend(ways[way].iter().map(|it| command(it)));
            self.messages.push(Message {
                sent: self.events,
                acknowledged: None,
                was_refused: false,
                place: commands.len() - 1,
                // Two scripts may run in different shards.
                follows: earlier.replace(way).is_some_and(|it| (it, way) != (0, 0)),
            });
        }
        commands
    }

    fn on_replies(&mut self, index: usize, _: &[Command], replies: &[Reply], world: &mut World) {
        self.events += 1;
        let under_way = self.under_way[index];
        if index < PUBLISHERS {
            let sent = self.messages[under_way].sent;
            for message in self.messages[under_way..].iter_mut().take_while(|it| it.sent == sent) {
                message.follows &= self.folders_when_sent[index] == folders(world);
                match replies[message.place].error_code() {
                    None => message.acknowledged = Some(self.events),
                    Some(code) => message.was_refused = code != "TIMEOUT",
                }
            }
        } else if replies.last().unwrap().error_code().is_none() {
            let (asked, confirmed) = (under_way, self.events);
            match &mut self.current[index] {
                Some(spell) => spell.left = Some(asked),
                none => *none = Some(Spell { asked, confirmed, left: None, heard: Vec::new() }),
            }
        }
    }

    fn on_heard(&mut self, index: usize, heard: Reply) {
        let Reply::Push(parts) = heard else {
            return self.ended.extend(self.current[index].take());
        };
        let number = parts.last().and_then(Reply::as_str).and_then(|it| it.parse().ok()).unwrap();
        match &mut self.current[index] {
            Some(spell) => spell.heard.push(number),
            None => violated(Check::Reply, "a message came without a subscription"),
        }
    }

    fn stays(&self, index: usize) -> bool {
        self.current[index].is_some()
    }

    fn check(&mut self, world: &mut World) {
        let fail = |what: String| violated(Check::Linearizability, what);
        let lasting = self.current.iter().flatten();
        for spell in lasting.clone().chain(self.ended.iter().filter(|it| it.left.is_some())) {
            world.coverage.add("unsubscribed", spell.left.is_some().into());
            let until = spell.left.unwrap_or(usize::MAX);
            let is_owed = |it: &Message| {
                it.sent > spell.confirmed && it.acknowledged.is_some_and(|it| it < until)
            };
            let mut owed = (0..self.messages.len()).filter(|&it| is_owed(&self.messages[it]));
            if let Some(number) = owed.find(|it| !spell.heard.contains(it)) {
                fail(format!("a subscriber missed message {number}: {:?}", spell.heard));
            }
        }
        for spell @ Spell { heard, .. } in lasting.clone().chain(&self.ended) {
            world.coverage.add("message heard", heard.len() as u64);
            world.coverage.add("publish", heard.len() as u64);
            for (at, &number) in heard.iter().enumerate() {
                let Message { acknowledged, was_refused, .. } = self.messages[number];
                let began = heard[..at]
                    .iter()
                    .map(|&it| self.messages[it].sent)
                    .fold(spell.asked, usize::max);
                let was_overtaken = acknowledged.is_some()
                    && heard[..at].contains(&(number + 1))
                    && self.messages[number + 1].follows;
                if was_refused
                    || was_overtaken
                    || heard[..at].contains(&number)
                    || acknowledged.is_some_and(|it| it < began)
                {
                    fail(format!("message {number} has no place in {heard:?}"));
                }
            }
            // From a message that both heard, they go on alike.
            for other in lasting.clone().chain(&self.ended).map(|it| &it.heard) {
                let start = heard.first().and_then(|first| other.iter().position(|it| it == first));
                if start.is_some_and(|start| heard.iter().zip(&other[start..]).any(|(a, b)| a != b))
                {
                    fail(format!("one subscriber heard {heard:?}, and another {other:?}"));
                }
            }
        }
    }
}
