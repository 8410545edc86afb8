//! Dialling a peer, on a thread of its own so that a name lookup never stalls a shard.

use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use futures_channel::oneshot;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{Domain, Socket, Type};

use crate::config::MAX_SHARDS;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long one address is tried alone, before the next joins it.
const HEAD_START: Duration = Duration::from_millis(100);
const MAX_ADDRESSES: usize = 8;
/// Between lookups. It doubles with each one that fails.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

type Request = (String, oneshot::Sender<io::Result<TcpStream>>);

/// Connects to one peer, for any shard that asks. Its thread ends when it is dropped.
pub struct Dialer(mpsc::SyncSender<Request>);

impl Dialer {
    pub fn start(peer: u32) -> io::Result<Self> {
        let (requests, inbox) = mpsc::sync_channel::<Request>(MAX_SHARDS.into());
        thread::Builder::new().name("dial".to_owned()).spawn(move || {
            let mut route = Route::new(peer, String::new());
            for (address, reply) in inbox.iter().filter(|(_, reply)| !reply.is_canceled()) {
                if route.address != address {
                    route = Route::new(peer, address);
                }
                route.refresh(Instant::now, |name| Ok(name.to_socket_addrs()?.collect()));
                let outcome = route.connect();
                if let Err(error) = &outcome {
                    // The shards that waited meanwhile need not each find that out in turn.
                    for (_, reply) in inbox.try_iter().take(MAX_SHARDS.into()) {
                        let _ = reply.send(Err(error.kind().into()));
                    }
                }
                let _ = reply.send(outcome);
            }
        })?;
        Ok(Self(requests))
    }

    pub async fn dial(&self, address: &str) -> io::Result<TcpStream> {
        let (reply, connected) = oneshot::channel();
        self.0.try_send((address.to_owned(), reply)).map_err(|_| io::ErrorKind::WouldBlock)?;
        connected.await.map_err(|_| io::ErrorKind::Interrupted)?
    }
}

/// What is known of the way to a peer.
struct Route {
    peer: u32,
    address: String,
    /// The one that answered last comes first. They outlive a failure of the resolver.
    candidates: Vec<SocketAddr>,
    next_lookup: Option<Instant>,
    /// Present while lookups fail.
    backoff: Option<Duration>,
}

impl Route {
    fn new(peer: u32, address: String) -> Self {
        Self { peer, address, candidates: Vec::new(), next_lookup: None, backoff: None }
    }

    fn refresh(
        &mut self,
        now: impl Fn() -> Instant,
        look_up: impl FnOnce(&str) -> io::Result<Vec<SocketAddr>>,
    ) {
        if self.next_lookup.is_some_and(|due| now() < due) {
            return;
        }
        let (peer, address) = (self.peer, &self.address);
        match look_up(address) {
            Ok(mut found) => {
                if self.backoff.take().is_some() {
                    tracing::info!(peer, "{address} resolves now");
                }
                found.sort_by_key(|it| Some(it) != self.candidates.first());
                found.truncate(MAX_ADDRESSES);
                self.candidates = found;
            }
            Err(error) => {
                if self.backoff.is_none() {
                    tracing::warn!(peer, "cannot resolve {address}: {error}; check its name");
                }
                let longer = self.backoff.map(|pause| LONGEST_PAUSE.min(2 * pause));
                self.backoff = longer.or(Some(SHORTEST_PAUSE));
            }
        }
        self.next_lookup = Some(now() + self.backoff.unwrap_or(SHORTEST_PAUSE));
    }

    fn connect(&mut self) -> io::Result<TcpStream> {
        let (winner, socket) = race(&self.candidates)?;
        self.candidates[..=winner].rotate_right(1);
        Ok(socket.into())
    }
}

/// Tries the addresses in order without waiting for each to fail, and says which answered first.
fn race(candidates: &[SocketAddr]) -> io::Result<(usize, Socket)> {
    let mut untried = candidates.iter().enumerate();
    let mut attempts = Vec::new();
    let mut failure = io::Error::from(io::ErrorKind::AddrNotAvailable);
    let mut deadline = Instant::now();
    loop {
        if let Some((index, &address)) = untried.next() {
            match begin_connecting(address) {
                Ok(socket) => attempts.push((index, socket)),
                Err(error) => {
                    failure = error;
                    continue;
                }
            }
            deadline = Instant::now() + CONNECT_TIMEOUT;
        }
        let left = deadline.saturating_duration_since(Instant::now());
        if attempts.is_empty() {
            return Err(failure);
        } else if left.is_zero() {
            return Err(io::ErrorKind::TimedOut.into());
        }
        if let Some(ended) = first_to_end(&attempts, left.min(HEAD_START))? {
            let (index, socket) = attempts.remove(ended);
            match socket.take_error()? {
                None => return Ok((index, socket)),
                Some(error) => failure = error,
            }
        }
    }
}

fn begin_connecting(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

fn first_to_end(attempts: &[(usize, Socket)], wait: Duration) -> io::Result<Option<usize>> {
    let mut watched: Vec<_> =
        attempts.iter().map(|(_, socket)| PollFd::new(socket, PollFlags::OUT)).collect();
    match poll(&mut watched, Some(&Timespec::try_from(wait).map_err(io::Error::other)?)) {
        Ok(_) | Err(rustix::io::Errno::INTR) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(watched.iter().position(|it| !it.revents().is_empty()))
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    /// The seconds at which a route looks its name up, if it is dialled every 10 ms.
    fn lookups(answer: impl Fn(u64) -> Option<Vec<SocketAddr>>) -> (Vec<u64>, Route) {
        let (mut route, start, mut seconds) = (Route::new(2, "b:1".into()), Instant::now(), vec![]);
        for elapsed in (0..2600).map(|tick| Duration::from_millis(10 * tick)) {
            let look_up = |_: &str| {
                seconds.push(elapsed.as_secs());
                answer(elapsed.as_secs()).ok_or(io::ErrorKind::NotFound.into())
            };
            route.refresh(|| start + elapsed, look_up);
        }
        (seconds, route)
    }

    #[test]
    fn lookups_back_off_while_they_fail_and_the_last_answer_stands() {
        let found = vec![SocketAddr::from(([127, 0, 0, 1], 1))];
        let (seconds, _) = lookups(|second| (second > 20).then(|| found.clone()));
        assert_eq!(seconds, [0, 1, 3, 7, 15, 23, 24, 25]);
        assert_eq!(lookups(|second| (second == 0).then(|| found.clone())).1.candidates, found);
    }

    #[test]
    fn an_address_that_is_silent_or_refuses_is_passed_over_and_stays_behind() {
        let listen = || TcpListener::bind("127.0.0.1:0").unwrap();
        let (silent, live) = (listen(), listen());
        // A listener whose queue is full ignores callers.
        socket2::SockRef::from(&silent).listen(0).unwrap();
        let _queued = TcpStream::connect(silent.local_addr().unwrap()).unwrap();
        let refusing = crate::tools::harness::Port::reserve().unwrap();
        let found = [silent.local_addr().unwrap(), refusing.address(), live.local_addr().unwrap()];

        let (mut route, start) = (Route::new(2, "b:1".into()), Instant::now());
        route.refresh(|| start, |_| Ok(found.into()));
        assert_eq!(route.connect().unwrap().peer_addr().unwrap(), found[2]);
        assert!(start.elapsed() < CONNECT_TIMEOUT);
        route.refresh(|| start + SHORTEST_PAUSE, |_| Ok(found.into()));
        assert_eq!(route.candidates[0], found[2]);
        assert_eq!(race(&found[..2]).unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
