//! The steward's thread: it carries the steward's letters, and passes on callers for the shards.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::TcpStream;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::SyncSender;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::handshake::{DEADLINE, Greeting, Opening, caller_of};
use super::host;
use super::mail::{Caller, ExecutorMail, Inbox};
use super::moving::Mover;
use super::post::{Arrival, Callee, Letter, Post, Sender};
use super::preamble::{Permit, Preamble, STEWARD};
use super::reactor::{self, Alarm, EventLoop, Socket, Stage, within};
use super::service::Service;
use super::shared::Shared;
use super::station::Outlook;
use super::tenancy::Rivalry;
use super::threads::ServeClient;
use crate::base::lock;
use crate::config::{IoDriver, tls};
use crate::lattice::{Era, MAX_SHARDS, ShardId};
use crate::membership::{Means, ReplicaId, Steward};
use crate::replica::{Shards, StateMachine};
use crate::storage::DataDir;

/// What a new shard takes beside its data, for which room is always claimed.
const NEW_SHARD_BYTES: u64 = 1 << 20;

struct Stewardship<S: Service> {
    shared: Arc<Shared<S>>,
    steward: Rc<RefCell<Steward>>,
    post: Post,
    /// A member to call while this replica is a guest.
    join: Option<String>,
    started: Instant,
    alarm: Alarm,
}

/// Signals `started` once it has what it needs of the host. Returns once the replica stops, and the
/// executors that it has started have ended.
pub fn run<S: Service>(
    shared: &Arc<Shared<S>>,
    join: Option<String>,
    serve_client: ServeClient<S>,
    started: &SyncSender<()>,
) -> anyhow::Result<()> {
    let station = shared.station.get();
    let empty = shared.service.new_machine(ShardId(0), &station.layout.ground);
    let can_split =
        (1..=MAX_SHARDS).all(|count| empty.split(Shards { count, era: Era::FIRST }).is_some());
    let steward = Rc::new(RefCell::new(Steward::new(station.record.clone())));
    steward.borrow_mut().means.can_split = can_split;
    drop((station, empty));
    let mut mover = Mover::new(shared, Rc::clone(&steward), serve_client);
    let (post, now, alarm) = (Post::new(), Instant::now(), Alarm::default());
    let mut stewardship =
        Stewardship { shared: Arc::clone(shared), steward, post, join, started: now, alarm };
    // Both are polled whenever either is woken.
    let talk = std::future::poll_fn(move |cx| stewardship.turn(cx));
    let run = || {
        let event_loop = EventLoop::new(None, IoDriver::Epoll)?;
        let _ = started.send(());
        event_loop.run(futures_lite::future::or(talk, mover.run()))
    };
    run().unwrap_or_else(|error| shared.fail(error));
    shared.steward.close(drop);
    mover.join_executors();
    Ok(())
}

impl<S: Service> Stewardship<S> {
    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<anyhow::Result<()>> {
        let (shared, now) = (&self.shared, Instant::now());
        for caller in shared.steward.take(cx.waker()) {
            let arrivals = Rc::clone(&self.post.arrivals);
            reactor::spawn(Stage::Feeding, answer(Arc::clone(shared), caller, arrivals));
        }
        if shared.is_stopping() {
            return Poll::Ready(Ok(()));
        }
        let (steward, station) = (&mut *self.steward.borrow_mut(), shared.station.get());
        let now_ms = (now - self.started).as_millis() as u64;
        let footings = lock(&station.layout.footings).clone();
        steward.observe(station.layout.folder, footings, now_ms);
        let lost = self.post.receive(cx, now, |letter| match letter {
            Letter::Report(report) => steward.hear(*report, now_ms),
            Letter::Request(request) => steward.request(request, now_ms),
            Letter::Blank => {}
        });
        lost.into_iter().for_each(|id| steward.lose(id));
        steward.advance(now_ms);
        if let Some(member) = steward.rival() {
            return Poll::Ready(Err(Rivalry(member).into()));
        }
        steward.means = measure(steward, shared);

        // What it makes of a later era must not reach shards that are still in this one.
        let is_seated = steward.record().seats_alike(&station.record);
        let outlook = outlook(steward, is_seated);
        if outlook != station.outlook {
            shared.change_station(|it| it.outlook = outlook);
        }
        let wanted = self.callees(steward);
        shared.dialers.retain(|id| wanted.iter().any(|it| it.0 == id));
        let arrivals = Rc::clone(&self.post.arrivals);
        self.post.call(&wanted, now, |callee| {
            reactor::spawn(Stage::Feeding, call(Arc::clone(shared), callee, Rc::clone(&arrivals)));
        });
        let due = self.post.send(cx, now, Letter::Report(steward.report().into()));
        self.alarm.set(cx, now, due.min(now + Duration::from_millis(steward.pause_ms())));
        Poll::Pending
    }

