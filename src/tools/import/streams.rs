//! Streams, with their groups, consumers and pending entries.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result};

use super::ends::Ends;
use super::outline::Outline;
use super::server::{Bytes, Command, Server, bytes, command, fields, items, number, strings};
use crate::tools::client::Reply;

/// The milliseconds, and below them the sequence number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Id(u128);

impl Id {
    fn parse(reply: Reply) -> Result<Self> {
        let half = |text: &str| text.parse::<u64>().ok().map(u128::from);
        let (ms, sequence) = reply.as_str().and_then(|it| it.split_once('-')).unwrap_or_default();
        half(ms).zip(half(sequence)).map(|(ms, it)| Self(ms << 64 | it)).context("a bad entry id")
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0 >> 64, self.0 as u64)
    }
}

/// What XINFO says of one thing, by label.
struct Described(BTreeMap<Bytes, Reply>);

impl Described {
    fn parse(reply: Reply) -> Result<Self> {
        let (mut words, mut all) = (items(reply)?.into_iter(), BTreeMap::new());
        while let Some((label, value)) = words.next().zip(words.next()) {
            all.insert(bytes(label)?, value);
        }
        Ok(Self(all))
    }

    fn each(reply: Reply) -> Result<Vec<Self>> {
        items(reply)?.into_iter().map(Self::parse).collect()
    }

    fn take(&mut self, label: &str) -> Reply {
        self.0.remove(label.as_bytes()).unwrap_or(Reply::Null)
    }
}

#[derive(PartialEq)]
struct Group {
    name: Bytes,
    last_delivered: Id,
    entries_read: Option<i64>,
    pending: u64,
    consumers: Vec<Bytes>,
}

/// All of a stream but its entries and those that are pending.
#[derive(PartialEq)]
struct Head {
    last_id: Id,
    /// The entries ever added, and the highest id deleted. Redis has them from 7.0.
    history: Option<(i64, Id)>,
    groups: Vec<Group>,
}

impl Head {
    fn read(server: &mut Server, key: &[u8]) -> Result<Self> {
        let questions = ["STREAM", "GROUPS"].map(|what| command!["XINFO", what, key]);
        let [stream, described] = fields(Reply::Array(server.ask_all(questions)?))?;
        let (mut stream, mut groups) = (Described::parse(stream)?, Vec::new());
        for mut group in Described::each(described)? {
            groups.push(Group {
                name: bytes(group.take("name"))?,
                last_delivered: Id::parse(group.take("last-delivered-id"))?,
                entries_read: group.take("entries-read").as_integer(),
                pending: number(group.take("pending"))?,
                consumers: Vec::new(),
            });
        }
        groups.sort_by(|a, b| a.name.cmp(&b.name));
        let lists =
            server.ask_all(groups.iter().map(|it| command!["XINFO", "CONSUMERS", key, it.name]))?;
        for (group, list) in groups.iter_mut().zip(lists) {
            let names = Described::each(list)?.into_iter().map(|mut it| bytes(it.take("name")));
            group.consumers = names.collect::<Result<_>>()?;
            group.consumers.sort_unstable();
        }
        let deleted = Id::parse(stream.take("max-deleted-entry-id")).ok();
        let history = stream.take("entries-added").as_integer().zip(deleted);
        Ok(Self { last_id: Id::parse(stream.take("last-generated-id"))?, history, groups })
    }

    /// Makes an empty stream with the same groups and consumers.
    fn create(&self, key: &[u8]) -> Vec<Command> {
        // Only a group can make a stream that has never had an entry.
        let mut commands = vec![
            command!["XGROUP", "CREATE", key, "", "0", "MKSTREAM"],
            command!["XGROUP", "DESTROY", key, ""],
        ];
        for Group { name, last_delivered, entries_read, consumers, .. } in &self.groups {
            let (last, read) = (last_delivered.to_string(), entries_read.unwrap_or(-1).to_string());
            commands.push(command!["XGROUP", "CREATE", key, name, last, "ENTRIESREAD", read]);
            commands.extend(
                consumers.iter().map(|it| command!["XGROUP", "CREATECONSUMER", key, name, it]),
            );
        }
        commands
    }

    fn finish(&self, key: &[u8]) -> Command {
        let history = self.history.map(|(added, deleted)| {
            command!["ENTRIESADDED", added.to_string(), "MAXDELETEDID", deleted.to_string()]
        });
        [command!["XSETID", key, self.last_id.to_string()], history.unwrap_or_default()].concat()
    }
}

#[derive(PartialEq)]
struct Pending {
    id: Id,
    /// Its place in the head.
    group: usize,
    consumer: Bytes,
    deliveries: i64,
}

/// All the entries and all the pending entries in a range of ids.
struct Window {
    entries: BTreeMap<Id, Vec<Bytes>>,
    /// Each with how long it has been idle.
    pending: Vec<(Pending, i64)>,
    /// Where the next window starts, if there is one.
    next: Option<Id>,
}

