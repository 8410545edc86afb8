//! Giving a shard its replica: from its files at the start, or from the old shards after resharding.

use std::collections::VecDeque;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::Context;

use super::disk::{self, Workers};
use super::executor::Executor;
use super::mail::{Local, Port};
use super::reactor::Alarm;
use super::service::Service;
use super::shard::{Opened, Shard, ShardReplica};
use super::station::Station;
use super::tenancy::entropy;
use crate::config::{Config, Durability};
use crate::lattice::ShardId;
use crate::replica::{Arrival, Failure, MachineFactory, Replica, Seat, Settings};

const EXPIRY_INTERVAL: Duration = Duration::from_millis(20);

pub fn settings(config: &Config, seat: Seat) -> Settings {
    let has_disk = config.durability == Durability::Fsync;
    let timeout_ms = config.request_timeout.as_millis() as u64;
    Settings::new(seat.me, seat.replicas, has_disk, timeout_ms).seated(seat)
}

/// What an executor opens shards with.
pub struct Opener<S: Service> {
    pub executor: Rc<Executor<S>>,
    pub workers: Option<Rc<Workers>>,
}

impl<S: Service> Opener<S> {
    fn factory(&self, station: &Station<S>, id: ShardId) -> MachineFactory<S::Machine> {
        let (shared, layout) = (Arc::clone(&self.executor.shared), Arc::clone(&station.layout));
        Rc::new(move || shared.service.new_machine(id, &layout.ground))
    }

    /// `fill` may give the replica a state, if it has no files.
    async fn open(
        &self,
        station: &Station<S>,
        id: ShardId,
        is_expected: bool,
        fill: impl FnOnce(ShardReplica<S::Machine>) -> ShardReplica<S::Machine>,
    ) -> anyhow::Result<Opened<S::Machine>> {
        let (shared, factory) = (&self.executor.shared, self.factory(station, id));
        let mut settings = settings(&shared.config, station.record.seat());
        shared.data_dir.iter().for_each(|dir| settings.first_seat = dir.identity().seat());
        let mut fill = Some(fill);
        let mut blank = || {
            let blank = Replica::blank(settings, Rc::clone(&factory), entropy());
            fill.take().into_iter().fold(blank, |blank, fill| fill(blank))
        };
        let Some((dir, workers)) = shared.data_dir.as_ref().zip(self.workers.as_ref()) else {
            return Ok((blank(), None));
        };
        let place = (station.layout.folder, id);
        let (replica, journal) = disk::open_shard(dir, place, is_expected, workers, blank).await?;
        Ok((replica, Some(journal)))
    }

    pub async fn load_all(&self) -> anyhow::Result<Vec<Box<Shard<S>>>> {
        let (shared, station) = (&self.executor.shared, self.executor.shared.station.get());
        let (layout, mut shards) = (&station.layout, Vec::new());
        let ids = layout.shards_of(self.executor.index);
        let (seed, restored) = shared.service.restored(&ids, &layout.ground)?.unwrap_or_default();
        let mut restored = restored.into_iter();
        let is_expected = shared.data_dir.as_ref().is_some_and(|it| it.is_complete());
        for id in ids {
            let machine = restored.next();
            let fill = |blank| {
                machine
                    .into_iter()
                    .fold(blank, |it: Replica<_, _>, machine| it.seeded(machine, seed))
            };
            let opened = self.open(&station, id, is_expected, fill).await?;
            let port = (id, self.executor.open_port(layout.folder, id));
            let place = (Rc::clone(&self.executor), shared.station.get());
            shards.push(Shard::new(place, port, opened, Instant::now()));
        }
        Ok(shards)
    }

    /// Without the old shards' final state it starts blank, and copies a peer's.
    async fn inherit(
        &self,
        station: &Station<S>,
        id: ShardId,
    ) -> anyhow::Result<Opened<S::Machine>> {
        let estate = station.layout.dealing.take(id, self.factory(station, id)()).await;
        let estate = estate.context(
            "the state machine cannot be resharded; the old shards' files are kept, and the change \
             goes on once the program is mended",
        )?;
        let fill = |blank: ShardReplica<S::Machine>| match (estate, station.record.arrival()) {
            (Some((machine, estates)), Arrival::Heir(lineage)) => {
                blank.inheriting(machine, &estates, lineage)
            }
            _ => blank,
        };
        let opened = self.open(station, id, false, fill).await?;
        station.layout.unbuilt.fetch_sub(1, SeqCst);
        self.executor.shared.steward.wake();
        Ok(opened)
    }

    /// Builds a shard of a new layout. Operations wait meanwhile, for as long as they may.
    pub async fn build(
        &self,
        station: &Station<S>,
        (id, port): (ShardId, Rc<Port<S::Machine>>),
    ) -> anyhow::Result<Option<Box<Shard<S>>>> {
        let (shared, started) = (&self.executor.shared, Instant::now());
        let (mut inheriting, mut opened) = (pin!(self.inherit(station, id)), None);
        let (mut waiting, mut links, mut alarm) = (VecDeque::new(), Vec::new(), Alarm::default());
        let stored = std::future::poll_fn(|cx| {
            waiting.extend(station.layout.mailboxes[id.get()].take(cx.waker()));
            port.inbox.take(cx.waker(), |mail| match mail {
                Local::Submit(submission) => waiting.push_back(submission),
                link => links.push(link),
            });
            let now = Instant::now();
            while let Some(late) =
                waiting.pop_front_if(|it| now >= it.arrived + shared.config.request_timeout)
            {
                shared.turn_away(id, late, Failure::Loading);
            }
            if opened.is_none()
                && let Poll::Ready(outcome) = inheriting.as_mut().poll(cx)
            {
                opened = Some(outcome?);
            }
            alarm.set(cx, now, now + EXPIRY_INTERVAL);
            match shared.station.get() {
                _ if shared.is_stopping() => Poll::Ready(anyhow::Ok(None)),
                latest if latest.is_stored && opened.is_some() => Poll::Ready(Ok(Some(latest))),
                _ => Poll::Pending,
            }
        });
        let Some((latest, opened)) = stored.await?.zip(opened) else {
            station.layout.mailboxes[id.get()].close(drop);
            return Ok(None);
        };
        station.layout.unstarted.fetch_sub(1, SeqCst);
        shared.steward.wake();
        waiting.into_iter().map(Local::Submit).chain(links).for_each(|it| port.inbox.send(it));
        Ok(Some(Shard::new((Rc::clone(&self.executor), latest), (id, port), opened, started)))
    }
}
