//! A pipeline and its replies, as the model's steps.

use std::sync::Arc;

use larsm::internals::lattice::ShardId;
use larsm::internals::redis::commands::Expiry;
use larsm::internals::tools::client::Reply;
use porcupine_rs::Operation;

use crate::clocks::Window;
use crate::commands::Command;
use crate::connection::{Exchange, Proposal};
use crate::meaning::{Change, Deed, Key, Meaning, Op, Query};
use crate::model::{Action, Fate, KeyPair, Ops, Position, Step};
use crate::values::plain;
use crate::verdict::{Check, violated};
use crate::world::World;

/// Whether a reply says that nothing was changed, and nothing else.
pub fn is_refusal(reply: &Reply) -> bool {
    let is_plain = |text: &str| text.ends_with("changed nothing") || text.ends_with("was changed");
    invites_resending(reply) || matches!(reply, Reply::Error(text) if is_plain(text))
}

/// Whether stock clients answer it by sending the whole pipeline again.
fn invites_resending(reply: &Reply) -> bool {
    matches!(reply.error_code(), Some("CLUSTERDOWN" | "LOADING"))
}

pub struct Steps<'a> {
    world: &'a World,
    pub pairs: [Vec<Operation<KeyPair>>; 3],
    lanes: u32,
}

/// One pipeline's steps, before the lengths of its lanes are known.
struct Draft {
    first_lane: u32,
    steps: Vec<Step>,
    lengths: [u8; 6],
}

impl Draft {
    /// Adds a step that follows all those of these keys so far.
    fn add(
        &mut self,
        keys: impl Iterator<Item = Key>,
        action: Action,
        window: Window,
    ) -> &mut Step {
        let positions = keys.map(|key| {
            let length = &mut self.lengths[usize::from(key.0)];
            *length += 1;
            let after = if matches!(action, Action::Abandon) { 0 } else { *length - 1 };
            Position { key, lane: self.first_lane + u32::from(key.0), after, length: 0 }
        });
        self.steps.push_mut(Step { positions: positions.collect(), action, window, fate: None })
    }
}

/// Such a command or transaction wrote nothing.
fn is_all_errors(reply: &Reply) -> bool {
    let is_error = |it: &Reply| it.error_code().is_some_and(|code| code != "TIMEOUT");
    is_error(reply)
        || reply.as_array().is_some_and(|all| !all.is_empty() && all.iter().all(is_error))
}

fn unexpected(command: &Command, reply: impl std::fmt::Debug) -> ! {
    violated(Check::Reply, format!("{:?} got {reply:?}", command.words))
}

/// What a count of several keys says about so many of them.
fn share(reply: Option<&Reply>, keys: usize, part: usize) -> Option<Reply> {
    match reply?.as_integer().map(|count| count as usize) {
        Some(count) if count <= keys && part == keys => reply.cloned(),
        Some(0) => Some(Reply::Integer(0)),
        Some(count) if count == keys => Some(Reply::Integer(part as i64)),
        Some(count) if count < keys => None,
        _ => violated(Check::Reply, format!("{reply:?} is not a count of {keys} keys")),
    }
}

fn counted(keys: &[Key], reply: Option<&Reply>, [one, both]: [Deed; 2]) -> Ops {
    let of_pair = |pair| {
        let part: Vec<_> = keys.iter().copied().filter(|key| key.pair() == pair).collect();
        let (key, other) = (*part.first()?, *part.last()?);
        let deed = if key == other { one.clone() } else { both.clone() };
        Some((Op { key, other, deed }, share(reply, keys.len(), part.len())))
    };
    (0..3).filter_map(of_pair).collect()
}

impl<'a> Steps<'a> {
    pub fn new(world: &'a World) -> Self {
        Self { world, pairs: Default::default(), lanes: 0 }
    }

    pub fn push(&mut self, step: Step) {
        let (Window { call, reply, .. }, pair) = (step.window, step.positions[0].key.pair());
        let op = Arc::new(step);
        self.pairs[pair].push(Operation {
            client_id: None,
            call_time: call,
            return_time: reply,
            op,
            metadata: None,
        });
    }