impl Window {
    fn read(server: &mut Server, key: &[u8], head: &Head, first: Id, pages: Pages) -> Result<Self> {
        let (from, to) = (first.to_string(), head.last_id.to_string());
        let range = command!["XRANGE", key, from, to, "COUNT", pages.entries.to_string()];
        let of_group =
            |it: &Group| command!["XPENDING", key, it.name, from, to, pages.pending.to_string()];
        let mut lists = server
            .ask_all([range].into_iter().chain(head.groups.iter().map(of_group)))?
            .into_iter();

        // It ends where the first list that was cut short ends.
        let (mut entries, mut pending, mut last) = (BTreeMap::new(), Vec::new(), head.last_id);
        for (count, entry) in (1..).zip(items(lists.next().context("no reply")?)?) {
            let [id, values] = fields(entry)?;
            let id = Id::parse(id)?;
            entries.insert(id, strings(values)?);
            last = if count == pages.entries { last.min(id) } else { last };
        }
        for (group, list) in lists.enumerate() {
            for (count, entry) in (1..).zip(items(list)?) {
                let [id, consumer, idle_ms, deliveries] = fields(entry)?;
                let (id, consumer, deliveries) =
                    (Id::parse(id)?, bytes(consumer)?, number(deliveries)?);
                pending.push((Pending { id, group, consumer, deliveries }, number(idle_ms)?));
                last = if count == pages.pending { last.min(id) } else { last };
            }
        }
        entries.retain(|id, _| *id <= last);
        pending.retain(|(it, _)| it.id <= last);
        let next = (first <= last && last < head.last_id).then(|| Id(last.0 + 1));
        Ok(Self { entries, pending, next })
    }

    fn is_same(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| it.pending.iter().map(|(entry, _)| entry));
        self.entries == other.entries && self.next == other.next && ours.eq(theirs)
    }

    /// An entry can be pending after it was deleted or trimmed, but only one that exists can be
    /// claimed. So such an entry is added with no content, claimed, and removed again.
    fn write(self, key: &[u8], head: &Head, first_entry: Option<Id>) -> Vec<Command> {
        let Self { mut entries, pending, .. } = self;
        let mut gone: Vec<_> = pending.iter().map(|(it, _)| it.id).collect();
        gone.retain(|id| !entries.contains_key(id));
        entries.extend(gone.iter().map(|&id| (id, command!["", ""])));
        let add = |(id, values): (Id, _)| [command!["XADD", key, id.to_string()], values].concat();
        let mut commands: Vec<_> = entries.into_iter().map(add).collect();
        for (Pending { id, group, consumer, deliveries }, idle_ms) in pending {
            let [id, idle, count] = [id.to_string(), idle_ms.to_string(), deliveries.to_string()];
            let group = &head.groups[group].name;
            commands.push(command![
                "XCLAIM",
                key,
                group,
                consumer,
                "0",
                id,
                "IDLE",
                idle,
                "RETRYCOUNT",
                count,
                "FORCE",
                "JUSTID"
            ]);
        }
        // XDEL would record an id as deleted for good, where the source only trimmed it.
        let is_trimmed = |id: &Id| first_entry.is_none_or(|first| *id < first);
        if gone.iter().any(is_trimmed) {
            commands.push(match first_entry {
                Some(first) => command!["XTRIM", key, "MINID", first.to_string()],
                None => command!["XTRIM", key, "MAXLEN", "0"],
            });
        }
        let deleted = gone.iter().filter(|id| !is_trimmed(id));
        commands.extend(deleted.map(|id| command!["XDEL", key, id.to_string()]));
        commands
    }
}

/// How many to ask for at once.
#[derive(Clone, Copy)]
struct Pages {
    entries: u64,
    /// Of each group.
    pending: u64,
}

impl Pages {
    fn new(outline: &Outline, head: &Head, most: u64) -> Self {
        let pending = (10 * most / head.groups.len().max(1) as u64).clamp(1, most);
        Self { entries: outline.page(most), pending }
    }
}

pub fn is_same(ends: &mut Ends, key: &[u8], outline: &Outline) -> Result<bool> {
    let (head, mut copied) =
        (Head::read(&mut ends.source, key)?, Head::read(&mut ends.cluster, key)?);
    copied.history = head.history.and(copied.history);
    let (pages, mut next, mut done) = (Pages::new(outline, &head, ends.page), Some(Id(0)), 0);
    let mut is_same = head == copied;
    while let Some(first) = next.filter(|_| is_same) {
        let window = Window::read(&mut ends.source, key, &head, first, pages)?;
        is_same = window.is_same(&Window::read(&mut ends.cluster, key, &head, first, pages)?);
        (next, done) = (window.next, done + window.entries.len() as u64);
        ends.report.within(key, done);
    }
    Ok(is_same)
}

pub fn copy(ends: &mut Ends, key: &[u8], outline: &Outline, draft: &[u8]) -> Result<()> {
    let head = Head::read(&mut ends.source, key)?;
    let (pages, mut next, mut done) = (Pages::new(outline, &head, ends.page), Some(Id(0)), 0);
    let (mut commands, mut first_entry) = (head.create(draft), None);
    while let Some(first) = next {
        let window = Window::read(&mut ends.source, key, &head, first, pages)?;
        window.entries.values().try_for_each(|it| ends.require_room_for_each(it))?;
        first_entry = first_entry.or(window.entries.keys().next().copied());
        (next, done) = (window.next, done + window.entries.len() as u64);
        commands.extend(window.write(draft, &head, first_entry));
        commands.extend(next.is_none().then(|| head.finish(draft)));
        ends.cluster.ask_all(commands.drain(..))?;
        ends.report.within(key, done);
    }
    Ok(())
}
