//! What clients saw, split into the model's steps and checked for each pair of keys.

use std::fmt::Write;
use std::sync::Arc;

use larsm::internals::lattice::ShardId;
use larsm::internals::redis::commands::Expiry;
use larsm::internals::tools::client::Reply;
use porcupine_rs::Operation;

use crate::clocks::{Moment, Window};
use crate::commands::{Change, Command, Key, Meaning, Query};
use crate::connection::Exchange;
use crate::model::{Action, BUDGET, KeyPair, Position, Step, Value, sorted, wrong_type};
use crate::ordering::{NoOrder, narrowed};
use crate::verdict::{Check, violated};
use crate::world::World;

const MAX_TRIES: u64 = 300_000;

#[derive(Default)]
pub struct History {
    pipelines: Vec<(Vec<Command>, Exchange)>,
    /// Facts that each held at some moment of a scan.
    sightings: Vec<(Key, Query, Reply, Window)>,
}

/// Whether a reply says that nothing was changed, and nothing else.
pub fn is_refusal(reply: &Reply) -> bool {
    let is_plain = |text: &str| text.ends_with("changed nothing") || text.ends_with("was changed");
    invites_resending(reply) || matches!(reply, Reply::Error(text) if is_plain(text))
}

/// Whether stock clients answer it by sending the whole pipeline again.
fn invites_resending(reply: &Reply) -> bool {
    matches!(reply.error_code(), Some("CLUSTERDOWN" | "LOADING"))
}

impl History {
    pub fn record(&mut self, commands: Vec<Command>, exchange: Exchange) {
        self.pipelines.push((commands, exchange));
    }

    pub fn record_sighting(&mut self, key: Key, query: Query, found: bool, window: Window) {
        self.sightings.push((key, query, Reply::Integer(found.into()), window));
    }

    pub fn check(&self, world: &World) {
        let mut steps = Steps { world, pairs: Default::default(), lanes: 0 };
        for (commands, exchange) in &self.pipelines {
            steps.add_pipeline(commands, exchange);
        }
        for (key, query, reply, window) in self.sightings.iter().cloned() {
            let position = Position { key, lane: u32::MAX, after: 0, length: 1 };
            let action = Action::Read(vec![(key, query, reply)]);
            steps.push(key, window.call, Step { action, window, positions: vec![position] });
        }
        for pair in &mut steps.pairs {
            pair.sort_by_key(|it| it.call_time);
            BUDGET.set(MAX_TRIES);
            let guess = narrowed(pair);
            if !porcupine_rs::check_operations(guess.as_ref().unwrap_or(pair)) {
                let is_decided = BUDGET.get() > 0 || matches!(guess, Err(NoOrder::Exists));
                let check = if is_decided { Check::Linearizability } else { Check::Undecided };
                violated(check, describe(pair));
            }
        }
    }
}

/// Lists the steps up to about where the history stops making sense.
fn describe(pair: &[Operation<KeyPair>]) -> String {
    let mut quiet_points = (1..pair.len())
        .filter(|&end| pair[..end].iter().all(|it| it.return_time < pair[end].call_time));
    let end = quiet_points.find(|&end| narrowed(&pair[..end]).is_err());
    let mut text = "no order explains these steps".to_owned();
    for Operation { call_time, return_time, op, .. } in &pair[..end.unwrap_or(pair.len())] {
        let action = match &op.action {
            Action::Read(reads) => {
                let read = |(key, query, reply): &(Key, Query, Reply)| {
                    format!("{key:?} {query:?} = {}", brief(reply))
                };
                reads.iter().map(read).collect::<Vec<_>>().join(", ")
            }
            Action::Write(key, value) => {
                format!("Write({key:?}, {:?}, {:?})", value.string, value.deadline_ms)
            }
            action => format!("{action:?}"),
        };
        let _ = write!(
            text,
            "\n{call_time:>6}..{return_time:<6} lane {:<4} {action}",
            op.positions[0].lane as i32
        );
    }
    text
}

fn brief(reply: &Reply) -> String {
    match reply {
        Reply::Array(items) => {
            format!("[{}]", items.iter().map(brief).collect::<Vec<_>>().join(" "))
        }
        _ => reply
            .as_str()
            .map_or_else(|| format!("{reply:?}"), |it| it.trim_end_matches('-').to_owned()),
    }
}

struct Steps<'a> {
    world: &'a World,
    pairs: [Vec<Operation<KeyPair>>; 3],
    lanes: u32,
}