    /// What became of a write, if it was applied at all. Leaving one without an answer open for ever,
    /// as a client must, would be both weaker and far slower to check.
    fn fate(&self, key: Key, command: &Command, exchange: &Exchange) -> Option<Fate> {
        let name = key.name().as_bytes();
        let is_home = |it: &&Proposal| ShardId::of_key(name, it.shards as u16).get() == it.shard;
        // Its job may have ended in one era, and another of the pipeline have gone on to the next.
        let writes_it = |it: &Proposal| it.writes_all || it.keys.iter().any(|it| it == name);
        // A flush that a resharding has split is not sent again, though its neighbours are.
        let is_flush = matches!(command.meaning, Meaning::Flush);
        let proposals =
            exchange.batches.iter().filter(|it| is_home(it) && (it.writes_all || !is_flush));
        let &Proposal { era, shard, id, is_ordered, .. } =
            proposals.max_by_key(|it| (writes_it(it), it.era))?;
        let ledger = &self.world.ledgers[&(era, shard)];
        Some(Fate {
            applied: ledger.first_applied(id)?,
            stretch: ledger.stretch_of(id),
            is_ordered,
            id,
        })
    }

    fn all_keys(&self) -> impl Iterator<Item = Key> + use<> {
        (0..self.world.plan.keys).map(Key)
    }

    pub fn add_pipeline(&mut self, commands: &[Command], exchange: &Exchange) {
        let mut draft = Draft { first_lane: self.lanes, steps: Vec::new(), lengths: [0; 6] };
        self.lanes += 6;
        let writes =
            |command: &Command| self.ops_of(command, None).iter().any(|(op, _)| op.writes());
        let is_flood = |command: &Command| command.name == "flood";
        let writes_until =
            commands.iter().rposition(|it| writes(it) || is_flood(it)).map_or(0, |at| at + 1);
        let is_resent = exchange.replies.iter().any(invites_resending);
        let (mut doubtful, mut has_timed_out, mut watch) = ([None; 6], [false; 3], None);
        for (index, (command, reply)) in commands.iter().zip(&exchange.replies).enumerate() {
            let is_aborted =
                matches!((&command.meaning, reply), (Meaning::Exec(_, Some(_)), Reply::Null));
            if is_refusal(reply) || is_aborted {
                continue;
            } else if is_resent && writes(command) && !is_all_errors(reply) {
                violated(
                    Check::Reply,
                    format!("a client would write twice: {:?}", exchange.replies),
                );
            } else if let Meaning::Watch(key) = command.meaning {
                watch = Some(draft.steps.len());
                draft.add([key].into_iter(), Action::Watch(key), exchange.window);
            }
            let reply = Some(reply).filter(|it| it.error_code() != Some("TIMEOUT"));
            let all = self.ops_of(command, reply);
            for (pair, has_timed_out) in has_timed_out.iter_mut().enumerate() {
                let ops: Ops =
                    all.iter().filter(|(op, _)| op.key.pair() == pair).cloned().collect();
                let Some((Op { key: first, .. }, _)) = ops.first() else { continue };
                let is_loose = match &command.meaning {
                    Meaning::One(op) if op.writes() => op.is_plain_set(),
                    _ => {
                        !writes(command)
                            && index < writes_until
                            && !matches!(command.meaning, Meaning::Exec(..))
                    }
                };
                let is_touched =
                    |key: Key| ops.iter().any(|(op, _)| op.key == key || op.other == key);
                let keys: Vec<_> = self
                    .all_keys()
                    .filter(|&it| it.pair() == pair && (!is_loose || is_touched(it)))
                    .collect();
                // The connection refused it by itself, perhaps before the write ahead of it was applied.
                if *has_timed_out && reply.is_some_and(is_all_errors) {
                    continue;
                }
                let (mut window, fate) = (exchange.window, self.fate(*first, command, exchange));
                let fate = fate.filter(|it| it.is_ordered || reply.is_none());
                if reply.is_none() {
                    let Some(Fate { applied, is_ordered, .. }) = fate else { continue };
                    *has_timed_out = true;
                    window = window.left_open_until(applied.max(window.reply));
                    // A fence may have made it void.
                    for key in keys.iter().filter(|_| !is_ordered) {
                        doubtful[usize::from(key.0)] = Some(window.reply);
                    }
                }
                let action = match command.meaning {
                    Meaning::Exec(_, Some(key)) if watch.take().is_some() => {
                        Action::RunIfUnchanged { key, ops, has_run: reply.is_some() }
                    }
                    Meaning::Exec(_, Some(_)) => {
                        violated(Check::Reply, "EXEC ran although its WATCH failed")
                    }
                    _ => Action::Run(ops),
                };
                draft.add(keys.into_iter(), action, window).fate = fate;
            }
        }
        // No transaction came of it.
        watch.into_iter().for_each(|at| draft.steps[at].action = Action::Run(Vec::new()));
        for (key, moment) in (0..).map(Key).zip(doubtful) {
            if let Some(moment) = moment {
                let window = Window { call: moment, reply: moment, ..exchange.window };
                draft.add([key].into_iter(), Action::Abandon, window);
            }
        }
        for mut step in draft.steps {
            for position in &mut step.positions {
                position.length = draft.lengths[(position.lane - draft.first_lane) as usize];
            }
            self.push(step);
        }
    }

