//! Carrying the state of sealed shards to those that replace them, on whatever executors.
//!
//! The old shards take turns, so every replica's new ones restore the same chunks in the same order.
//! An old shard frees its state as it goes.

use std::sync::Mutex;

use anyhow::{anyhow, bail};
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
    /// An old shard has the final state, and cannot deal it out.
    Fault(&'static str),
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
        let Some(parts) = parts else {
            return send(baton.first_mut()?, Part::Fault("gave `None`")).await;
        };
        for (shard, chunk) in parts {
            let Some(hand) = baton.get_mut(shard) else {
                let fault = Part::Fault("named a shard that does not exist");
                return send(baton.first_mut()?, fault).await;
            };
            send(hand, Part::Chunk(chunk)).await?;
        }
        for shard in &mut baton {
            send(shard, Part::End(standing)).await?;
        }
        onward.send(baton).ok()
    }

    /// Fills an empty machine, unless some old shard had no final state. After an error the old
    /// shards' files must stay: every replica fails alike, so no peer will have a copy to give.
    pub async fn take<M: StateMachine>(
        &self,
        to: ShardId,
        mut machine: M,
    ) -> anyhow::Result<Option<(M, Vec<Standing>)>> {
        let Some(mut hand) = self.hands.get(to.get()).and_then(|it| lock(it).take()) else {
            return Ok(None);
        };
        let mut estates = Vec::new();
        while estates.len() < self.turns.len() {
            match hand.next().await {
                Some(Part::Chunk(chunk)) => machine
                    .restore(&chunk)
                    .map_err(|error| anyhow!("`restore` refused part of a split: {error}"))?,
                Some(Part::End(standing)) => estates.push(standing),
                Some(Part::Fault(what)) => bail!("`split` {what}"),
                None => return Ok(None),
            }
        }
        Ok(Some((machine, estates)))
    }
}

async fn send(to: &mut mpsc::Sender<Part>, part: Part) -> Option<()> {
    std::future::poll_fn(|cx| to.poll_ready(cx)).await.ok()?;
    to.start_send(part).ok()
}
