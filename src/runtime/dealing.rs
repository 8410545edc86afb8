//! Carrying the state of sealed shards to those that replace them, on whatever executors.
//!
//! The old shards take turns, so every replica's new ones restore the same chunks in the same order.
//! An old shard frees its state as it goes.

use std::sync::Mutex;

use futures_channel::{mpsc, oneshot};
use futures_lite::StreamExt;

use crate::base::lock;
use crate::lattice::ShardId;
use crate::replica::{Estate, Standing, StateMachine};

const CHUNKS_IN_FLIGHT: usize = 2;

enum Part {
    Chunk(Vec<u8>),
    /// An old shard has given all that it has.
    End(Standing),
}

/// The way to every new shard. Whoever drops it ends the dealing for all.
type Baton = Vec<mpsc::Sender<Part>>;
type Turn = (oneshot::Receiver<Baton>, oneshot::Sender<Baton>);

pub struct Dealing {
    turns: Vec<Mutex<Option<Turn>>>,
    hands: Vec<Mutex<Option<mpsc::Receiver<Part>>>>,
}

impl Dealing {
    pub fn new(old_shards: u16, new_shards: u16) -> Self {
        let channels = (0..new_shards).map(|_| mpsc::channel(CHUNKS_IN_FLIGHT));
        let (baton, hands): (Baton, _) = channels.map(|(to, from)| (to, Some(from).into())).unzip();
        let (first, mut coming) = oneshot::channel();
        drop(first.send(baton));
        let turns = (0..old_shards).map(|_| {
            let (onward, next) = oneshot::channel();
            Some((std::mem::replace(&mut coming, next), onward)).into()
        });
        Self { turns: turns.collect(), hands }
    }

    /// Each old shard must call it, even with nothing to give.
    pub async fn give(&self, from: ShardId, estate: Option<Estate>) -> Option<()> {
        let (coming, onward) = lock(self.turns.get(from.get())?).take()?;
        let (Estate { standing, parts }, mut baton) = (estate?, coming.await.ok()?);
        for (shard, chunk) in parts {
            send(baton.get_mut(shard)?, Part::Chunk(chunk)).await?;
        }
        for shard in &mut baton {
            send(shard, Part::End(standing)).await?;
        }
        onward.send(baton).ok()
    }

    /// Fills an empty machine, unless some old shard had no final state.
    pub async fn take<M: StateMachine>(
        &self,
        to: ShardId,
        mut machine: M,
    ) -> Option<(M, Vec<Standing>)> {
        let (mut hand, mut estates) = (lock(self.hands.get(to.get())?).take()?, Vec::new());
        while estates.len() < self.turns.len() {
            match hand.next().await? {
                Part::Chunk(chunk) => {
                    let complain = |error: &_| tracing::error!(%error, "the state machine refused part of a split");
                    machine.restore(&chunk).inspect_err(complain).ok()?;
                }
                Part::End(standing) => estates.push(standing),
            }
        }
        Some((machine, estates))
    }
}

async fn send(to: &mut mpsc::Sender<Part>, part: Part) -> Option<()> {
    std::future::poll_fn(|cx| to.poll_ready(cx)).await.ok()?;
    to.start_send(part).ok()
}