/// One pipeline's steps, before the lengths of its lanes are known.
struct Draft {
    first_lane: u32,
    steps: Vec<(Key, Step)>,
    lengths: [u8; 6],
    window: Window,
}

impl Draft {
    /// Adds steps that follow all those of their keys so far, in any order among themselves.
    fn add(&mut self, keys: &[Key], actions: impl IntoIterator<Item = Action>) {
        let before = self.lengths;
        for action in actions {
            let positions = keys.iter().map(|key| {
                self.lengths[usize::from(key.0)] += 1;
                let (lane, after) =
                    (self.first_lane + u32::from(key.0), before[usize::from(key.0)]);
                Position { key: *key, lane, after, length: 0 }
            });
            let step = Step { action, window: self.window, positions: positions.collect() };
            self.steps.push((keys[0], step));
        }
    }

    fn read(&mut self, key: Key, query: Query, reply: Reply) {
        self.add(&[key], [Action::Read(vec![(key, query, reply)])]);
    }

    fn change(&mut self, key: Key, change: Change, reply: Option<Reply>) {
        let (parts, has_values) = match &change {
            Change::Members { members, .. } => {
                (members.len(), members[0].1.is_some_and(|it| it.0 > 0))
            }
            _ => (1, false),
        };
        let writes_nothing =
            reply == Some(wrong_type()) || reply == Some(Reply::Integer(0)) && !has_values;
        self.add(&[key], [Action::Prepare(key, change.clone(), reply)]);
        if !writes_nothing {
            self.add(&[key], (0..parts).map(|part| Action::Commit(key, change.clone(), part)));
        }
    }
}

/// What a count of several keys says about each.
fn share(reply: &Reply, keys: usize) -> Option<Reply> {
    match reply.as_integer() {
        Some(0) => Some(Reply::Integer(0)),
        Some(count) if count == keys as i64 => Some(Reply::Integer(1)),
        Some(count) if (1..keys as i64).contains(&count) => None,
        _ => violated(Check::Reply, format!("{reply:?} is not a count of {keys} keys")),
    }
}

