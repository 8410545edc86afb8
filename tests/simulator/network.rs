//! The links between replicas. A healthy one is a TCP connection; faults make it much worse.

use larsm::internals::replica::frames::{HEADER as FRAME_HEADER, LARGE_BYTES};
use larsm::internals::replica::message::{self, ArchivedMessage};

use crate::clocks::{MS, Micros};
use crate::node::Mail;
use crate::world::{Event, Place, World};

/// Writes that a stalled link takes before it pushes back.
const SOCKET_BUFFER: u8 = 2;
/// A narrow link takes writes until this much time's worth is waiting.
const SOCKET_BUFFER_TIME: Micros = 50 * MS;
/// How often more of a large frame arrives.
const PIECE_TIME: Micros = 20 * MS;

/// One direction between two replicas.
#[derive(Clone, Default)]
pub struct Route {
    /// Frames vanish, and no connection can be made.
    pub cut_until: Micros,
    /// Frames are held.
    pub stalled_until: Micros,
    pub slow_until: Micros,
    pub slow_by: Micros,
    pub narrow_until: Micros,
    pub bytes_per_ms: u64,
    /// When all that was written will have been put on the wire.
    free_at: Micros,
    /// Counts the connections made, so that a frame can be lost with its own.
    pub connection: u64,
    /// Earlier ones were for another seat.
    pub first_live_connection: u64,
    held: u8,
    last_arrival: Micros,
    pub payloads: u64,
    pub bytes: u64,
    pub writes: u64,
}

/// Chances in a hundred for each frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub loss: u8,
    pub duplication: u8,
    pub reordering: u8,
    pub max_delay: Micros,
}

/// Splits what a replica wrote into frames, headers included.
fn frames(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
        bytes.split_off(..FRAME_HEADER + length)
    })
}

pub fn messages(bytes: &[u8]) -> impl Iterator<Item = &ArchivedMessage<'_>> {
    frames(bytes).map(|frame| &message::access(&frame[FRAME_HEADER..]).expect("a frame").message)
}

impl World {
    pub fn route(&mut self, from: usize, to: usize) -> &mut Route {
        &mut self.routes[from * self.plan.replicas + to]
    }

    /// A frame that a fault has held up stays on its way when the fault ends.
    pub fn await_delayed_frames(&mut self) {
        let last = self.routes.iter().map(|it| it.last_arrival).max().unwrap_or(0);
        self.run_for(last.saturating_sub(self.now));
    }

    /// When the link will next take a write, if it will not now.
    pub fn backed_up_until(&mut self, from: usize, to: usize) -> Option<Micros> {
        let now = self.now;
        let route = self.route(from, to);
        let is_stalled = route.stalled_until > now && route.held >= SOCKET_BUFFER;
        let drained = route.free_at.saturating_sub(SOCKET_BUFFER_TIME);
        is_stalled.then_some(route.stalled_until).or((drained > now).then_some(drained))
    }

    pub fn send(&mut self, from: Place, to: usize, bytes: Vec<u8>) {
        if self.plan.traces {
            messages(&bytes)
                .for_each(|it| self.trace(format_args!("{from} -> {to} {}", describe(it))));
        }
        self.digest = frames(&bytes).fold(self.digest ^ self.now, |digest, frame| {
            xxhash_rust::xxh3::xxh3_64_with_seed(&frame[..FRAME_HEADER], digest)
        });
        if self.plan.counts_payloads {
            let payloads =
                messages(&bytes).filter(|it| matches!(it, ArchivedMessage::Payload { .. }));
            self.route(from.node, to).payloads += payloads.count() as u64;
        }
        let (now, weather) = (self.now, self.weather);
        let latency = self.random.u64(self.plan.latency.clone());
        let route = self.route(from.node, to);
        if route.cut_until > now {
            return;
        }
        (route.bytes, route.writes) = (route.bytes + bytes.len() as u64, route.writes + 1);
        if route.narrow_until > now {
            let latency = latency + if route.slow_until > now { route.slow_by } else { 0 };
            return self.send_slowly(from, to, &bytes, latency);
        }
        route.held = if route.stalled_until > now { route.held + 1 } else { 0 };
        let latency = latency + if route.slow_until > now { route.slow_by } else { 0 };
        route.last_arrival = route.last_arrival.max(route.stalled_until).max(now + latency);
        let (arrival, connection) = (route.last_arrival, route.connection);
        let to = Place { node: to, shard: from.shard };
        let arrive = |bytes| Event::Arrive { from: from.node, to, connection, bytes };
        if self.stormy_until <= now {
            return self.schedule(arrival, arrive(bytes));
        }
        for frame in frames(&bytes) {
            let mut happens = |chance| self.random.u8(..100) < chance;
            let (lost, doubled, late) =
                (happens(weather.loss), happens(weather.duplication), happens(weather.reordering));
            for is_late in [(!lost).then_some(late), doubled.then_some(true)].into_iter().flatten()
            {
                let delay = if is_late { self.spread(weather.max_delay) } else { 0 };
                self.schedule(arrival + delay, arrive(frame.to_vec()));
            }
        }
    }

