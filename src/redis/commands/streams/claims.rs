//! Handing pending entries from one consumer to another.

use super::allowance::Allowance;
use super::ids::{id, range_start};
use super::replies::{error, no_key_or_group, put_before, put_entry, put_id, quoted};
use crate::redis::commands::syntax::SYNTAX;
use crate::redis::keyspace::values::stream::{
    ConsumerId, EntryId, Group, GroupId, Pending, Stream,
};
use crate::redis::keyspace::{Change, Edit, Served};
use crate::redis::resp::{Args, Replies, parse_integer};

const DEFAULT_COUNT: usize = 100;
const MAX_COUNT: i64 = i64::MAX / 16;
/// XAUTOCLAIM looks at this many entries for each that it may claim.
const ATTEMPTS: usize = 10;
/// What looking at an entry costs a script.
const STEPS_PER_ATTEMPT: usize = 64;

struct Claim<'a> {
    group: GroupId,
    consumer: &'a [u8],
    /// The consumer is created by the first entry that it gets.
    owner: Option<ConsumerId>,
    now_ms: u64,
    min_idle_ms: u64,
    delivered_ms: u64,
    deliveries: Option<i64>,
    is_forced: bool,
    is_just_id: bool,
}

#[derive(PartialEq, Eq)]
enum Verdict {
    Claimed,
    /// It was pending, but is no longer in the stream.
    Dropped,
    Left,
}

impl<'a> Claim<'a> {
    fn new(group: GroupId, consumer: &'a [u8], min_idle: i64, now_ms: u64) -> Self {
        Self {
            group,
            consumer,
            owner: None,
            now_ms,
            min_idle_ms: min_idle.max(0) as u64,
            delivered_ms: now_ms,
            deliveries: None,
            is_forced: false,
            is_just_id: false,
        }
    }

    /// Takes XCLAIM's options, and returns its LASTID.
    fn configure(&mut self, options: Args<'_>) -> Served<EntryId> {
        let (mut words, mut last_id, now_ms) = (options.iter(), EntryId::ZERO, self.now_ms);
        let past = |ms: i64| u64::try_from(ms).map_or(now_ms, |it| it.min(now_ms));
        while let Some(word) = words.next() {
            let unknown = || error(format!("ERR Unrecognized XCLAIM option {}", quoted(word)));
            let mut value = || words.next().ok_or_else(unknown);
            let mut option = |name| number(value()?, &format!("{name} option"), "XCLAIM");
            match &*word.to_ascii_lowercase() {
                b"force" => self.is_forced = true,
                b"justid" => self.is_just_id = true,
                b"idle" => {
                    self.delivered_ms = past((now_ms as i64).saturating_sub(option("IDLE")?))
                }
                b"time" => self.delivered_ms = past(option("TIME")?),
                b"retrycount" => {
                    self.deliveries = Some(option("RETRYCOUNT")?).filter(|&it| it >= 0)
                }
                b"lastid" => last_id = id(value()?)?,
                _ => return Err(unknown()),
            }
        }
        Ok(last_id)
    }

    /// Replies with the entry if it is claimed.
    fn attempt(
        &mut self,
        stream: &mut Change<'_, '_, Stream>,
        id: EntryId,
        allowance: &mut Allowance,
        reply: &mut Replies<'_>,
    ) -> Verdict {
        let (entry, before) = match (stream.entries.get(id), stream.groups.pending(self.group, id))
        {
            (None, Some(pending)) => {
                allowance.take_id();
                stream.write(&id.to_bytes(), 2).groups.acknowledge(pending);
                return Verdict::Dropped;
            }
            (Some(entry), Some(it)) if it.idle_ms(self.now_ms) >= self.min_idle_ms => {
                (entry, it.deliveries)
            }
            (Some(entry), None) if self.is_forced => (entry, 1),
            _ => return Verdict::Left,
        };
        if self.is_just_id {
            allowance.take_id();
            put_id(reply, id);
        } else {
            allowance.take(&entry);
            put_entry(reply, entry);
        }
        let Self { group, consumer, now_ms, delivered_ms, .. } = *self;
        let see = || stream.write(consumer, now_ms).groups.see_consumer(group, consumer, now_ms);
        let owner = *self.owner.get_or_insert_with(see);
        let deliveries = self.deliveries.unwrap_or(before.wrapping_add((!self.is_just_id).into()));
        let groups = &mut stream.write(&id.to_bytes(), delivered_ms ^ deliveries as u64).groups;
        groups.assign(Pending { id, owner, delivered_ms, deliveries });
        Verdict::Claimed
    }
}

