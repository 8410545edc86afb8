//! A shard's task. Each turn it reads everything that has arrived, advances the replica once, and
//! then writes once to each peer and the disk.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context as _, anyhow, bail};

use super::disk::{self, ShardDir, Workers};
use super::executor::Executor;
use super::link::Link;
use super::mail::{Done, Local, ReplyTo, Submission};
use super::reactor::{self, Alarm, Stage};
use super::report::Reporter;
use super::shared::entropy;
use super::{Service, handshake};
use crate::base::trash;
use crate::config::Config;
use crate::lattice::{ReplicaIndex, ShardId};
use crate::replica::{Completion, Halt, MachineFactory, Now, Replica, Settings};
use crate::storage::Journal;

const REDIAL: Duration = Duration::from_millis(100);
/// How long one turn may spend on freeing what was deleted.
const FREEING_TIME: Duration = Duration::from_millis(1);
const MARK_PROGRESS: Duration = Duration::from_millis(500);

type ShardReplica<M> = Replica<M, (ReplyTo<M>, Instant)>;

struct Peer {
    index: ReplicaIndex,
    link: Option<Box<Link>>,
    /// Absent while a dial is under way.
    next_dial: Option<Instant>,
}

pub struct Shard<S: Service> {
    executor: Rc<Executor<S>>,
    id: ShardId,
    replica: ShardReplica<S::Machine>,
    journal: Option<Journal<ShardDir>>,
    peers: Vec<Peer>,
    started: Instant,
    next_mark: Instant,
    next_review: Instant,
    alarm: Alarm,
    reporter: Reporter,
}

pub fn settings(config: &Config, me: ReplicaIndex) -> Settings {
    let has_disk = config.durability == crate::config::Durability::Fsync;
    Settings::new(me, config.replicas.len(), has_disk, config.request_timeout.as_millis() as u64)
}

impl<S: Service> Shard<S> {
    pub async fn load_all(
        executor: &Rc<Executor<S>>,
        workers: Option<&Rc<Workers>>,
    ) -> anyhow::Result<Vec<Self>> {
        let shared = &executor.shared;
        let all = (0..shared.config.shards).map(ShardId);
        let ids: Vec<_> = all.filter(|&id| shared.executor_of(id) == executor.index).collect();
        let (seed, restored) = shared.service.restored(&ids)?.unwrap_or_default();
        let mut restored = restored.into_iter();
        let mut shards = Vec::new();
        for id in ids {
            let (settings, service) = (settings(&shared.config, shared.me), Arc::clone(shared));
            let factory: MachineFactory<_> = Rc::new(move || service.service.new_machine(id));
            let blank = || Replica::blank(settings, Rc::clone(&factory), entropy());
            let (replica, journal) = match (shared.data_dir.as_ref().zip(workers), restored.next())
            {
                (Some((dir, workers)), _) => disk::open_shard(dir, id, workers, blank)
                    .await
                    .map(|(it, journal)| (it, Some(journal)))?,
                (None, Some(machine)) => (blank().seeded(machine, seed), None),
                (None, None) => (blank(), None),
            };
            let now = Instant::now();
            let peers = settings.peers().iter().map(|index| Peer {
                index,
                link: None,
                next_dial: Some(now),
            });
            shards.push(Self {
                executor: Rc::clone(executor),
                id,
                replica,
                journal,
                peers: peers.collect(),
                started: now,
                next_mark: now,
                next_review: now,
                alarm: Alarm::default(),
                reporter: Reporter::new(id, now),
            });
        }
        Ok(shards)
    }

    pub async fn run(mut self) {
        let shared = Arc::clone(&self.executor.shared);
        let mut outcome = std::future::poll_fn(|cx| match self.turn(cx) {
            Ok(()) if !shared.is_stopping() => Poll::Pending,
            ended => Poll::Ready(ended),
        })
        .await;
        self.peers.clear();
        shared.shards[self.id.get()].close();
        if let (Ok(()), Some(journal)) = (&outcome, &mut self.journal) {
            journal.mark_progress();
            outcome = disk::settle(&mut self.replica, journal).await.map_err(anyhow::Error::from);
        }
        if let Err(error) = outcome {
            shared.fail(&error.context(format!("shard {} has stopped", self.id.0)));
        }
    }

    fn turn(&mut self, cx: &mut Context<'_>) -> anyhow::Result<()> {
        let instant = Instant::now();
        self.take_mail(cx);
        let started = self.started;
        self.each_link(instant, |link, from, replica| {
            // A peer's clock must not seem to have been read earlier than it was.
            if link.read(cx, instant, |body| replica.receive(from, body, now_since(started)))? {
                replica.receive_part(from, now_since(started));
            }
            Ok(())
        });
        // After the mail, so that the wall clock is read after each operation arrived.
        let now = now_since(started);
        self.replica.advance(now);
        self.write_to_disk(cx, instant, now)?;
        self.each_link(instant, |link, to, replica| {
            link.write(cx, |out| replica.poll_transmit(to, out))
        });
        self.deliver_completions(instant);
        if trash::empty_some(FREEING_TIME) {
            cx.waker().wake_by_ref();
        }
        if let Some(halt) = self.replica.halted() {
            bail!(explain(halt));
        }
        self.reporter.publish::<S, _>(&self.executor.shared.stats, &self.replica, instant);
        let due = instant + Duration::from_millis(self.replica.pause_ms());
        let due = self.dial(instant).map_or(due, |redial| redial.min(due));
        self.alarm.set(cx, instant, due);
        Ok(())
    }

