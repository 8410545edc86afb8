//! Links between stewards, and from an operator to them.
//!
//! Each end has one letter for everybody, which supersedes those before it. Both ends may dial, and
//! then they simply have two links.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::task::Context;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::link::Link;
use super::mail::Inbox;
use super::stream::Stream;
use crate::base::codec::Malformed;
use crate::lattice::MAX_REPLICAS;
use crate::membership::{HEARTBEAT_MS, ReplicaId, Report, Request};
use crate::replica::frames;

const REDIAL: Duration = Duration::from_millis(200);
const MAX_LINES: usize = 8 * MAX_REPLICAS;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Letter {
    Report(Box<Report>),
    Request(Request),
    /// It only keeps the link open.
    Blank,
}

/// The far end of a link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Replica(ReplicaId),
    Operator,
    /// It has the cluster's credentials, but no certificate that we know. It may only listen.
    Unknown,
}

/// An address to call, and the replica that must answer there, if that is known.
pub type Callee = (Option<ReplicaId>, String);

/// The end of a handshake, with whom we called if it was our call.
pub type Arrival = (Option<Callee>, Option<(Stream, Sender)>);

struct Line {
    link: Box<Link>,
    sender: Sender,
    callee: Option<Callee>,
    is_due: bool,
}

pub struct Post {
    pub arrivals: Rc<Inbox<Arrival>>,
    lines: Vec<Line>,
    /// When each is next due. Absent while it is being called, or has answered.
    calls: BTreeMap<Callee, Option<Instant>>,
    letter: Letter,
    next_heartbeat: Instant,
}

impl Post {
    pub fn new() -> Self {
        let (arrivals, lines, calls) = Default::default();
        Self { arrivals, lines, calls, letter: Letter::Blank, next_heartbeat: Instant::now() }
    }

    pub fn hears(&self, id: ReplicaId) -> bool {
        self.lines.iter().any(|it| it.sender == Sender::Replica(id))
    }

    /// Passes on the letters that have come, and returns the replicas that can no longer be heard.
    pub fn receive(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        mut deliver: impl FnMut(Letter),
    ) -> Vec<ReplicaId> {
        let mut ended = Vec::new();
        self.arrivals.take(cx.waker(), |(callee, answer)| match answer {
            Some((stream, sender)) if self.lines.len() < MAX_LINES => {
                let link = Link::new(stream, 0, false);
                self.lines.push(Line { link, sender, callee, is_due: true });
            }
            _ => ended.push((callee, Sender::Unknown)),
        });
        self.lines.retain_mut(|Line { link, sender, callee, .. }| {
            let read = link.read(cx, now, |body| {
                let letter = serde_json::from_slice(body.bytes()).map_err(|_| Malformed)?;
                match (&letter, *sender) {
                    (Letter::Report(it), Sender::Replica(id)) if it.id == id && it.is_sound() => {
                        deliver(letter)
                    }
                    (Letter::Request(_), Sender::Operator) => deliver(letter),
                    _ => {}
                }
                Ok(())
            });
            read.inspect_err(|_| ended.push((callee.take(), *sender))).is_ok()
        });
        let lost = ended.into_iter().filter_map(|(callee, sender)| {
            callee.and_then(|it| self.calls.get_mut(&it)).map(|due| due.replace(now + REDIAL));
            if let Sender::Replica(id) = sender { Some(id) } else { None }
        });
        let lost: Vec<_> = lost.collect();
        lost.into_iter().filter(|&id| !self.hears(id)).collect()
    }

    /// Has those called that are due, and hangs up on any other that we called. Each call must end
    /// in `arrivals`.
    pub fn call(&mut self, wanted: &[Callee], now: Instant, mut call: impl FnMut(Callee)) {
        self.calls.retain(|callee, _| wanted.contains(callee));
        self.lines.retain(|it| it.callee.as_ref().is_none_or(|it| wanted.contains(it)));
        for callee in wanted {
            let due = self.calls.entry(callee.clone()).or_insert(Some(now));
            due.take_if(|due| *due <= now).into_iter().for_each(|_| call(callee.clone()));
        }
    }

    /// Returns when it next has something to do.
    pub fn send(&mut self, cx: &mut Context<'_>, now: Instant, letter: Letter) -> Instant {
        if letter != self.letter || now >= self.next_heartbeat {
            (self.letter, self.next_heartbeat) =
                (letter, now + Duration::from_millis(HEARTBEAT_MS));
            self.lines.iter_mut().for_each(|it| it.is_due = true);
        }
        for Line { link, is_due, .. } in &mut self.lines {
            // A link that has failed is dropped when it is next read.
            let _ = link.write(cx, |out| {
                if std::mem::take(is_due) {
                    frames::write_bytes(
                        &serde_json::to_vec(&self.letter).unwrap_or_default(),
                        &mut out.own,
                    );
                }
            });
        }
        self.calls.values().flatten().copied().fold(self.next_heartbeat, Instant::min)
    }
}
