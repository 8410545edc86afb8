//! Loopback proxies between replicas, so that links can fail without root.

use std::collections::{HashMap, HashSet};
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::Port;
use super::process::POLL_INTERVAL;

/// Each costs two threads. Replicas that redial a stalled link are refused beyond this.
const MAX_CONNECTIONS: usize = 4096;

/// The most pieces that a delayed link holds.
const IN_FLIGHT: usize = 1024;

/// How slow every link is, in each direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    pub delay: Duration,
    /// For each connection.
    pub bytes_per_second: Option<u64>,
}

/// From one replica id to another.
type Direction = (u32, u32);

/// One proxy for each replica that dials and each replica that it dials.
pub struct Links {
    proxies: HashMap<Direction, (Port, TcpListener)>,
    board: Arc<Switchboard>,
}

#[derive(Default)]
struct Switchboard {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    stalled: HashSet<Direction>,
    cut: HashSet<Direction>,
    connections: Vec<Arc<Connection>>,
    shape: Shape,
    closed: bool,
}

struct Connection {
    dialed: Direction,
    dialer: TcpStream,
    target: TcpStream,
}

impl Links {
    /// `peers` holds the replicas' real addresses, in id order from 1.
    pub fn start(peers: &[SocketAddr]) -> io::Result<Self> {
        let mut links = Self { proxies: HashMap::new(), board: Arc::default() };
        for from in 1..=peers.len() as u32 {
            for (to, &target) in (1..).zip(peers).filter(|&(to, _)| to != from) {
                let port = Port::reserve()?;
                let listener = TcpListener::bind(port.address())?;
                let (board, accepting) = (links.board.clone(), listener.try_clone()?);
                thread::Builder::new()
                    .spawn(move || board.accept(&accepting, (from, to), target))?;
                links.proxies.insert((from, to), (port, listener));
            }
        }
        Ok(links)
    }

    /// The address at which `from` reaches `to`, if they differ.
    pub fn proxy(&self, from: u32, to: u32) -> Option<SocketAddr> {
        self.proxies.get(&(from, to)).map(|(port, _)| port.address())
    }

    /// Closes the connections between two replicas, losing what is in flight, and refuses more.
    pub fn cut(&self, a: u32, b: u32) {
        self.board.update(|state| state.cut.extend([(a, b), (b, a)]));
    }

    /// Silently holds back what `from` sends to `to`, as a network that drops packets does.
    pub fn stall(&self, from: u32, to: u32) {
        self.board.update(|state| state.stalled.extend([(from, to)]));
    }

    /// Slows every link down.
    pub fn shape(&self, shape: Shape) {
        self.board.update(|state| state.shape = shape);
    }

    /// Cuts every link of one replica.
    pub fn isolate(&self, id: u32) {
        let touching = self.proxies.keys().filter(|&&(from, to)| from == id || to == id);
        self.board.update(|state| state.cut.extend(touching));
    }

    /// Ends every cut and stall. What a stall held back is now delivered.
    pub fn heal(&self) {
        self.board.update(|state| {
            state.cut.clear();
            state.stalled.clear();
        });
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        self.board.update(|state| state.closed = true);
        for (_, listener) in self.proxies.values() {
            // This wakes the thread that waits in `accept`.
            let _ = SockRef::from(listener).shutdown(Shutdown::Both);
        }
    }
}

impl State {
    fn refuses(&self, direction: Direction) -> bool {
        self.closed || self.cut.contains(&direction)
    }
}

impl Switchboard {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.lock();
        change(&mut state);
        for connection in state.connections.iter().filter(|open| state.refuses(open.dialed)) {
            connection.close();
        }
        self.changed.notify_all();
    }

    fn accept(self: Arc<Self>, listener: &TcpListener, dialed: Direction, target: SocketAddr) {
        while !self.lock().closed {
            match listener.accept() {
                // A failure closes the dialer's socket, which is all that it needs to know.
                Ok((dialer, _)) => drop(self.bridge(dialer, dialed, target)),
                Err(_) => thread::sleep(POLL_INTERVAL),
            }
        }
    }

    fn bridge(
        self: &Arc<Self>,
        dialer: TcpStream,
        dialed: Direction,
        target: SocketAddr,
    ) -> io::Result<()> {
        if self.lock().refuses(dialed) {
            return Ok(());
        }
        let target = TcpStream::connect(target)?;
        dialer.set_nodelay(true)?;
        target.set_nodelay(true)?;
        let connection = Arc::new(Connection { dialed, dialer, target });
        let mut state = self.lock();
        // The link may have been cut while this thread was connecting.
        if state.refuses(dialed) || state.connections.len() >= MAX_CONNECTIONS {
            return Ok(());
        }
        for direction in [dialed, (dialed.1, dialed.0)] {
            let (board, carried) = (self.clone(), connection.clone());
            let pump = thread::Builder::new().spawn(move || board.pump(&carried, direction));
            pump.inspect_err(|_| connection.close())?;
        }
        state.connections.push(connection);
        Ok(())
    }

    fn pump(&self, connection: &Arc<Connection>, direction: Direction) {
        let (mut source, mut sink) = connection.ends(direction);
        let (mut buffer, mut delayed) = (vec![0; 64 << 10], None);
        let mut free_at = Instant::now();
        loop {
            let length = source.read(&mut buffer).unwrap_or(0);
            // A stall hides the end of the stream too.
            let held =
                |state: &mut State| state.stalled.contains(&direction) && !state.refuses(direction);
            let state = self.changed.wait_while(self.lock(), held);
            let shape = state.unwrap_or_else(PoisonError::into_inner).shape;
            if let Some(rate) = shape.bytes_per_second {
                // Some credit, or oversleeping would lower the rate.
                free_at = free_at.max(Instant::now() - POLL_INTERVAL);
                free_at += Duration::from_secs_f64(length as f64 / rate as f64);
                thread::sleep(free_at.saturating_duration_since(Instant::now()));
            }
            if !shape.delay.is_zero() && delayed.is_none() {
                delayed = Some(connection.delay_line(direction));
            }
            let is_passed = match &delayed {
                Some(line) => {
                    line.send((Instant::now() + shape.delay, buffer[..length].to_vec())).is_ok()
                }
                None => sink.write_all(&buffer[..length]).is_ok(),
            };
            if length == 0 || !is_passed {
                break;
            }
        }
        connection.close();
        self.lock().connections.retain(|open| !Arc::ptr_eq(open, connection));
    }
}