    fn take_mail(&mut self, cx: &Context<'_>) {
        let submit = |replica: &mut ShardReplica<_>, Submission { request, reply_to, arrived }| {
            let arrived_ms = arrived.saturating_duration_since(self.started).as_millis() as u64;
            replica.submit(request, (reply_to, arrived), arrived_ms);
        };
        for submission in self.executor.shared.shards[self.id.get()].take(cx.waker()) {
            submit(&mut self.replica, submission);
        }
        self.executor.shards[self.id.get()].take(cx.waker(), |mail| {
            let (index, link) = match mail {
                Local::Submit(submission) => return submit(&mut self.replica, submission),
                Local::Link(index, link) => (index, Some(link)),
                Local::DialFailed(index) => (index, None),
            };
            let Some(peer) = self.peers.iter_mut().find(|peer| peer.index == index) else { return };
            peer.next_dial = Some(Instant::now() + REDIAL);
            if let Some(link) =
                link.filter(|link| peer.link.as_ref().is_none_or(|old| old.gives_way_to(link)))
            {
                peer.link = Some(link);
                self.replica.set_link(index, true);
            }
        });
    }

    /// Drops any link on which `act` fails.
    fn each_link(
        &mut self,
        now: Instant,
        mut act: impl FnMut(&mut Link, ReplicaIndex, &mut ShardReplica<S::Machine>) -> io::Result<()>,
    ) {
        for peer in &mut self.peers {
            let Some(link) = &mut peer.link else { continue };
            let Err(error) = act(link, peer.index, &mut self.replica) else {
                continue;
            };
            let (shard, id) =
                (self.id.0, self.executor.shared.config.replicas[peer.index.get()].id);
            if error.kind() == io::ErrorKind::InvalidData {
                tracing::warn!(shard, peer = id, %error, "dropped a link");
            } else {
                tracing::debug!(shard, peer = id, %error, "lost a link");
            }
            peer.link = None;
            // The lower replica dials first, so that the two seldom cross.
            let wait = if self.executor.shared.me < peer.index { REDIAL / 10 } else { REDIAL };
            peer.next_dial = peer.next_dial.map(|_| now + wait);
            self.replica.set_link(peer.index, false);
        }
    }

    fn write_to_disk(
        &mut self,
        cx: &mut Context<'_>,
        instant: Instant,
        now: Now,
    ) -> anyhow::Result<()> {
        let Some(journal) = &mut self.journal else { return Ok(()) };
        if instant >= self.next_mark {
            self.next_mark = instant + MARK_PROGRESS;
            journal.mark_progress();
        }
        if instant >= self.next_review {
            self.next_review = instant + disk::REVIEW_INTERVAL;
            journal.review(&mut self.replica);
        }
        let failed = "a write to the data directory failed, so nothing more is acknowledged; \
                      free space or replace the disk, then start this replica again";
        while journal.poll(cx, &mut self.replica).context(failed)? {
            self.reporter.on_synced(instant);
            self.replica.advance(now);
        }
        self.reporter.on_writes(journal.writes(), instant);
        Ok(())
    }

    fn deliver_completions(&mut self, now: Instant) {
        while let Some(Completion { token: (reply_to, arrived), request, outcome }) =
            self.replica.poll_completion()
        {
            let failure = outcome.as_ref().err().copied();
            let took = now.saturating_duration_since(arrived);
            self.reporter.on_completion(took, failure);
            match reply_to {
                ReplyTo::Connection { executor, slot } => {
                    self.executor.complete(
                        executor,
                        slot,
                        Done { shard: self.id, request, failure, took },
                    );
                }
                ReplyTo::Caller(done) => done(Completion { token: (), request, outcome }),
            }
        }
    }

    /// Dials the peers that are due, and says when the next will be.
    fn dial(&mut self, now: Instant) -> Option<Instant> {
        let unlinked = self.peers.iter_mut().filter(|peer| peer.link.is_none());
        let waits = unlinked.filter_map(|peer| {
            if peer.next_dial.take_if(|due| *due <= now).is_some() {
                let dial = handshake::dial(Rc::clone(&self.executor), self.id, peer.index);
                reactor::spawn(Stage::Feeding, dial);
            }
            peer.next_dial
        });
        waits.min()
    }
}

fn now_since(started: Instant) -> Now {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let monotonic_ms = started.elapsed().as_millis() as u64;
    Now { monotonic_ms, wall_ms: since_epoch.as_millis() as u64 }
}

fn explain(halt: Halt) -> anyhow::Error {
    anyhow!(match halt {
        Halt::Superseded => {
            "the cluster knows a later run of this replica, so this one is a duplicate or its data \
             directory is an old copy; if this is the right machine, empty the directory and start again"
        }
        Halt::Outdated => {
            "the cluster has run commands that only a later version knows; upgrade this replica"
        }
        Halt::ForeignCluster => {
            "its data directory is from another cluster than the other replicas'; put back the right \
             one, or empty it to copy their data"
        }
    })
}
