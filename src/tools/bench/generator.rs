//! One thread's share of the clients, driven by epoll: one send and one receive for each batch.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mio::{Events, Poll, Token};

use super::scanner::{Scanned, Scanner};
use super::socket::{Node, Socket};
use super::stats::{Schedule, Stats};
use super::workload::{Kind, Requests, Workload};
use crate::tools::client::{Options, encode_command};

/// How often to look for timeouts, and to retry connections that failed.
const SWEEP_INTERVAL: Duration = Duration::from_millis(10);
/// More at once could overflow a server's accept queue, which costs a second to retransmit.
const CONNECT_BATCH: usize = 100;
const CONNECT_PATIENCE: Duration = Duration::from_secs(30);

/// Running totals for the progress line.
#[derive(Default)]
pub struct Live {
    pub succeeded: AtomicU64,
    pub failed: AtomicU64,
}

pub struct Target<'a> {
    pub nodes: &'a [Node],
    pub options: &'a Options,
    pub workload: &'a Workload,
}

struct Request {
    kind: Kind,
    /// Latency counts from here, so a request that waited for a free client is not flattered.
    due: Instant,
    sent: Instant,
}

struct Connection {
    socket: Socket,
    scanner: Scanner,
    /// When it was opened, until the server answers its first command.
    greeting_since: Option<Instant>,
    has_succeeded: bool,
    in_flight: VecDeque<Request>,
}

struct Client {
    node: usize,
    connection: Option<Connection>,
    is_queued: bool,
}

/// At a fixed rate, request number n is due at `origin` + n / `rate`.
struct Pace {
    origin: Instant,
    rate: u64,
    next: u64,
    /// The threads take the numbers in turn.
    stride: u64,
}

impl Pace {
    fn due(&self) -> Instant {
        let nanos = self.next % self.rate * 1_000_000_000 / self.rate;
        self.origin + Duration::new(self.next / self.rate, nanos as u32)
    }

    fn overdue(&self, now: Instant) -> u64 {
        let due = (now - self.origin).as_nanos() * u128::from(self.rate) / 1_000_000_000;
        (due as u64).saturating_sub(self.next) / self.stride
    }
}

pub struct Generator<'a> {
    target: &'a Target<'a>,
    poll: Poll,
    buffer: Vec<u8>,
    clients: Vec<Client>,
    /// The clients that may have room for a request, each at most once.
    available: VecDeque<usize>,
    requests: Requests,
    pace: Option<Pace>,
    /// `None` until the load begins.
    stats: Option<Stats>,
    succeeded: u64,
    failed: u64,
}

impl<'a> Generator<'a> {
    /// Returns once every client is connected.
    pub fn connect(target: &'a Target<'a>, clients: usize) -> Result<Self> {
        let mut generator = Self {
            target,
            poll: Poll::new()?,
            buffer: vec![0; 64 << 10],
            clients: Vec::new(),
            available: VecDeque::new(),
            requests: Requests::new(target.workload),
            pace: None,
            stats: None,
            succeeded: 0,
            failed: 0,
        };
        let mut events = Events::with_capacity(CONNECT_BATCH);
        while generator.clients.len() < clients {
            for index in (generator.clients.len()..clients).take(CONNECT_BATCH) {
                let node = fastrand::usize(..target.nodes.len());
                generator.clients.push(Client { node, connection: None, is_queued: false });
                generator.open(index, Instant::now());
            }
            let deadline = Instant::now() + CONNECT_PATIENCE;
            while generator.available.len() < generator.clients.len() {
                if Instant::now() > deadline {
                    bail!("only {} of {clients} clients could connect", generator.available.len());
                }
                generator.turn(&mut events, Instant::now() + SWEEP_INTERVAL)?;
                generator.sweep(Instant::now());
            }
        }
        Ok(generator)
    }

