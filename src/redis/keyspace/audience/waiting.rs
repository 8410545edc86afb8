//! The clients that are blocked on a shard's keys.
//!
//! A blocking command runs like any other. If it finds nothing, its client joins a line for each
//! key, in that same step, so no push is missed. When the applied state could serve it, it is woken
//! and runs the command again, and keeps its place if another replica's client was quicker.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::task::Waker;

use atomic_waker::AtomicWaker;
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use crate::base::lock;
use crate::redis::keyspace::database::Db;
use crate::redis::keyspace::found::Found;
use crate::redis::keyspace::record::Value;
use crate::redis::keyspace::values::Kind;
use crate::redis::keyspace::values::stream::{EntryId, Stream};

/// What a blocked client waits for at one key.
#[derive(Clone, PartialEq, Eq)]
pub enum Want {
    /// Of a list or a sorted set.
    Element(Kind),
    EntryAfter(EntryId),
    /// An entry that this consumer group has not been given, or else the end of the group.
    Undelivered(Box<[u8]>),
}

impl Want {
    /// How many of those who want this are worth waking.
    fn supply(&self, found: Found<'_>) -> usize {
        let stream = found.holding::<Stream>().ok().flatten();
        match (self, found.value) {
            (Self::Element(kind), Value::Collection(it)) if it.kind() == *kind => it.len(),
            (Self::EntryAfter(id), _) if stream.is_some_and(|it| it.has_entry_after(*id)) => {
                usize::MAX
            }
            (Self::Undelivered(group), _) => {
                stream.and_then(|it| it.has_undelivered(group)).map_or(usize::MAX, usize::from)
            }
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

const ASLEEP: u8 = 0;
const WOKEN: u8 = 1;
/// Its command has its place in the order.
const PROPOSED: u8 = 2;
/// It cannot run until its client has read earlier replies.
const ASIDE: u8 = 3;

#[derive(Default)]
struct Bell {
    state: AtomicU8,
    waker: AtomicWaker,
}

struct Line {
    want: Want,
    supply: usize,
    bells: BTreeMap<Ticket, Arc<Bell>>,
}

impl Line {
    /// Those who take what they find are woken one by one, each when the last has proposed its
    /// command, so that the commands run in the order of the line.
    fn wake(&self) {
        let takes = !matches!(self.want, Want::EntryAfter(_));
        let ready = self.bells.values().filter(|it| it.state.load(Relaxed) != ASIDE);
        for bell in ready.take(self.supply) {
            let state = bell.state.load(Relaxed);
            if state == ASLEEP {
                bell.state.store(WOKEN, Release);
                bell.waker.wake();
            }
            if takes && state != PROPOSED {
                return;
            }
        }
    }
}

#[derive(Default)]
struct Lines {
    by_key: [HashMap<Box<[u8]>, Vec<Line>>; Db::COUNT],
    /// The keys at which consumers of a group wait, and how many do.
    of_groups: HashMap<(Db, Box<[u8]>), usize>,
    last_ticket: Ticket,
}

#[derive(Default)]
pub struct Waiting {
    lines: Mutex<Lines>,
    clients: AtomicUsize,
    keys: AtomicUsize,
}

impl Waiting {
    #[inline]
    pub fn clients(&self) -> usize {
        self.clients.load(Relaxed)
    }

    /// A key counts once for each client that waits on it.
    pub fn keys(&self) -> usize {
        self.keys.load(Relaxed)
    }

    /// Wakes those whom these keys could now serve.
    pub fn offer<'k, 'd>(
        &self,
        keys: impl Iterator<Item = (Db, &'k [u8])>,
        find: impl Fn(Db, &[u8]) -> Found<'d>,
    ) {
        let by_key = &mut lock(&self.lines).by_key;
        for (db, key) in keys {
            if let Some(lines) = by_key[db.index()].get_mut(key) {
                supply(lines, find(db, key));
            }
        }
    }

    pub fn offer_all<'d>(&self, find: impl Fn(Db, &[u8]) -> Found<'d>) {
        for (db, by_key) in Db::all().zip(&mut lock(&self.lines).by_key) {
            by_key.iter_mut().for_each(|(key, lines)| supply(lines, find(db, key)));
        }
    }

    /// A consumer must learn that a SET or an expiry has ended its stream.
    pub fn offer_to_groups<'d>(&self, find: impl Fn(Db, &[u8]) -> Found<'d>) {
        let Lines { by_key, of_groups, .. } = &mut *lock(&self.lines);
        for (db, key) in of_groups.keys() {
            if let Some(lines) = by_key[db.index()].get_mut(key) {
                supply(lines, find(*db, key));
            }
        }
    }
}

fn supply(lines: &mut [Line], found: Found<'_>) {
    for line in lines {
        line.supply = line.want.supply(found);
        line.wake();
    }
}

/// One client's blocking command. It travels with the job, and dropping it leaves every line.
pub struct Wait {
    waiting: Arc<Waiting>,
    db: Db,
    wants: Vec<(Box<[u8]>, Want)>,
    /// Those of `wants` in whose lines it stands: one for each key.
    joined: Vec<usize>,
    place: Option<(Ticket, Arc<Bell>)>,
    /// Whether the run under way has found nothing.
    is_unserved: bool,
}

impl Wait {
    pub fn new(waiting: &Arc<Waiting>, db: Db) -> Box<Self> {
        let waiting = Arc::clone(waiting);
        Box::new(Self {
            waiting,
            db,
            wants: Vec::new(),
            joined: Vec::new(),
            place: None,
            is_unserved: false,
        })
    }

    /// Whether its last run found nothing.
    pub fn is_in_line(&self) -> bool {
        self.place.is_some()
    }

    pub fn is_woken(&self) -> bool {
        let state = self.place.as_ref().map(|(_, bell)| bell.state.load(Acquire));
        matches!(state, Some(WOKEN | ASIDE))
    }

    /// Lets those behind it go first. From now on it counts as woken.
    pub fn step_aside(&self) {
        self.announce(ASIDE);
    }

    /// Takes it to another shard, where it counts as woken.
    pub fn move_to(&mut self, waiting: &Arc<Waiting>) {
        let was_in_line = self.is_in_line();
        self.leave_lines(|_| {});
        self.waiting = Arc::clone(waiting);
        if was_in_line {
            self.join_lines();
            self.step_aside();
        }
    }

    /// The waker is called once it is woken, or now if it is.
    pub fn wake_with(&self, waker: &Waker) {
        self.place.iter().for_each(|(_, bell)| bell.waker.register(waker));
        if self.is_woken() {
            waker.wake_by_ref();
        }
    }

    /// What it has waited for since its first run, in the order noted.
    pub fn wants(&self) -> impl Iterator<Item = (&[u8], &Want)> {
        self.wants.iter().filter(|_| self.is_in_line()).map(|(key, want)| (&**key, want))
    }

    pub fn note(&mut self, key: &[u8], want: Want) {
        self.is_unserved = true;
        if !self.is_in_line() {
            self.wants.push((key.into(), want));
        }
    }

    pub fn on_proposed(&self) {
        self.announce(PROPOSED);
    }

    fn announce(&self, state: u8) {
        let Some((_, bell)) = self.place.as_ref().filter(|it| it.1.state.load(Relaxed) != state)
        else {
            return;
        };
        let lines = lock(&self.waiting.lines);
        bell.state.store(state, Relaxed);
        let keys = self.joined().filter_map(|it| lines.by_key[self.db.index()].get(&it.0));
        keys.flatten().for_each(Line::wake);
    }

    fn joined(&self) -> impl Iterator<Item = &(Box<[u8]>, Want)> {
        self.joined.iter().map(|&it| &self.wants[it])
    }

    /// Its command has run, against the state that `find` shows. Says whether it found nothing.
    pub fn on_run<'d>(&mut self, find: impl Fn(Db, &[u8]) -> Found<'d>) -> bool {
        let is_unserved = std::mem::take(&mut self.is_unserved);
        match (&self.place, is_unserved) {
            (None, false) => return false,
            (None, true) => self.join_lines(),
            (Some((_, bell)), true) => bell.state.store(ASLEEP, Relaxed),
            (Some(_), false) => self.leave_lines(|_| {}),
        }
        self.waiting.offer(self.joined().map(|(key, _)| (self.db, &**key)), find);
        is_unserved
    }

    fn join_lines(&mut self) {
        let (wants, mut joined) = (&self.wants, Vec::from_iter(0..self.wants.len()));
        let after = |want: &Want| if let Want::EntryAfter(id) = *want { Some(id) } else { None };
        joined.sort_unstable_by_key(|&it| (&wants[it].0, after(&wants[it].1)));
        joined.dedup_by_key(|it| &wants[*it].0);
        self.joined = joined;
        let (mut all, bell) = (lock(&self.waiting.lines), Arc::<Bell>::default());
        all.last_ticket.0 += 1;
        let ticket = all.last_ticket;
        for (key, want) in self.joined() {
            if matches!(want, Want::Undelivered(_)) {
                *all.of_groups.entry((self.db, key.clone())).or_default() += 1;
            }
            let lines = all.by_key[self.db.index()].entry(key.clone()).or_default();
            let at = lines.iter().position(|it| it.want == *want).unwrap_or_else(|| {
                lines.push(Line { want: want.clone(), supply: 0, bells: BTreeMap::new() });
                lines.len() - 1
            });
            lines[at].bells.insert(ticket, Arc::clone(&bell));
        }
        self.waiting.clients.fetch_add(1, Relaxed);
        self.waiting.keys.fetch_add(self.wants.len(), Relaxed);
        self.place = Some((ticket, bell));
    }

    fn leave_lines(&mut self, then: impl Fn(&Line)) {
        let Some((ticket, _)) = self.place.take() else { return };
        let Lines { by_key, of_groups, .. } = &mut *lock(&self.waiting.lines);
        let by_key = &mut by_key[self.db.index()];
        for (key, want) in self.joined() {
            if matches!(want, Want::Undelivered(_))
                && let Entry::Occupied(consumers) = of_groups.entry((self.db, key.clone()))
            {
                consumers.replace_entry_with(|_, count| Some(count - 1).filter(|&it| it > 0));
            }
            let Some(lines) = by_key.get_mut(key) else { continue };
            lines.retain_mut(|line| {
                line.bells.remove(&ticket).inspect(|_| then(line));
                !line.bells.is_empty()
            });
            if lines.is_empty() {
                by_key.remove(key);
            }
        }
        self.waiting.clients.fetch_sub(1, Relaxed);
        self.waiting.keys.fetch_sub(self.wants.len(), Relaxed);
    }
}

impl Drop for Wait {
    /// What it was woken for goes to the next in line.
    fn drop(&mut self) {
        self.leave_lines(Line::wake);
    }
}
