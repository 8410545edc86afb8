//! A client's task: moves bytes between its socket and its session, and jobs to the shards.

use std::net::TcpStream;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::info::View;
use super::patience::{AUTH_DEADLINE, ORDINARY_BYTES, Patience};
use super::service::Redis;
use crate::config::tls::Tls;
use crate::redis::commands::Host;
use crate::redis::keyspace::Store;
use crate::redis::session::Session;
use crate::replica::{Failure, Request};
use crate::runtime::Executor;
use crate::runtime::mail::{Done, ReplyTo, Slot, SlotInbox, Submission};
use crate::runtime::reactor::{self, Alarm, Socket, Stage, within};
use crate::runtime::stream::Stream;

const LINGER: Duration = Duration::from_millis(250);
const LONGEST_ALARM: Duration = Duration::from_secs(24 * 3600);
const READS_PER_TURN: usize = 4;

struct Connection<'a> {
    executor: &'a Executor<Redis>,
    host: View<'a>,
    slot: Slot,
    inbox: SlotInbox<Store>,
    stream: Stream,
    session: Session,
    input_ended: bool,
    is_trusted: bool,
    patience: Patience<'a>,
    /// For the timeout of a blocked command.
    alarm: Alarm,
}

pub fn spawn(executor: &Rc<Executor<Redis>>, socket: TcpStream) {
    reactor::spawn(Stage::Feeding, serve(Rc::clone(executor), socket));
}

async fn serve(executor: Rc<Executor<Redis>>, socket: TcpStream) {
    if let Err(error) = converse(&executor, socket).await {
        tracing::debug!(%error, "a client's connection failed");
    }
    executor.shared.stats.clients.fetch_sub(1, Relaxed);
}

async fn converse(executor: &Executor<Redis>, socket: TcpStream) -> anyhow::Result<()> {
    let addresses = [socket.peer_addr()?, socket.local_addr()?];
    let (shared, socket) = (&*executor.shared, Socket::adopt(socket)?);
    let stream = match shared.access.get().tls.as_ref().and_then(Tls::client_acceptor) {
        Some(tls) => {
            Box::pin(within(AUTH_DEADLINE, async { Ok(Stream::tls(tls.accept(socket).await?)) }))
                .await?
        }
        None => Stream::Plain(socket),
    };
    let host = View::new(shared);
    let session = Session::new(shared.stats.connections_received.fetch_add(1, Relaxed) + 1, &host);
    session.card().details().addresses = Some(addresses);
    session.card().wake_with(&std::future::poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
    let (slot, inbox) = executor.open_slot();
    let mut connection = Connection {
        executor,
        host,
        slot,
        inbox,
        stream,
        session,
        input_ended: false,
        is_trusted: false,
        alarm: Alarm::default(),
        patience: Patience::new(
            &shared.stats.client_buffer_bytes,
            shared.config.max_client_buffers,
        ),
    };
    let outcome = std::future::poll_fn(|cx| connection.turn(cx)).await;
    // The slot may be given to another client only when nothing more can come to it.
    std::future::poll_fn(|cx| {
        connection.collect_jobs(cx);
        connection.host.refresh();
        connection.session.pass_on_messages(&connection.host);
        connection.submit_jobs();
        if connection.session.awaits_jobs() { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
    executor.close_slot(slot);
    outcome?;
    if !connection.input_ended {
        within(LINGER, async { Ok(connection.stream.close().await?) }).await?;
    }
    Ok(())
}

impl Connection<'_> {
    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        let shared = &*self.executor.shared;
        self.collect_jobs(cx);
        let draining = shared.stats.is_draining();
        let wrote = self.session.output.set_unsent(self.stream.buffered_bytes().1);
        if self.session.is_blocked() {
            // A client that has gone must not be served first.
            while !self.input_ended && self.session.wants_input(&self.host) && self.read(cx)? {}
        }
        for reads in 0.. {
            if draining || self.input_ended {
                self.session.stop_waiting();
            }
            self.host.refresh();
            self.session.advance(&self.host);
            self.submit_jobs();
            self.write(cx)?;
            if reads == READS_PER_TURN {
                cx.waker().wake_by_ref();
                break;
            }
            if draining
                || self.input_ended
                || !self.session.wants_input(&self.host)
                || !self.read(cx)?
            {
                break;
            }
        }
        if (draining || self.input_ended || self.session.is_closing())
            && self.session.is_drained()
            && self.stream.poll_sent(cx)?.is_ready()
        {
            return Poll::Ready(Ok(()));
        }
        let read_ahead = self.stream.buffered_bytes().0;
        if let Some(uptime) = self.session.wake_with(cx.waker()) {
            let (now, left) = (Instant::now(), uptime.saturating_sub(self.host.uptime()));
            self.alarm.set(cx, now, now + left.min(LONGEST_ALARM));
        }
        let verdict = self.session.fault().map_or(Ok(()), Err);
        if let Err(reason) =
            verdict.and_then(|()| self.patience.check(cx, &self.session, read_ahead, wrote))
        {
            shared.stats.clients_dropped.fetch_add(1, Relaxed);
            return Poll::Ready(Err(std::io::Error::other(reason)));
        }
        Poll::Pending
    }

    fn write(&mut self, cx: &mut Context<'_>) -> std::io::Result<()> {
        let session = &mut self.session;
        if session.output.has_piece() || self.stream.holds_output_back() {
            let _ = self.stream.poll_send(cx, |out| session.output.hand_over(out))?;
            session.output.set_unsent(self.stream.buffered_bytes().1);
        }
        // A small reply is not worth a wake-up when it has left.
        if (session.is_backed_up()
            || session.output.has_piece()
            || session.has_messages() && session.output.bytes() > 0
            || session.output.bytes() > ORDINARY_BYTES)
            && self.stream.poll_sent(cx)?.is_ready()
        {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    /// Whether anything came.
    fn read(&mut self, cx: &mut Context<'_>) -> std::io::Result<bool> {
        if self.session.is_authenticated() && !std::mem::replace(&mut self.is_trusted, true) {
            self.stream.socket().trust();
        }
        let session = &mut self.session;
        let Poll::Ready(count) =
            self.stream.poll_receive(cx, session.input_wanted(), |bytes| session.feed(bytes))?
        else {
            return Ok(false);
        };
        self.input_ended = count == 0;
        Ok(true)
    }

    fn collect_jobs(&mut self, cx: &Context<'_>) {
        self.inbox.take(cx.waker(), |Done { shard, request, failure, took }| {
            if let Request::Update(job) = request {
                if took > self.host.config.slow_request
                    && let Some(command) = job.first_command()
                {
                    self.host.lobby().slow_log.record(
                        command,
                        self.session.card(),
                        self.host.unix_time(),
                        took,
                    );
                }
                self.session.job_done(shard, job, failure);
            }
        });
    }

    fn submit_jobs(&mut self) {
        let (executor, is_loading) = (self.executor, self.host.stats.is_loading());
        let layout = &*self.host.station.layout;
        while let Some((shard, job)) = self.session.take_job() {
            if is_loading || job.folder != layout.folder {
                let failure = Some(if is_loading { Failure::Loading } else { Failure::Resharded });
                let request = Request::Update(job);
                self.inbox.send(Done { shard, request, failure, took: Duration::ZERO });
                continue;
            }
            let reply_to = ReplyTo::Connection { executor: executor.index, slot: self.slot };
            executor.submit(
                layout,
                shard,
                Submission { request: Request::Update(job), reply_to, arrived: Instant::now() },
            );
        }
        executor.shared.stats.count_commands(executor.index, self.session.take_command_count());
    }
}