    fn callees(&self, steward: &Steward) -> Vec<Callee> {
        let (record, access) = (steward.record(), self.shared.access.get());
        let ids: BTreeSet<_> =
            steward.acquaintances().map(|it| it.id).chain(access.peers.keys().copied()).collect();
        let others = ids.into_iter().filter(|&id| id != record.id);
        let known = others.filter_map(|id| Some((Some(id), self.shared.address_of(id)?)));
        known.chain(self.join.clone().filter(|_| record.is_guest()).map(|it| (None, it))).collect()
    }
}

/// Coarsely, since each change is reported.
fn measure(steward: &Steward, shared: &Shared<impl Service>) -> Means {
    let allowance = shared.data_dir.as_ref().map(DataDir::allowance);
    // A newcomer may have filled its disk since the watcher last looked.
    if steward.goal().is_some() && steward.record().is_guest() {
        allowance.into_iter().for_each(|it| it.measure());
    }
    let room = allowance.map_or(u64::MAX, |it| it.room());
    let clients = shared.stats.clients.load(Relaxed).next_multiple_of(64);
    Means {
        shards_on_disk: (room / NEW_SHARD_BYTES).min(MAX_SHARDS.into()) as u16,
        files: host::open_files().saturating_sub(host::basic_files() + clients),
        ..steward.means
    }
}

fn outlook(steward: &Steward, is_seated: bool) -> Outlook {
    let shards = (0..steward.record().roster.shape.shards).map(ShardId);
    Outlook {
        goal: steward.goal().filter(|_| is_seated).cloned(),
        decrees: shards.map(|it| steward.decree(it).filter(|_| is_seated)).collect(),
        acquaintances: steward.acquaintances().cloned().collect(),
        is_leaving: steward.is_leaving(),
    }
}

async fn call<S: Service>(shared: Arc<Shared<S>>, callee: Callee, arrivals: Rc<Inbox<Arrival>>) {
    let (meant, address) = &callee;
    let attempt = async {
        let socket = shared.dialers.dial(*meant, address).await?;
        within(DEADLINE, async {
            let access = shared.access.get();
            let opening =
                Opening::call((&shared.config, access.tls.as_ref()), socket, address, STEWARD)
                    .await?;
            let judge = |theirs: Greeting| {
                let Some(id) = theirs.id else { return Ok(Sender::Unknown) };
                ensure!(meant.is_none_or(|it| it == id), "replica {id} answers at that address");
                Ok(Sender::Replica(id))
            };
            opening.greet(&shared.config, &greeting(&shared), judge).await
        })
        .await
    };
    let answer = attempt.await.map_err(|error| shared.complaints.log(address, &error)).ok();
    arrivals.send((Some(callee), answer));
}

fn greeting(shared: &Shared<impl Service>) -> Greeting {
    Greeting::new(&shared.config, Some(ReplicaId(shared.own.id)), None)
}

async fn answer<S: Service>(
    shared: Arc<Shared<S>>,
    (socket, permit): (TcpStream, Permit),
    arrivals: Rc<Inbox<Arrival>>,
) {
    let caller = caller_of(&socket);
    let attempt = within(DEADLINE, async {
        let mut socket = Socket::adopt(socket)?;
        let preamble = Preamble::receive(&mut socket).await?;
        if preamble.shard != STEWARD {
            let owner = shared.station.get().layout.executor_of(preamble.shard);
            let caller = Caller { socket: socket.release()?, preamble, permit };
            shared.executors[owner].send(ExecutorMail::Peer(caller));
            return Ok(());
        }
        let access = shared.access.get();
        let opening =
            Opening::answer((&shared.config, access.tls.as_ref()), socket, preamble).await?;
        let certificate = opening.certificate.clone();
        let is_from = |address: Option<String>| {
            let is_for = |it| address.is_some_and(|address| tls::is_certificate_for(it, &address));
            certificate.as_ref().is_none_or(is_for)
        };
        let judge = |theirs: Greeting| {
            let station = shared.station.get();
            let members = station.record.roster.shape.ids().map(|id| shared.address_of(id));
            Ok(match theirs.id {
                Some(id) if is_from(shared.address_of(id)) => Sender::Replica(id),
                None if members.chain([Some(shared.own.peer.clone())]).any(is_from) => {
                    Sender::Operator
                }
                _ => Sender::Unknown,
            })
        };
        arrivals
            .send((None, Some(opening.greet(&shared.config, &greeting(&shared), judge).await?)));
        Ok(())
    });
    if let Err(error) = attempt.await {
        shared.complaints.log(&caller, &error);
    }
}
