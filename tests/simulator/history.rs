//! What clients saw, split into the model's steps and checked for each pair of keys.

use std::fmt::Write;

use larsm::internals::tools::client::Reply;
use porcupine_rs::Operation;

use crate::clocks::Window;
use crate::commands::Command;
use crate::connection::Exchange;
use crate::meaning::{Key, Op, Query};
use crate::model::{Action, BUDGET, KeyPair, Position, Step};
use crate::ordering::{NoOrder, narrowed};
use crate::steps::Steps;
use crate::verdict::{Check, violated};
use crate::world::World;

const MAX_TRIES: u64 = 300_000;

#[derive(Default)]
pub struct History {
    pipelines: Vec<(Vec<Command>, Exchange)>,
    /// Facts that each held at some moment of a scan.
    sightings: Vec<(Key, Query, Reply, Window)>,
}

impl History {
    pub fn record(&mut self, commands: Vec<Command>, exchange: Exchange) {
        self.pipelines.push((commands, exchange));
    }

    pub fn record_sighting(&mut self, key: Key, query: Query, found: bool, window: Window) {
        self.sightings.push((key, query, Reply::Integer(found.into()), window));
    }

    pub fn check(&self, world: &World) {
        let mut steps = Steps::new(world);
        for (commands, exchange) in &self.pipelines {
            world.trace(format_args!(
                "{:?} got {exchange:?}",
                Vec::from_iter(commands.iter().map(|it| &it.words))
            ));
            steps.add_pipeline(commands, exchange);
        }
        for (key, query, reply, window) in self.sightings.iter().cloned() {
            let position = Position { key, lane: u32::MAX, after: 0, length: 1 };
            let action = Action::Run(vec![(Op::read(key, query), Some(reply))]);
            steps.push(Step { action, window, fate: None, positions: vec![position] });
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
        let line = |(op, reply): &(Op, Option<Reply>)| {
            format!("{:?} {:?} = {}", op.key, op.deed, reply.as_ref().map_or("?".to_owned(), brief))
        };
        let ops = op.ops().iter().map(line).collect::<Vec<_>>().join(", ");
        let action = match &op.action {
            Action::Run(_) => ops,
            Action::RunIfUnchanged { key, .. } => format!("if {key:?} is unchanged: {ops}"),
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