    /// What a command did to single pairs, with what its reply says of each.
    fn ops_of(&self, command: &Command, reply: Option<&Reply>) -> Ops {
        let each = |ops: Vec<Op>| -> Ops {
            let items = reply.map(|it| {
                it.as_array()
                    .filter(|it| it.len() == ops.len())
                    .unwrap_or_else(|| unexpected(command, reply))
            });
            let with_reply =
                |(at, op): (usize, Op)| (op.clone(), items.map(|items| plain(&op, &items[at])));
            ops.iter().cloned().enumerate().map(with_reply).collect()
        };
        let exists =
            |key, times: usize| (Op::read(key, Query::Exists), Some(Reply::Integer(times as i64)));
        match (&command.meaning, reply) {
            (Meaning::One(op), _) => vec![(op.clone(), reply.map(|it| plain(op, it)))],
            (Meaning::Exec(ops, _), _) => each(ops.clone()),
            (Meaning::GetMany(keys), _) => {
                each(keys.iter().map(|&it| Op::read(it, Query::GetIfString)).collect())
            }
            (Meaning::Exists(keys), _) => {
                counted(keys, reply, [Query::Exists, Query::BothExist].map(Deed::Read))
            }
            (Meaning::Delete(keys), _) => {
                counted(keys, reply, [Change::Delete, Change::DeleteBoth].map(Deed::Write))
            }
            (Meaning::SetMany(_) | Meaning::Flush | Meaning::Watch(_), Some(reply))
                if *reply != Reply::ok() =>
            {
                unexpected(command, reply)
            }
            (Meaning::SetMany(pairs), _) => {
                pairs.iter().map(|&(key, text)| (Op::set(key, text, Expiry::Never), None)).collect()
            }
            (Meaning::Flush, _) => {
                self.all_keys().map(|key| (Op::write(key, Change::Delete), None)).collect()
            }
            (Meaning::Keys, Some(reply)) => {
                let Some(names) = reply.as_array() else { unexpected(command, reply) };
                let times =
                    |key: Key| names.iter().filter(|it| it.as_str() == Some(key.name())).count();
                self.all_keys().map(|key| exists(key, times(key))).collect()
            }
            (Meaning::AnyKey, Some(Reply::Null)) => {
                self.all_keys().map(|key| exists(key, 0)).collect()
            }
            (Meaning::AnyKey, Some(reply)) => {
                let Some(name) = reply.as_str().filter(|_| reply.error_code().is_none()) else {
                    unexpected(command, reply)
                };
                self.all_keys().filter(|key| key.name() == name).map(|key| exists(key, 1)).collect()
            }
            (Meaning::Size, Some(reply)) => {
                let Some(count) = reply.as_integer() else { unexpected(command, reply) };
                let (count, keys) =
                    (count - self.world.plan.ballast as i64, Vec::from_iter(self.all_keys()));
                counted(
                    &keys,
                    Some(&Reply::Integer(count)),
                    [Query::Exists, Query::BothExist].map(Deed::Read),
                )
            }
            _ => Vec::new(),
        }
    }
}
