//! Producers and blocked consumers of a list, a sorted set and a stream: no job goes to two, none is
//! lost, and no consumer sleeps while there is one.

use std::collections::BTreeSet;

use larsm::internals::redis::commands::TABLE;
use larsm::internals::tools::client::Reply;

use super::{Troupe, command};
use crate::calm::PATIENCE;
use crate::clocks::MS;
use crate::forms::Command;
use crate::verdict::{Check, violated};
use crate::world::World;

const PRODUCERS: usize = 2;
pub const CLIENTS: usize = PRODUCERS + 2 * PUSHES.len();

/// No other client uses the database, so only a FLUSHALL could touch it.
const SELECT: &str = "SELECT 9";
const PUSHES: [&str; 3] = ["RPUSH list JOB", "ZADD zset 1 JOB", "XADD stream * job JOB"];
const POPS: [&[&str]; 3] = [
    &[
        "BLPOP none list 0",
        "BRPOP list 0",
        "BLMPOP 0 1 list LEFT COUNT 2",
        "BLMOVE list done LEFT LEFT 0",
        "BRPOPLPUSH list done 0",
        "BLPOP list 0.01",
    ],
    &["BZPOPMIN zset none 0", "BZPOPMAX zset 0", "BZMPOP 0 1 zset MIN COUNT 2"],
    &[
        "XREADGROUP GROUP all one COUNT 1 BLOCK 0 STREAMS stream >",
        "XREADGROUP GROUP all two BLOCK 0 NOACK STREAMS stream >",
    ],
];
const LEFT: [&str; 3] =
    ["LRANGE list 0 -1", "ZRANGE zset 0 -1", "XREADGROUP GROUP all last STREAMS stream >"];
const MAKE_GROUP: &str = "XGROUP CREATE stream all 0 MKSTREAM";

#[derive(Default)]
pub struct Queues {
    jobs: usize,
    accepted: [BTreeSet<String>; 3],
    taken: BTreeSet<String>,
    /// Whether some pop's outcome is unknown, so that it may have taken jobs.
    is_in_doubt: [bool; 3],
    is_waiting: [bool; CLIENTS],
}

fn jobs_in(reply: &Reply) -> Vec<String> {
    match reply {
        Reply::Array(all) => all.iter().flat_map(jobs_in).collect(),
        Reply::Map(pairs) => pairs.iter().flat_map(|(_, it)| jobs_in(it)).collect(),
        _ => reply
            .as_str()
            .filter(|it| it.starts_with("job-"))
            .map(String::from)
            .into_iter()
            .collect(),
    }
}

impl Queues {
    /// What is left in a queue. Even in the calm, a tiny request timeout can turn a pipeline away.
    fn list(&mut self, queue: usize, world: &mut World) -> Reply {
        let (commands, limit) = ([SELECT, MAKE_GROUP, LEFT[queue]], world.now + PATIENCE);
        loop {
            let exchange = world.exchange(world.members()[0], commands.map(command).iter());
            let [.., left] = &exchange.replies[..] else { unreachable!("each has a reply") };
            match left.error_code() {
                None => return left.clone(),
                Some(_) if world.now > limit => violated(Check::Progress, format!("{left:?}")),
                // Only the stream is listed by taking its jobs.
                Some("TIMEOUT") if LEFT[queue].starts_with('X') => self.is_in_doubt[queue] = true,
                Some(_) => {}
            }
            world.run_for(10 * MS);
        }
    }

    fn take(&mut self, reply: &Reply) {
        for job in jobs_in(reply) {
            if !self.taken.insert(job.clone()) {
                violated(Check::Linearizability, format!("{job} was given out twice"));
            }
        }
    }
}

impl Troupe for Queues {
    fn next(&mut self, index: usize, is_ending: bool, world: &mut World) -> Vec<Command> {
        let line = match index.checked_sub(PRODUCERS) {
            _ if is_ending => return Vec::new(),
            Some(consumer) => world.random.choice(POPS[consumer % 3]).unwrap().to_string(),
            None => {
                self.jobs += 1;
                PUSHES[self.jobs % 3].replace("JOB", &format!("job-{}", self.jobs))
            }
        };
        self.is_waiting[index] = index >= PRODUCERS;
        let group = line.starts_with("XREAD").then_some(MAKE_GROUP);
        [SELECT].into_iter().chain(group).chain([&*line]).map(command).collect()
    }

    fn on_replies(&mut self, index: usize, sent: &[Command], replies: &[Reply], world: &mut World) {
        let (sent, reply) = (sent.last().unwrap(), replies.last().unwrap());
        self.is_waiting[index] = false;
        match (index.checked_sub(PRODUCERS), reply.error_code()) {
            (Some(consumer), Some("TIMEOUT")) => self.is_in_doubt[consumer % 3] = true,
            (_, Some(_)) => {}
            (Some(_), None) => {
                self.take(reply);
                let name = TABLE.find(&sent[0]).unwrap().name;
                world.coverage.hit(if *reply == Reply::Null { "wait timed out" } else { name });
            }
            (None, None) => {
                let job = String::from_utf8(sent.last().unwrap().clone()).unwrap();
                self.accepted[job[4..].parse::<usize>().unwrap() % 3].insert(job);
            }
        }
    }

    fn check(&mut self, world: &mut World) {
        for queue in 0..LEFT.len() {
            let left = self.list(queue, world);
            let mut consumers = (PRODUCERS + queue..CLIENTS).step_by(3);
            if consumers.any(|it| self.is_waiting[it]) {
                world.coverage.hit("still blocked");
                if !jobs_in(&left).is_empty() {
                    violated(Check::Progress, format!("a consumer sleeps beside {left:?}"));
                }
            }
            self.take(&left);
            if let Some(job) = self.accepted[queue].difference(&self.taken).next()
                && !self.is_in_doubt[queue]
            {
                violated(Check::Linearizability, format!("{job} is lost: {left:?}"));
            }
        }
    }
}
