//! A shard's task. Each turn it reads everything that has arrived, advances the replica once, and
//! then writes once to each peer and the disk.

use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context as _, anyhow, bail};

use super::disk::{self, ShardDir};
use super::executor::Executor;
use super::latest::Seen;
use super::linking;
use super::mail::{Done, Local, Port, ReplyTo, Submission};
use super::peering::Peering;
use super::reactor::{self, Alarm, Stage};
use super::report::Reporter;
use super::service::Service;
use super::station::{Layout, Station};
use crate::base::{lock, trash};
use crate::lattice::ShardId;
use crate::replica::{Completion, Condition, Failure, Halt, Now, Replica, Version};
use crate::storage::Journal;

/// How long one turn may spend on freeing what was deleted.
const FREEING_TIME: Duration = Duration::from_millis(1);
const MARK_PROGRESS: Duration = Duration::from_millis(500);

pub type ShardReplica<M> = Replica<M, (ReplyTo<M>, Instant)>;
pub type Opened<M> = (ShardReplica<M>, Option<Journal<ShardDir>>);

pub struct Shard<S: Service> {
    executor: Rc<Executor<S>>,
    id: ShardId,
    layout: Arc<Layout<S>>,
    port: Rc<Port<S::Machine>>,
    station: Seen<Station<S>>,
    replica: ShardReplica<S::Machine>,
    journal: Option<Journal<ShardDir>>,
    peering: Peering,
    started: Instant,
    next_mark: Instant,
    next_review: Instant,
    alarm: Alarm,
    reporter: Reporter,
    /// What the steward was last told.
    footing: Option<(Condition, [Version; 2])>,
}

impl<S: Service> Shard<S> {
    /// `station` must be one whose record is stored, and `started` before any of its mail.
    pub fn new(
        (executor, station): (Rc<Executor<S>>, Seen<Station<S>>),
        (id, port): (ShardId, Rc<Port<S::Machine>>),
        (replica, journal): Opened<S::Machine>,
        started: Instant,
    ) -> Box<Self> {
        let mut shard = Box::new(Self {
            executor,
            id,
            layout: Arc::clone(&station.layout),
            port,
            peering: Peering::new(&station.record, id),
            station,
            replica,
            journal,
            started,
            next_mark: started,
            next_review: started,
            alarm: Alarm::default(),
            reporter: Reporter::new(id, started),
            footing: None,
        });
        shard.take_seat();
        shard.take_outlook();
        shard.tell_steward();
        shard
    }

    /// A shard is boxed because a task's stack frame is probed page by page at every turn.
    pub async fn run(mut self: Box<Self>) {
        let shared = Arc::clone(&self.executor.shared);
        let mut outcome = std::future::poll_fn(|cx| match self.turn(cx) {
            Ok(()) if !shared.is_stopping() && !self.is_replaced() => Poll::Pending,
            ended => Poll::Ready(ended),
        })
        .await;
        self.peering.hang_up();
        self.executor.close_port(self.layout.folder, self.id);
        if outcome.is_ok() && !shared.is_stopping() {
            return self.make_way();
        }
        if let (Ok(()), Some(journal)) = (&outcome, &mut self.journal) {
            journal.mark_progress();
            outcome = disk::settle(&mut self.replica, journal).await.map_err(anyhow::Error::from);
        }
        if let Err(error) = outcome {
            shared.fail(error.context(format!("shard {} has stopped", self.id.0)));
        }
        self.layout.mailboxes[self.id.get()].close(drop);
    }

    fn is_replaced(&self) -> bool {
        self.station.layout.folder != self.layout.folder
    }

    /// Sends its operations back to be routed anew, and its state on to the new shards.
    #[inline(never)]
    #[expect(clippy::boxed_local, reason = "unboxing it would enlarge the caller's frame")]
    fn make_way(mut self: Box<Self>) {
        self.take_mail(&Context::from_waker(std::task::Waker::noop()));
        self.replica.dismiss_requests(Failure::Resharded);
        self.deliver_completions(Instant::now());
        let (shared, id, next) = (&self.executor.shared, self.id, Arc::clone(&self.station.layout));
        self.layout.mailboxes[id.get()].close(|it| shared.turn_away(id, it, Failure::Resharded));
        let estate = self.replica.into_estate(next.shards(), self.station.record.roster.era);
        reactor::spawn(Stage::Batching, async move {
            // Until the old tables have let go of their segments, the split could not free them.
            while trash::empty_some(FREEING_TIME) {
                futures_lite::future::yield_now().await;
            }
            next.dealing.give(id, estate).await;
        });
    }