    /// Each frame takes its time on the wire.
    fn send_slowly(&mut self, from: Place, to: usize, bytes: &[u8], latency: Micros) {
        let (now, from, to) = (self.now, from.node, Place { node: to, ..from });
        for frame in frames(bytes) {
            let route = self.route(from, to.node);
            let (start, connection) =
                (route.free_at.max(now).max(route.stalled_until), route.connection);
            route.free_at = start + frame.len() as u64 * MS / route.bytes_per_ms;
            let first = route.last_arrival.max(start + latency);
            route.last_arrival = first.max(route.free_at + latency);
            let arrival = route.last_arrival;
            if frame.len() >= FRAME_HEADER + LARGE_BYTES {
                for at in (first..arrival).step_by(PIECE_TIME as usize) {
                    self.schedule(at, Event::ArriveInPart { from, to, connection });
                }
            }
            self.schedule(arrival, Event::Arrive { from, to, connection, bytes: frame.to_vec() });
        }
    }

    pub fn on_arrival(&mut self, from: usize, to: Place, connection: u64, mail: Mail) {
        let is_current = self.route(from, to.node).connection == connection;
        let is_live = connection >= self.route(from, to.node).first_live_connection;
        if self.nodes[to.node].linked[from]
            && is_live
            && (is_current || self.plan.frames_outlive_links)
        {
            self.post(to, mail);
        }
    }

    /// Tells one end that its link is up or down.
    pub fn tell_link(&mut self, node: usize, peer: usize, linked: bool) {
        if self.nodes[node].is_running() && (linked || self.nodes[node].linked[peer]) {
            self.nodes[node].linked[peer] = linked;
            for shard in 0..self.nodes[node].shards.len() {
                self.post(Place { node, shard }, Mail::Link(peer, linked));
            }
        }
    }

    pub fn dial(&mut self, a: usize, b: usize) {
        let wait = self.spread(self.plan.max_dial);
        self.schedule(self.now + wait, Event::Connect(a, b));
    }

    pub fn dial_all(&mut self, node: usize) {
        (0..self.plan.replicas).filter(|&peer| peer != node).for_each(|peer| self.dial(node, peer));
    }

    pub fn on_connect(&mut self, a: usize, b: usize) {
        let (one, other) = (&self.nodes[a], &self.nodes[b]);
        if !one.is_running() || !other.is_running() || one.linked[b] && other.linked[a] {
            return;
        } else if !self.can_link(a, b) {
            // Both dial again whenever that may have changed.
            return;
        }
        if self.route(a, b).cut_until.max(self.route(b, a).cut_until) > self.now {
            return self.schedule(self.now + 20 * MS, Event::Connect(a, b));
        }
        for (node, peer) in [(a, b), (b, a)] {
            let route = self.route(node, peer);
            route.connection += 1;
            (route.last_arrival, route.free_at) = (0, 0);
            self.tell_link(node, peer, true);
        }
    }

    /// Has `node` drop its connection to `peer`, who finds out after what was already sent.
    pub fn hang_up(&mut self, node: usize, peer: usize) {
        self.tell_link(node, peer, false);
        let earliest = self.now + self.plan.latency.start();
        let route = self.route(node, peer);
        let (connection, at) = (route.connection, route.last_arrival.max(earliest));
        self.schedule(at, Event::Closed { node: peer, peer: node, connection });
        self.dial(node, peer);
    }
}

fn describe(message: &ArchivedMessage<'_>) -> String {
    match message {
        ArchivedMessage::Status(it) => format!(
            "status seq {} voting {} asks {} barrier {}/{} survey {}/{} learned {:x?} accepted {:x?} vote {:x?}",
            it.seq,
            it.voting,
            it.wants_vote,
            it.barrier,
            it.barrier_answered,
            it.survey,
            it.survey_answered,
            &*it.learned,
            &*it.accepted,
            it.has_vote.then_some(&*it.vote),
        ),
        ArchivedMessage::Payload { origin, counter, .. } => format!("payload {origin:x} {counter}"),
        ArchivedMessage::Fetch { want, have } => {
            format!("fetch {:x?} have {:x?}", &**want, &**have)
        }
        ArchivedMessage::Fetched { gone } => format!("fetched, gone {gone}"),
        ArchivedMessage::Pull { index, .. } => format!("pull {index}"),
        ArchivedMessage::Piece { index, .. } => format!("piece {index}"),
        ArchivedMessage::Chunk { index, last, .. } => format!("chunk {index}, last {last}"),
        ArchivedMessage::Roll { .. } => "roll".to_owned(),
        ArchivedMessage::Present(it) => format!("present as {}", it.standing),
    }
}
