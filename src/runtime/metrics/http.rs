//! Just enough HTTP for scrapers and probes: one GET for each connection, within fixed bounds.

use std::io::{self, ErrorKind, Read, Write};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

/// A newcomer beyond this replaces the oldest, so idle callers cannot lock a probe out.
const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;
/// For the whole exchange.
const DEADLINE: Duration = Duration::from_secs(5);
/// How often deadlines are checked, and a failed accept is tried again.
const TICK: Duration = Duration::from_millis(500);

const STOP: Token = Token(0);
/// There are so few sockets that any event makes all of them try again.
const SOCKET: Token = Token(1);

#[derive(Clone, Copy)]
pub enum Status {
    Ok,
    BadRequest,
    NotFound,
    MethodNotAllowed,
    TooLarge,
    Unavailable,
}

impl Status {
    fn line(self) -> &'static str {
        match self {
            Self::Ok => "200 OK",
            Self::BadRequest => "400 Bad Request",
            Self::NotFound => "404 Not Found",
            Self::MethodNotAllowed => "405 Method Not Allowed",
            Self::TooLarge => "431 Request Header Fields Too Large",
            Self::Unavailable => "503 Service Unavailable",
        }
    }
}

pub struct Response {
    pub status: Status,
    pub content_type: &'static str,
    pub body: String,
}

impl Response {
    pub fn text(status: Status, line: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n") }
    }

    fn head(&self) -> String {
        format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
            self.status.line(),
            self.content_type,
            self.body.len()
        )
    }

    fn whole(&self) -> String {
        self.head() + &self.body
    }
}

/// Dropping it closes the port.
pub struct HttpServer {
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

impl HttpServer {
    /// `listener` must be non-blocking. `route` is given each request's path.
    pub fn start(
        listener: std::net::TcpListener,
        route: impl Fn(&str) -> Response + Send + 'static,
    ) -> io::Result<Self> {
        let (poll, mut listener) = (Poll::new()?, TcpListener::from_std(listener));
        poll.registry().register(&mut listener, SOCKET, Interest::READABLE)?;
        let stop = Waker::new(poll.registry(), STOP)?;
        let thread = thread::Builder::new().name("metrics".to_owned()).spawn(move || {
            if let Err(error) = run(poll, &listener, &route) {
                tracing::error!(%error, "the metrics endpoint has stopped");
            }
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for HttpServer {
    fn drop(&mut self) {
        if self.stop.wake().is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

type Route = dyn Fn(&str) -> Response;

fn run(mut poll: Poll, listener: &TcpListener, route: &Route) -> io::Result<()> {
    let mut events = Events::with_capacity(MAX_CONNECTIONS + 2);
    let mut exchanges: Vec<Exchange> = Vec::new();
    let mut wait = TICK;
    loop {
        match poll.poll(&mut events, Some(wait)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ if events.iter().any(|event| event.token() == STOP) => return Ok(()),
            _ => wait = TICK,
        }
        // One at a time, so that each has its turn before later ones can push it out.
        if let Ok((mut socket, _)) = listener.accept() {
            wait = Duration::ZERO;
            let interest = Interest::READABLE | Interest::WRITABLE;
            if poll.registry().register(&mut socket, SOCKET, interest).is_ok() {
                if exchanges.len() == MAX_CONNECTIONS {
                    exchanges.remove(0);
                }
                exchanges.push(Exchange::new(socket));
            }
        }
        exchanges.retain_mut(|exchange| {
            exchange.advance(route).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
                && Instant::now() < exchange.deadline
        });
    }
}

struct Exchange {
    socket: TcpStream,
    deadline: Instant,
    request: Vec<u8>,
    /// Empty until the request is whole.
    response: String,
    written: usize,
}

impl Exchange {
    fn new(socket: TcpStream) -> Self {
        let deadline = Instant::now() + DEADLINE;
        Self { socket, deadline, request: Vec::new(), response: String::new(), written: 0 }
    }

    /// `WouldBlock` means that there is more to do.
    fn advance(&mut self, route: &Route) -> io::Result<()> {
        let mut chunk = [0; 1024];
        while self.response.is_empty() {
            match self.socket.read(&mut chunk)? {
                0 => return Ok(()),
                count => self.request.extend_from_slice(&chunk[..count]),
            }
            self.response = respond(&self.request, route).unwrap_or_default();
        }
        while self.written < self.response.len() {
            self.written += self.socket.write(&self.response.as_bytes()[self.written..])?;
        }
        Ok(())
    }
}

/// `None` while the request is incomplete.
fn respond(bytes: &[u8], route: &Route) -> Option<String> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let refuse = |status, cause| Some(Response::text(status, cause).whole());
    match request.parse(bytes) {
        Ok(httparse::Status::Complete(_)) => {}
        Ok(httparse::Status::Partial) if bytes.len() < MAX_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            return refuse(Status::TooLarge, "the request is too large");
        }
        Err(_) => return refuse(Status::BadRequest, "this port speaks plain HTTP"),
    }
    let path = request.path?.split('?').next()?;
    match request.method? {
        "GET" => Some(route(path).whole()),
        "HEAD" => Some(route(path).head()),
        _ => refuse(Status::MethodNotAllowed, "use GET"),
    }
}