    /// Generates load until the schedule ends or `stop` is raised. `thread` counts from 0.
    pub fn run(
        mut self,
        thread: u32,
        schedule: Schedule,
        live: &Live,
        stop: &AtomicBool,
    ) -> Result<Stats> {
        let workload = self.target.workload;
        self.stats = Some(Stats::new(schedule));
        self.pace = workload.rate.map(|rate| Pace {
            origin: schedule.warmup,
            rate: rate.into(),
            next: thread.into(),
            stride: workload.threads.into(),
        });
        // SAFETY: this option takes a number. By default a sleep may be 50 µs late, which a fixed
        // rate would count as latency.
        unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };

        let mut events = Events::with_capacity(1024);
        let (mut now, mut next_sweep) = (Instant::now(), schedule.warmup);
        while now < schedule.end && !stop.load(Relaxed) {
            if now >= next_sweep {
                self.sweep(now);
                next_sweep = now + SWEEP_INTERVAL;
                live.succeeded.fetch_add(std::mem::take(&mut self.succeeded), Relaxed);
                live.failed.fetch_add(std::mem::take(&mut self.failed), Relaxed);
            }
            self.dispatch();
            let next_due = self.pace.as_ref().filter(|_| !self.available.is_empty()).map(Pace::due);
            self.turn(&mut events, next_due.map_or(next_sweep, |due| due.min(next_sweep)))?;
            now = Instant::now();
        }
        self.dispatch();
        let mut stats = self.stats.expect("set above");
        stats.unsent = self.pace.map_or(0, |pace| pace.overdue(now.min(schedule.end)));
        Ok(stats)
    }

    /// Waits for sockets, no later than `until`, and serves those that are ready.
    fn turn(&mut self, events: &mut Events, until: Instant) -> io::Result<()> {
        let mut timeout = until.saturating_duration_since(Instant::now());
        if self.pace.is_some() && !timeout.is_zero() {
            wait_precisely(&self.poll, std::mem::take(&mut timeout));
        }
        match self.poll.poll(events, Some(timeout)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            outcome => outcome?,
        }
        for event in events.iter() {
            let index = event.token().0;
            let may_read = event.is_readable() || event.is_error();
            match self.serve(index, may_read, event.is_read_closed()) {
                Ok(()) => self.dispatch(),
                Err(cause) => self.move_on(index, cause),
            }
        }
        Ok(())
    }

    /// Takes in a client's replies. An error is the reason to leave its node.
    fn serve(
        &mut self,
        index: usize,
        mut may_read: bool,
        closed: bool,
    ) -> Result<(), &'static str> {
        const LOST: &str = "connection lost";
        let client = &mut self.clients[index];
        let Some(connection) = &mut client.connection else { return Ok(()) };
        let mut is_refusing = false;
        while may_read {
            let (length, more) = connection.socket.receive(&mut self.buffer).map_err(|_| LOST)?;
            may_read = more;
            let now = Instant::now();
            let mut measured = self.stats.as_mut().and_then(|s| Some((s.window_at(now)?, s)));
            let mut input = &self.buffer[..length];
            while let Some(reply) = connection.scanner.next(&mut input) {
                if reply == Scanned::Malformed {
                    return Err("malformed reply");
                }
                if connection.greeting_since.take().is_some() {
                    continue;
                }
                let request = connection.in_flight.pop_front().ok_or("unexpected reply")?;
                if let Scanned::Error(message) = reply {
                    let code = message.split(|&byte| byte == b' ').next().unwrap_or_default();
                    is_refusing |= matches!(code, b"LOADING" | b"CLUSTERDOWN" | b"TIMEOUT");
                    self.failed += 1;
                    if let Some((window, stats)) = &mut measured {
                        stats.failure(*window, &String::from_utf8_lossy(message), 1);
                    }
                } else {
                    connection.has_succeeded = true;
                    self.succeeded += 1;
                    if let Some((window, stats)) = &mut measured {
                        stats.success(*window, request.kind, now - request.due);
                    }
                }
            }
        }
        if closed || is_refusing {
            return Err(if closed { LOST } else { "abandoned with its node" });
        }
        connection.socket.flush().map_err(|_| LOST)?;
        if connection.greeting_since.is_none() && !std::mem::replace(&mut client.is_queued, true) {
            self.available.push_back(index);
        }
        Ok(())
    }

    /// Gives the available clients all the requests that they have room for and that are due.
    fn dispatch(&mut self) {
        let depth = self.target.workload.pipeline as usize;
        while let (Some(&index), Some(_)) = (self.available.front(), &self.stats) {
            let now = Instant::now();
            if self.pace.as_ref().is_some_and(|pace| pace.due() > now) {
                return;
            }
            self.available.pop_front();
            let client = &mut self.clients[index];
            client.is_queued = false;
            let ready = client.connection.as_mut().filter(|open| open.greeting_since.is_none());
            let Some(connection) = ready else { continue };
            while connection.in_flight.len() < depth {
                let due = self.pace.as_ref().map_or(now, Pace::due);
                if due > now {
                    client.is_queued = true;
                    self.available.push_back(index);
                    break;
                }
                if let Some(pace) = &mut self.pace {
                    pace.next += pace.stride;
                }
                let kind = self.requests.append(&mut connection.socket.outgoing);
                connection.in_flight.push_back(Request { kind, due, sent: now });
            }
            if connection.socket.flush().is_err() {
                self.move_on(index, "connection lost");
            }
        }
    }

    fn sweep(&mut self, now: Instant) {
        for index in 0..self.clients.len() {
            let Some(connection) = &self.clients[index].connection else {
                self.open(index, now);
                continue;
            };
            let oldest = connection.in_flight.front().map(|request| request.sent);
            let waiting_since = connection.greeting_since.or(oldest).unwrap_or(now);
            if now - waiting_since > self.target.workload.timeout {
                self.move_on(index, "timed out");
            }
        }
    }

    /// Fails a client's requests, and sends it to another node.
    fn move_on(&mut self, index: usize, cause: &str) {
        let client = &mut self.clients[index];
        let Some(connection) = client.connection.take() else { return };
        let (now, lost) = (Instant::now(), connection.in_flight.len() as u64);
        self.failed += lost;
        if let Some(stats) = &mut self.stats
            && let Some(window) = stats.window_at(now)
        {
            stats.failure(window, cause, lost);
        }
        let nodes = self.target.nodes.len();
        client.node = (client.node + fastrand::usize(1..nodes.max(2))) % nodes;
        // After a connection that never worked, wait for the sweep rather than spin.
        if connection.has_succeeded {
            self.open(index, now);
        }
    }

    fn open(&mut self, index: usize, now: Instant) {
        let Target { nodes, options, .. } = self.target;
        let client = &mut self.clients[index];
        match Socket::open(&nodes[client.node], options, self.poll.registry(), Token(index)) {
            Ok(mut socket) => {
                match &options.password {
                    Some(secret) => {
                        encode_command(&[b"AUTH", secret.expose()], &mut socket.outgoing)
                    }
                    None => encode_command(&["PING"], &mut socket.outgoing),
                }
                client.connection = Some(Connection {
                    socket,
                    scanner: Scanner::default(),
                    greeting_since: Some(now),
                    has_succeeded: false,
                    in_flight: VecDeque::new(),
                });
            }
            Err(_) => client.node = fastrand::usize(..nodes.len()),
        }
    }
}

/// Waits until `poll` has events. Its own timeout is rounded up to a millisecond.
fn wait_precisely(poll: &Poll, timeout: Duration) {
    let mut watched = libc::pollfd { fd: poll.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let timeout =
        libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos().into() };
    // SAFETY: both pointers are to live locals, and a null signal mask is allowed. An early
    // return for any reason only costs the caller a turn of its loop.
    unsafe { libc::ppoll(&mut watched, 1, &timeout, std::ptr::null()) };
}
