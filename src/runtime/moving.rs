//! Acting on the steward's record: storing it, and then having the shards take its seat.
//!
//! For a new shard count, the new shards get their files first. Storing the record is what makes
//! them the replica's, so until then a restart comes back to the old ones.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;

use super::disk;
use super::reactor::sleep;
use super::service::Service;
use super::shared::Shared;
use super::station::Layout;
use super::stats::Seating;
use super::tenancy::Removed;
use super::threads::{self, ServeClient};
use super::worker::Worker;
use crate::config::IoDriver;
use crate::membership::{Folder, Record, Role, Steward};
use crate::storage::DataDir;

const RETRY: Duration = Duration::from_secs(1);

pub struct Mover<S: Service> {
    shared: Arc<Shared<S>>,
    steward: Rc<RefCell<Steward>>,
    serve_client: ServeClient<S>,
    executors: usize,
    /// Those that a higher shard count called for.
    added: Vec<JoinHandle<()>>,
}

/// For a task that is polled whenever what it waits for may have changed.
async fn until(holds: impl Fn() -> bool) {
    std::future::poll_fn(|_| if holds() { Poll::Ready(()) } else { Poll::Pending }).await;
}

impl<S: Service> Mover<S> {
    pub fn new(
        shared: &Arc<Shared<S>>,
        steward: Rc<RefCell<Steward>>,
        serve_client: ServeClient<S>,
    ) -> Self {
        let executors = shared.station.get().layout.executors;
        Self { shared: Arc::clone(shared), steward, serve_client, executors, added: Vec::new() }
    }

    pub fn join_executors(self) {
        // A panic on one of them has already aborted the process.
        self.added.into_iter().for_each(|thread| drop(thread.join()));
    }

    pub async fn run(&mut self) -> anyhow::Result<()> {
        let mut stored = self.shared.data_dir.as_ref().and_then(DataDir::record).cloned();
        self.tidy().await;
        loop {
            until(|| stored.as_ref() != Some(self.steward.borrow().record())).await;
            let (before, record) =
                (self.shared.station.get().record.clone(), self.steward.borrow().record().clone());
            if record.folder != before.folder {
                self.build(&record).await?;
            }
            self.store(&record).await;
            if record.role == Role::Removed {
                return Err(Removed(record.id).into());
            }
            self.announce(&before, &record);
            if record.folder != before.folder {
                until(|| self.shared.station.get().layout.unstarted.load(SeqCst) == 0).await;
                self.tidy().await;
            }
            stored = Some(record);
        }
    }

    async fn build(&mut self, record: &Record) -> anyhow::Result<()> {
        let kept = self.shared.station.get().layout.folder;
        self.remove_folders_but(kept).await?;
        let (shared, cpus) = (&self.shared, self.shared.own.executors(record.roster.shape.shards));
        let most = cpus.len().min(shared.first_stand_in());
        let is_possible = |&count: &usize| count <= self.executors || shared.io.affords(count);
        let cpus = &cpus[..(1..=most).rfind(is_possible).unwrap_or(1)];
        for place in cpus.iter().copied().enumerate().skip(self.executors) {
            self.added.push(threads::spawn_executor(shared, place, self.serve_client, None)?);
            self.executors += 1;
        }
        let sources = shared.station.get().layout.shards();
        let layout = Layout::new(record, cpus.len(), sources, &shared.service);
        shared.change_station(|it| {
            (it.record, it.seating) = (record.clone(), Seating::of(record));
            (it.layout, it.is_stored) = (Arc::clone(&layout), false);
        });
        until(|| layout.unbuilt.load(SeqCst) == 0).await;
        Ok(())
    }

    fn announce(&self, before: &Record, record: &Record) {
        let (old, new) = (&before.roster.shape, &record.roster.shape);
        self.shared.change_station(|it| {
            if !record.seats_alike(&it.record) {
                it.seating = Seating::of(record);
            }
            (it.record, it.is_stored) = (record.clone(), true);
        });
        // The steward's outlook was held back until now.
        self.shared.steward.wake();
        if record.seats_alike(before) {
            return;
        } else if record.is_guest() {
            return tracing::info!("the cluster has {new}; this replica waits to be added");
        } else if before.lineage.is_some() {
            old.beyond(new).for_each(|id| self.shared.access.forget(id));
        }
        tracing::info!("the cluster now has {new}");
    }

    /// A full or failing disk may recover, and until then the shards stay where they are.
    async fn store(&self, record: &Record) {
        let mut has_complained = false;
        loop {
            let record = record.clone();
            let Err(error) = self.with_directory(move |dir| dir.store_record(&record)).await else {
                return;
            };
            if !std::mem::replace(&mut has_complained, true) {
                tracing::warn!(
                    "{error:#}; this replica can follow no change of members until it can"
                );
            }
            sleep(RETRY).await;
        }
    }

    async fn remove_folders_but(&self, kept: Folder) -> anyhow::Result<()> {
        let remove = move |dir: &DataDir| {
            Ok(dir.shard_paths_outside(kept)?.iter().try_for_each(|it| disk::remove_tree(it))?)
        };
        self.with_directory(remove).await.context("cannot remove the files of another shard count")
    }

    async fn tidy(&self) {
        if let Err(error) = self.remove_folders_but(self.shared.station.get().layout.folder).await {
            tracing::warn!("{error:#}");
        }
    }

    async fn with_directory(
        &self,
        chore: impl FnOnce(&DataDir) -> anyhow::Result<()> + Send + 'static,
    ) -> anyhow::Result<()> {
        if self.shared.data_dir.is_none() {
            return Ok(());
        }
        let (shared, worker) =
            (Arc::clone(&self.shared), Worker::start("roster", IoDriver::Epoll)?);
        worker.run(move |_| Ok(shared.data_dir.as_ref().map_or(Ok(()), chore))).await?
    }
}
