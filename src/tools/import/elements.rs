//! The values of strings, hashes, sets, lists and sorted sets, as flat lists of elements.

use anyhow::{Context, Result};

use super::ends::Ends;
use super::outline::{Kind, Outline, PAGE_BYTES};
use super::server::{Bytes, Command, Server, command, items, scanned, strings};
use crate::tools::client::Reply;

/// In the order in which the command that adds them takes them.
pub type Elements = Vec<Bytes>;

fn read_range(kind: &Kind, key: &[u8], first: u64, last: impl ToString) -> Command {
    match kind {
        Kind::List => command!["LRANGE", key, first.to_string(), last.to_string()],
        _ => command!["ZRANGE", key, first.to_string(), last.to_string(), "WITHSCORES"],
    }
}

/// Puts elements in the one form in which equal values are equal, whichever server gave them.
fn normalise(kind: &Kind, mut elements: Elements) -> Result<Elements> {
    match kind {
        Kind::Set => elements.sort_unstable(),
        Kind::Hash => elements.as_chunks_mut::<2>().0.sort_unstable(),
        Kind::SortedSet => {
            for pair in elements.as_chunks_mut::<2>().0 {
                let score = str::from_utf8(&pair[1]).ok().and_then(|it| it.parse::<f64>().ok());
                // Adding zero turns -0 into 0, as some of Redis's encodings do.
                pair[1] = format!("{:e}", score.context("a score is not a number")? + 0.0).into();
                pair.swap(0, 1);
            }
        }
        _ => {}
    }
    Ok(elements)
}

/// Each value with one command, so as it was at one moment. That of a key that has gone is empty.
pub fn read_whole<'a>(
    server: &mut Server,
    keys: impl Iterator<Item = (&'a Bytes, &'a Kind)> + Clone,
) -> Result<Vec<Elements>> {
    let replies = server.ask_all(keys.clone().map(|(key, kind)| match kind {
        Kind::String => command!["GET", key],
        Kind::Hash => command!["HGETALL", key],
        Kind::Set => command!["SMEMBERS", key],
        _ => read_range(kind, key, 0, -1),
    }))?;
    let elements = |(reply, (_, kind))| match reply {
        Reply::Null => Ok(Vec::new()),
        Reply::Bulk(value) => Ok(vec![value]),
        other => normalise(kind, strings(other)?),
    };
    replies.into_iter().zip(keys).map(elements).collect()
}

/// The commands that add elements to a collection, each of about a page at most.
pub fn add(kind: &Kind, key: &[u8], elements: Elements) -> Vec<Command> {
    let (name, width) = match kind {
        Kind::Hash => ("HSET", 2),
        Kind::SortedSet => ("ZADD", 2),
        Kind::Set => ("SADD", 1),
        _ => ("RPUSH", 1),
    };
    let (mut commands, mut bytes) = (Vec::<Command>::new(), PAGE_BYTES);
    for (index, element) in elements.into_iter().enumerate() {
        if index % width == 0 && bytes >= PAGE_BYTES {
            commands.push(command![name, key]);
            bytes = 0;
        }
        bytes += element.len() as u64;
        if let Some(last) = commands.last_mut() {
            last.push(element);
        }
    }
    commands
}

/// A walk through a large collection of the source's.
pub struct Pages<'a> {
    key: &'a [u8],
    outline: &'a Outline,
    size: u64,
    /// Absent at the end.
    cursor: Option<Bytes>,
    next_rank: u64,
}

impl<'a> Pages<'a> {
    pub fn new(key: &'a [u8], outline: &'a Outline, most: u64) -> Self {
        Self { key, outline, size: outline.page(most), cursor: Some(b"0".into()), next_rank: 0 }
    }

    /// Reads the page that `next` has given last, of a list or a sorted set.
    fn read_ranks(&self, server: &mut Server) -> Result<Elements> {
        let (kind, first) = (&self.outline.kind, self.next_rank - self.size);
        normalise(
            kind,
            strings(server.ask(read_range(kind, self.key, first, self.next_rank - 1))?)?,
        )
    }

    pub fn next(&mut self, ends: &mut Ends) -> Result<Option<Elements>> {
        let Some(cursor) = &self.cursor else { return Ok(None) };
        ends.report.within(self.key, self.next_rank);
        self.next_rank += self.size;
        let scan = match self.outline.kind {
            Kind::Hash => "HSCAN",
            Kind::Set => "SSCAN",
            _ => {
                self.cursor.take_if(|_| self.next_rank >= self.outline.length);
                return self.read_ranks(&mut ends.source).map(Some);
            }
        };
        let step = command![scan, self.key, cursor, "COUNT", self.size.to_string()];
        let (cursor, elements) = scanned(ends.source.ask(step)?)?;
        self.cursor = cursor;
        Ok(Some(elements))
    }

    /// Whether the cluster has the page that `next` has given last.
    fn is_in(&self, cluster: &mut Server, page: Elements) -> Result<bool> {
        let mut look_up = |name: &str, names: Elements| {
            items(cluster.ask([command![name, self.key], names].concat())?)
        };
        Ok(match self.outline.kind {
            Kind::Hash | Kind::Set if page.is_empty() => true,
            Kind::Set => look_up("SMISMEMBER", page)?.iter().all(|it| *it == Reply::Integer(1)),
            Kind::Hash => {
                let found = look_up("HMGET", page.iter().step_by(2).cloned().collect())?;
                let values = page.iter().skip(1).step_by(2).map(|it| Some(it.as_slice()));
                found.iter().map(Reply::as_bytes).eq(values)
            }
            _ => self.read_ranks(cluster)? == page,
        })
    }
}

/// For a large collection that has the same length at both ends.
pub fn is_same(ends: &mut Ends, key: &[u8], outline: &Outline) -> Result<bool> {
    let mut pages = Pages::new(key, outline, ends.page);
    while let Some(page) = pages.next(ends)? {
        if !pages.is_in(&mut ends.cluster, page)? {
            return Ok(false);
        }
    }
    Ok(true)
}

pub fn copy(ends: &mut Ends, key: &[u8], outline: &Outline, draft: &[u8]) -> Result<()> {
    let mut pages = Pages::new(key, outline, ends.page);
    while let Some(page) = pages.next(ends)? {
        ends.require_room_for_each(&page)?;
        ends.cluster.ask_all(add(&outline.kind, draft, page))?;
    }
    Ok(())
}

/// Whether any field of a hash has a TTL of its own in the source.
pub fn has_expiring_field(ends: &mut Ends, key: &[u8], outline: &Outline) -> Result<bool> {
    let mut pages = Pages::new(key, outline, ends.page);
    while let Some(page) = pages.next(ends)? {
        let names: Elements = page.into_iter().step_by(2).collect();
        if !names.is_empty() {
            let question = [command!["HPTTL", key, "FIELDS", names.len().to_string()], names];
            let ttls = items(ends.source.ask(question.concat())?)?;
            if ttls.iter().any(|it| matches!(it, Reply::Integer(0..))) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