    fn take_seat(&mut self) {
        let record = &self.station.record;
        self.replica.enter(record.seat(), record.arrival());
        (self.peering, self.footing) = (Peering::new(record, self.id), None);
        self.reporter.on_new_seat();
        // Its files are of a later era than the record, which was lost. Peers will tell of that.
        if self.replica.settings().seat() != record.seat() {
            tracing::warn!(
                shard = self.id.0,
                "the roster is older than this shard's files, so it links with no peer until one has \
                 told it the members; if none can, mend `roster.damaged` and name it `roster`, or back \
                 up and restore"
            );
            self.peering.hang_up();
        }
    }

    fn take_outlook(&mut self) {
        let outlook = &self.station.outlook;
        self.replica.set_decree(outlook.decrees.get(self.id.get()).cloned().flatten());
        self.replica.expect_guests(outlook.goal.is_some());
    }

    #[cold]
    fn follow_station(&mut self, before: &Station<S>) {
        if self.is_replaced() {
            return;
        } else if !self.station.record.seats_alike(&before.record) {
            self.take_seat();
        } else if self.station.record.is_guest() && !self.station.invites(self.station.record.id) {
            let unlink = |_: &mut _, _, _: &mut _| Err(std::io::ErrorKind::NotConnected.into());
            self.peering.each_link(&mut self.replica, Instant::now(), unlink);
        }
        self.take_outlook();
    }

    fn tell_steward(&mut self) {
        let replica = &self.replica;
        let footing =
            Some((replica.condition(), [replica.docket().version, replica.stored_version()]));
        if std::mem::replace(&mut self.footing, footing) != footing {
            lock(&self.layout.footings)[self.id.get()] = self.replica.footing();
            self.executor.shared.steward.wake();
        }
    }

    fn turn(&mut self, cx: &mut Context<'_>) -> anyhow::Result<()> {
        let instant = Instant::now();
        // First, so that a change of station after this look wakes the task.
        self.layout.mailboxes[self.id.get()].listen(cx.waker());
        if let Some(before) = self.executor.shared.station.refresh(&mut self.station) {
            self.follow_station(&before);
        }
        self.take_mail(cx);
        if self.station.outlook.is_leaving {
            self.replica.dismiss_requests(Failure::Loading);
        }
        let started = self.started;
        self.peering.each_link(&mut self.replica, instant, |link, from, replica| {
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
        self.peering.each_link(&mut self.replica, instant, |link, to, replica| {
            link.write(cx, |out| replica.poll_transmit(to, out))
        });
        self.deliver_completions(instant);
        if trash::empty_some(FREEING_TIME) {
            cx.waker().wake_by_ref();
        }
        if let Some(halt) = self.replica.halted() {
            bail!(explain(halt));
        } else if !self.is_replaced() {
            self.reporter.publish::<S, _>(&self.station.seating, &self.replica, instant);
        }
        self.tell_steward();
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
        for submission in self.layout.mailboxes[self.id.get()].drain() {
            submit(&mut self.replica, submission);
        }
        self.port.inbox.take(cx.waker(), |mail| match mail {
            Local::Submit(submission) => submit(&mut self.replica, submission),
            Local::Link(seat, id, link) if seat == self.replica.settings().seat() => {
                let linked = self.peering.on_handshake(id, link);
                linked.into_iter().for_each(|index| self.replica.set_link(index, true));
            }
            Local::Link(..) => {}
        });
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
        while let Some(Completion {
            token: (mut reply_to, arrived),
            request,
            outcome,
            has_progressed,
        }) = self.replica.poll_completion()
        {
            if let ReplyTo::Library(requester) = &mut reply_to {
                requester.has_progressed |= has_progressed;
            }
            let failure = outcome.as_ref().err().copied();
            if failure == Some(Failure::Resharded) {
                // It gets its time anew, as a connection's job does.
                let submission = Submission { request, reply_to, arrived: now };
                self.executor.shared.turn_away(self.id, submission, Failure::Resharded);
                continue;
            }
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
                ReplyTo::Library(requester) => requester.answer(request, outcome),
            }
        }
    }

    /// Dials the peers that are due, and says when the next will be.
    fn dial(&mut self, now: Instant) -> Option<Instant> {
        let record = &self.station.record;
        if record.is_guest() && !self.station.invites(record.id) {
            return None;
        }
        self.peering.dial(now, |peer| {
            let (shard, seat) = ((Rc::clone(&self.port), self.id), self.replica.settings().seat());
            reactor::spawn(
                Stage::Feeding,
                linking::dial(Rc::clone(&self.executor), shard, seat, peer),
            );
        })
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