impl Connection {
    /// Where bytes that go in this direction come from, and where they go.
    fn ends(&self, direction: Direction) -> (&TcpStream, &TcpStream) {
        let (dialer, target) = (&self.dialer, &self.target);
        if direction == self.dialed { (dialer, target) } else { (target, dialer) }
    }

    /// Passes on each piece at its time. If its thread cannot start, sending to it fails.
    fn delay_line(self: &Arc<Self>, direction: Direction) -> SyncSender<(Instant, Vec<u8>)> {
        let (line, pieces) = mpsc::sync_channel::<(Instant, Vec<u8>)>(IN_FLIGHT);
        let connection = Arc::clone(self);
        let _ = thread::Builder::new().spawn(move || {
            pieces.iter().try_for_each(|(due, piece)| {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                connection.ends(direction).1.write_all(&piece)
            })
        });
        line
    }

    fn close(&self) {
        let _ = self.dialer.shutdown(Shutdown::Both);
        let _ = self.target.shutdown(Shutdown::Both);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tools::harness::PATIENCE;

    /// Links between two replicas, and both ends of a connection that replica 1 dialed.
    fn dial() -> (Links, TcpListener, TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let links = Links::start(&[listener.local_addr().unwrap(); 2]).unwrap();
        let one = TcpStream::connect(links.proxy(1, 2).unwrap()).unwrap();
        let (two, _) = listener.accept().unwrap();
        (links, listener, one, two)
    }

    fn next_byte(mut stream: &TcpStream, wait: Duration) -> Option<u8> {
        stream.set_read_timeout(Some(wait)).unwrap();
        let mut byte = [0];
        stream.read_exact(&mut byte).ok().map(|()| byte[0])
    }

    #[test]
    fn a_stall_holds_one_direction_until_it_heals() {
        let (links, _listener, mut one, mut two) = dial();
        links.stall(2, 1);
        two.write_all(b"b").unwrap();
        one.write_all(b"a").unwrap();
        assert_eq!(next_byte(&two, PATIENCE), Some(b'a'));
        assert_eq!(next_byte(&one, Duration::from_millis(100)), None);
        links.heal();
        assert_eq!(next_byte(&one, PATIENCE), Some(b'b'));
    }

    #[test]
    fn a_shaped_link_is_no_faster_than_its_shape() {
        let (links, _listener, mut one, mut two) = dial();
        let delay = Duration::from_millis(50);
        links.shape(Shape { delay, bytes_per_second: Some(1_000_000) });
        let (started, sent) = (Instant::now(), vec![7; 60_000]);
        one.write_all(&sent).unwrap();
        let mut received = vec![0; sent.len()];
        two.read_exact(&mut received).unwrap();
        assert!(received == sent && started.elapsed() >= 2 * delay);
    }

    #[test]
    fn a_cut_closes_connections_and_refuses_new_ones_until_it_heals() {
        let (links, listener, mut one, _two) = dial();
        links.cut(2, 1);
        assert_eq!(one.read(&mut [0]).unwrap(), 0);
        let mut refused = TcpStream::connect(links.proxy(1, 2).unwrap()).unwrap();
        assert_eq!(refused.read(&mut [0]).unwrap(), 0);
        links.heal();
        let mut again = TcpStream::connect(links.proxy(1, 2).unwrap()).unwrap();
        again.write_all(b"a").unwrap();
        assert_eq!(next_byte(&listener.accept().unwrap().0, PATIENCE), Some(b'a'));
    }
}