fn number(text: &[u8], name: &str, command: &str) -> Served<i64> {
    parse_integer(text).ok_or_else(|| error(format!("ERR Invalid {name} argument for {command}")))
}

fn named_group(stream: &Stream, args: Args<'_>) -> Served<Group> {
    stream.groups.get(args.at(1)).ok_or_else(|| no_key_or_group(args.at(0), args.at(1), ""))
}

pub fn xclaim(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (now_ms, start) = (keys.now_ms(), reply.out.len());
    let count = Allowance::within(keys, |keys, allowance| {
        keys.edit::<Stream, _>(args.at(0), |stream| {
            let group = named_group(stream, *args)?;
            let min_idle = number(args.at(3), "min-idle-time", "XCLAIM")?;
            let ids: Vec<_> = args.skip(4).iter().map_while(|it| id(it).ok()).collect();
            let mut claim = Claim::new(group.id, args.at(2), min_idle, now_ms);
            let last_delivered = claim.configure(args.skip(4 + ids.len()))?;
            if last_delivered > group.last_delivered {
                let groups = &mut stream.write(&last_delivered.to_bytes(), 3).groups;
                groups.update(args.at(1), Group { last_delivered, ..group });
            }
            let is_claimed = |id| {
                allowance.is_left()
                    && claim.attempt(stream, id, allowance, reply) == Verdict::Claimed
            };
            Ok(ids.into_iter().map(is_claimed).filter(|&it| it).count())
        })
    })?;
    put_before(reply, start, |reply| reply.array(count));
    Ok(())
}

/// COUNT, and whether there is a JUSTID.
fn sweep_options(options: Args<'_>) -> Served<(usize, bool)> {
    let (mut words, mut count, mut is_just_id) = (options.iter(), DEFAULT_COUNT, false);
    while let Some(word) = words.next() {
        match &*word.to_ascii_lowercase() {
            b"justid" => is_just_id = true,
            b"count" => {
                let given = parse_integer(words.next().ok_or(SYNTAX)?);
                let given = given.filter(|it| (1..=MAX_COUNT).contains(it));
                count = given.ok_or("ERR COUNT must be > 0")? as usize;
            }
            _ => return Err(SYNTAX.into()),
        }
    }
    Ok((count, is_just_id))
}

pub fn xautoclaim(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let min_idle = number(args.at(3), "min-idle-time", "XAUTOCLAIM")?;
    let (first, (most, is_just_id)) = (range_start(args.at(4))?, sweep_options(args.skip(5))?);
    let (now_ms, start) = (keys.now_ms(), reply.out.len());
    let (mut attempts, mut claimed, mut dropped) = (0, 0, Vec::new());
    let cursor = Allowance::within(keys, |keys, allowance| {
        keys.edit::<Stream, _>(args.at(0), |stream| {
            let group = named_group(stream, *args)?.id;
            let mut claim = Claim { is_just_id, ..Claim::new(group, args.at(2), min_idle, now_ms) };
            let pending_from = |stream: &Stream, id| {
                stream.groups.pending_among(group, id..=EntryId::MAX).next().map(|it| it.id)
            };
            let mut cursor = pending_from(stream, first);
            while let Some(id) = cursor
                && attempts < most * ATTEMPTS
                && claimed + dropped.len() < most
                && allowance.is_left()
            {
                match claim.attempt(stream, id, allowance, reply) {
                    Verdict::Claimed => claimed += 1,
                    Verdict::Dropped => dropped.push(id),
                    Verdict::Left => allowance.take_id(),
                }
                attempts += 1;
                cursor = id.next().and_then(|next| pending_from(stream, next));
            }
            Ok(cursor)
        })
    })?;
    keys.charge(STEPS_PER_ATTEMPT * attempts);
    put_before(reply, start, |reply| {
        reply.array(3);
        put_id(reply, cursor.unwrap_or(EntryId::ZERO));
        reply.array(claimed);
    });
    reply.array(dropped.len());
    dropped.into_iter().for_each(|id| put_id(reply, id));
    Ok(())
}