impl Steps<'_> {
    fn push(&mut self, key: Key, call_time: Moment, step: Step) {
        let (return_time, op) = (step.window.reply, Arc::new(step));
        self.pairs[key.pair()].push(Operation {
            client_id: None,
            call_time,
            return_time,
            op,
            metadata: None,
        });
    }

    /// When a write without an answer can last have taken effect, if it can have at all. Leaving
    /// it open for ever, as a client must, would be both weaker and far slower to check.
    fn last_chance(&self, key: Key, exchange: &Exchange) -> Option<Moment> {
        let shard = ShardId::of_key(key.name().as_bytes(), self.world.plan.shards as u16).get();
        let (origin, counters) = exchange.batches[shard].clone();
        let learned = self.world.ledgers[shard].last_learned(origin, counters)?;
        Some(learned.max(exchange.window.reply))
    }

    fn add_pipeline(&mut self, commands: &[Command], exchange: &Exchange) {
        let mut draft = Draft {
            first_lane: self.lanes,
            steps: Vec::new(),
            lengths: [0; 6],
            window: exchange.window,
        };
        self.lanes += 6;
        let may_have_written = |(command, reply): (&Command, &Reply)| {
            !is_refusal(reply) && !self.keys_written(&command.meaning).is_empty()
        };
        if exchange.replies.iter().any(invites_resending)
            && commands.iter().zip(&exchange.replies).any(may_have_written)
        {
            violated(Check::Reply, format!("a client would write twice: {:?}", exchange.replies));
        }
        let mut doubtful = [None; 6];
        for (command, reply) in commands.iter().zip(&exchange.replies) {
            let reply = match reply.error_code() {
                _ if is_refusal(reply) => continue,
                None => Some(reply.clone()),
                Some("TIMEOUT") => None,
                Some("WRONGTYPE") => Some(wrong_type()),
                Some(_) => violated(Check::Reply, format!("{:?} got {reply:?}", command.words)),
            };
            if let Some(reply) = &reply {
                self.add_reads(&mut draft, command, reply);
            }
            for key in self.keys_written(&command.meaning) {
                if reply.is_none() {
                    let Some(moment) = self.last_chance(key, exchange) else { continue };
                    doubtful[usize::from(key.0)] = Some(moment);
                    draft.window.reply = moment;
                }
                add_write(&mut draft, key, command, reply.as_ref());
                draft.window = exchange.window;
            }
        }
        for (key, moment) in (0..).map(Key).zip(doubtful) {
            if let Some(moment) = moment {
                draft.window = Window { call: moment, reply: moment, ..exchange.window };
                draft.add(&[key], [Action::Abandon]);
                draft
                    .steps
                    .last_mut()
                    .into_iter()
                    .for_each(|(_, step)| step.positions[0].after = 0);
            }
        }
        for (key, mut step) in draft.steps {
            for position in &mut step.positions {
                position.length = draft.lengths[(position.lane - draft.first_lane) as usize];
            }
            self.push(key, step.window.call, step);
        }
    }

    fn all_keys(&self) -> impl Iterator<Item = Key> + use<> {
        (0..self.world.plan.keys).map(Key)
    }

    fn keys_written(&self, meaning: &Meaning) -> Vec<Key> {
        match meaning {
            Meaning::Change(key, _) => vec![*key],
            Meaning::Set(pairs, _) => pairs.iter().map(|(key, _)| *key).collect(),
            Meaning::Delete(keys) => keys.clone(),
            Meaning::Flush => self.all_keys().collect(),
            _ => Vec::new(),
        }
    }

    fn add_reads(&self, draft: &mut Draft, command: &Command, reply: &Reply) {
        let unexpected = || violated(Check::Reply, format!("{:?} got {reply:?}", command.words));
        match &command.meaning {
            Meaning::Read(key, query @ Query::List(_, listing)) => {
                draft.read(*key, query.clone(), sorted(reply.clone(), *listing))
            }
            Meaning::Read(key, query) => draft.read(*key, query.clone(), reply.clone()),
            Meaning::GetMany(keys) => {
                let Some(values) = reply.as_array().filter(|it| it.len() == keys.len()) else {
                    unexpected()
                };
                for pair in 0..self.pairs.len() {
                    let reads = keys.iter().zip(values).filter(|(key, _)| key.pair() == pair);
                    let reads: Vec<_> = reads
                        .map(|(&key, value)| (key, Query::GetIfString, value.clone()))
                        .collect();
                    let keys: Vec<_> = reads.iter().map(|(key, ..)| *key).collect();
                    draft.add(&keys, (!keys.is_empty()).then_some(Action::Read(reads)));
                }
            }
            Meaning::Exists(keys) => {
                if let Some(each) = share(reply, keys.len()) {
                    keys.iter().for_each(|&key| draft.read(key, Query::Exists, each.clone()));
                }
            }
            Meaning::Keys => {
                let Some(names) = reply.as_array() else { unexpected() };
                for key in self.all_keys() {
                    let times = names.iter().filter(|it| it.as_str() == Some(key.name())).count();
                    draft.read(key, Query::Exists, Reply::Integer(times as i64));
                }
            }
            // It may count keys that have just expired, so only an empty count says anything.
            Meaning::Size => {
                let Some(count) = reply.as_integer() else { unexpected() };
                let count = Reply::Integer(count - self.world.plan.ballast as i64);
                if let Some(none @ Reply::Integer(0)) = share(&count, self.world.plan.keys.into()) {
                    self.all_keys().for_each(|key| draft.read(key, Query::Exists, none.clone()));
                }
            }
            Meaning::Set(..) | Meaning::Flush if *reply != Reply::ok() => unexpected(),
            _ => {}
        }
    }
}

fn add_write(draft: &mut Draft, key: Key, command: &Command, reply: Option<&Reply>) {
    let Window { slowest_ms, fastest_ms, .. } = draft.window;
    match &command.meaning {
        Meaning::Change(_, change) => draft.change(key, change.clone(), reply.cloned()),
        Meaning::Delete(keys) => {
            draft.change(key, Change::Delete, reply.and_then(|it| share(it, keys.len())))
        }
        Meaning::Set(pairs, expiry) => {
            let deadline_ms = match *expiry {
                Expiry::Never => None,
                Expiry::AtMs(deadline) => Some((deadline, deadline)),
                Expiry::AfterMs(ttl) => Some((slowest_ms + ttl, fastest_ms + ttl)),
            };
            let texts = pairs.iter().filter(|(it, _)| *it == key);
            draft.add(
                &[key],
                texts.map(|&(_, text)| Action::Write(key, Value::string(text, deadline_ms))),
            );
        }
        _ => draft.add(&[key], [Action::Write(key, Value::default())]),
    }
}
