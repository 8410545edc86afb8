//! XREAD and XREADGROUP.

use std::ops::Range;
use std::time::Duration;

use super::allowance::Allowance;
use super::ids::id;
use super::replies::{
    begin_stream, end_streams, no_key_or_group, put_before, put_entries, put_entry, put_id,
};
use crate::redis::commands::syntax::{Outcome, SYNTAX, integer, milliseconds};
use crate::redis::keyspace::values::stream::{ConsumerId, EntryId, Group, Pending, Stream};
use crate::redis::keyspace::{Call, Change, Edit, Editor, Served, Want};
use crate::redis::resp::{Args, Replies};

/// As in Redis, for a client that has waited and gave no COUNT.
const COUNT_AFTER_WAITING: usize = 1000;
/// The names are looked up and stored once for each stream, so a short request could make much.
const MAX_NAME_BYTES: usize = 64 << 20;

const UNBALANCED: &str = "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' \
                          must be specified.";
const NEW_WITHOUT_GROUP: &str = "ERR The > ID can be specified only when calling XREADGROUP using \
                                 the GROUP <group> <consumer> option.";
const LAST_WITH_GROUP: &str = "ERR The $ ID is meaningless in the context of XREADGROUP: you want \
                               to read the history of this consumer by specifying a proper ID, or \
                               use the > ID to get new messages. The $ ID would just return an \
                               empty result set.";

pub struct Request<'a> {
    pub timeout: Option<Duration>,
    count: Option<usize>,
    group: &'a [u8],
    consumer: &'a [u8],
    needs_ack: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Request<'a> {
    pub fn parse(mut args: Args<'a>, is_for_group: bool) -> Outcome<Self> {
        let (mut timeout, mut count, mut names, mut needs_ack) = (None, None, None, true);
        let only_for_group = |option| -> Outcome {
            let rest = "option is only supported by XREADGROUP. You called XREAD instead.";
            if is_for_group { Ok(()) } else { Err(format!("ERR The {option} {rest}").into()) }
        };
        while !(args.is(0, "streams") && args.len() > 1) {
            let is = |name, values| args.is(0, name) && args.len() > values;
            let values = if is("block", 1) {
                timeout = Some(milliseconds(args.at(1))?);
                1
            } else if is("count", 1) {
                count = usize::try_from(integer(args.at(1))?).ok().filter(|&it| it > 0);
                1
            } else if is("group", 2) {
                only_for_group("GROUP")?;
                names = Some((args.at(1), args.at(2)));
                2
            } else if is("noack", 0) {
                only_for_group("NOACK")?;
                needs_ack = false;
                0
            } else {
                return Err(SYNTAX);
            };
            args = args.skip(1 + values);
        }
        let streams = args.skip(1);
        if !streams.len().is_multiple_of(2) {
            return Err(UNBALANCED.into());
        } else if is_for_group && names.is_none() {
            return Err("ERR Missing GROUP option for XREADGROUP".into());
        }
        let ((group, consumer), half) = (names.unwrap_or_default(), streams.len() / 2);
        let (keys, ids) = (streams.take(half), streams.skip(half));
        Ok(Self { timeout, count, group, consumer, needs_ack, keys, ids })
    }

    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.keys.iter().zip(self.ids.iter())
    }

    fn most(&self, has_waited: bool) -> usize {
        self.count.unwrap_or(if has_waited { COUNT_AFTER_WAITING } else { usize::MAX })
    }
}

/// A group or a consumer may itself be named STREAMS.
pub fn keys(args: Args<'_>) -> Range<usize> {
    let widths = [("block", 2), ("count", 2), ("group", 3), ("noack", 1)];
    let mut at = 0;
    while let Some((_, width)) = widths.iter().find(|it| args.is(at, it.0)) {
        at += width;
    }
    let rest = args.skip(at + 1).len();
    if args.is(at, "streams") && rest.is_multiple_of(2) { at + 1..at + 1 + rest / 2 } else { 0..0 }
}

pub fn xread(call: &mut Call<'_, '_>) -> Served {
    let request = Request::parse(call.args, false)?;
    let id_of = |want: &Want| if let Want::EntryAfter(id) = want { Some(*id) } else { None };
    let earlier: Vec<_> = call.earlier_wants().filter_map(id_of).collect();
    let mut streams = Vec::with_capacity(request.keys.len());
    for (index, (key, text)) in request.streams().enumerate() {
        let stream = call.find(key)?.holding::<Stream>();
        streams.push(match (earlier.get(index), text) {
            // As in Redis, a client that already waits is not troubled by a key of another type.
            (Some(&after), _) => (key, stream.unwrap_or(None), after),
            (None, b"$") => {
                let stream = stream?;
                (key, stream, stream.map_or(EntryId::ZERO, |it| it.entries.last_id))
            }
            (None, b">") => return Err(stream.err().unwrap_or(NEW_WITHOUT_GROUP.into())),
            (None, _) => (key, stream?, id(text)?),
        });
    }
    let (start, most, mut served) = (call.reply.out.len(), request.most(!earlier.is_empty()), 0);
    for &(key, stream, after) in &streams {
        if let Some(Stream { entries, .. }) = stream.filter(|it| it.has_entry_after(after)) {
            let ranks = entries.ranks_after(after);
            begin_stream(&mut call.reply, key);
            put_entries(call, most.min(ranks.len()), entries.walk(ranks, false))?;
            served += 1;
        }
    }
    if served == 0 {
        streams.iter().for_each(|&(key, _, after)| call.wait_for(key, Want::EntryAfter(after)));
    }
    end_streams(&mut call.reply, start, served);
    Ok(())
}

/// Checks one stream of an XREADGROUP. Returns the first id of the history that it asks for, if any.
fn history_start(
    keys: &Editor<'_, '_>,
    group: &[u8],
    (key, text): (&[u8], &[u8]),
) -> Served<Option<EntryId>> {
    let stream = match keys.find(key).holding::<Stream>() {
        Ok(None) | Err(_) if keys.is_retry => {
            return Err("UNBLOCKED the stream key no longer exists".into());
        }
        found => found?,
    };
    match (stream.and_then(|it| it.groups.get(group)), text) {
        (None, _) if keys.is_retry => {
            Err("NOGROUP the consumer group this client was blocked on no longer exists".into())
        }
        (None, _) => Err(no_key_or_group(key, group, " in XREADGROUP with GROUP option")),
        (_, b"$") => Err(LAST_WITH_GROUP.into()),
        (_, b">") => Ok(None),
        // Redis takes the greatest id to mean `>` too.
        _ => Ok(id(text)?.next()),
    }
}

/// What one consumer is being given from one stream.
struct Delivery<'a, 'r> {
    owner: ConsumerId,
    now_ms: u64,
    most: usize,
    allowance: &'a mut Allowance,
    reply: &'a mut Replies<'r>,
}

impl Delivery<'_, '_> {
    fn assign(&self, stream: &mut Change<'_, '_, Stream>, id: EntryId, deliveries: i64) {
        let pending = Pending { id, owner: self.owner, delivered_ms: self.now_ms, deliveries };
        stream.write(&id.to_bytes(), deliveries as u64).groups.assign(pending);
    }

    fn new_entries(
        &mut self,
        stream: &mut Change<'_, '_, Stream>,
        request: &Request<'_>,
        mut group: Group,
    ) -> usize {
        let (entries, mut ids) = (&stream.entries, Vec::new());
        for entry in entries.walk(entries.ranks_after(group.last_delivered), false) {
            if ids.len() == self.most || !self.allowance.is_left() {
                break;
            }
            group.last_delivered = entry.id;
            group.entries_read = entries.read_with(entry.id, group.entries_read);
            ids.push(entry.id);
            self.allowance.take(&entry);
            put_entry(self.reply, entry);
        }
        let last = group.last_delivered.to_bytes();
        stream.write(&last, ids.len() as u64).groups.update(request.group, group);
        if request.needs_ack {
            ids.iter().for_each(|&id| self.assign(stream, id, 1));
        }
        ids.len()
    }

    fn history(&mut self, stream: &mut Change<'_, '_, Stream>, start: EntryId) -> usize {
        let (mut count, mut repeated) = (0, Vec::new());
        for pending in stream.groups.owned_among(self.owner, start..=EntryId::MAX) {
            if count == self.most || !self.allowance.is_left() {
                break;
            }
            count += 1;
            if let Some(entry) = stream.entries.get(pending.id) {
                self.allowance.take(&entry);
                put_entry(self.reply, entry);
                repeated.push(pending);
            } else {
                self.allowance.take_id();
                self.reply.array(2);
                put_id(self.reply, pending.id);
                self.reply.null_array();
            }
        }
        repeated.iter().for_each(|it| self.assign(stream, it.id, it.deliveries.wrapping_add(1)));
        count
    }
}

pub fn xreadgroup(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let request = Request::parse(*args, true)?;
    let name_bytes =
        request.keys.len().saturating_mul(request.group.len() + request.consumer.len());
    if name_bytes > MAX_NAME_BYTES {
        return Err("ERR the group and consumer names are too long for so many streams".into());
    }
    let histories = request.streams().map(|it| history_start(keys, request.group, it));
    let histories = histories.collect::<Served<Vec<_>>>()?;
    let (now_ms, most) = (keys.now_ms(), request.most(keys.is_retry));
    let (start, mut served) = (reply.out.len(), 0);
    keys.spend(name_bytes)?;
    Allowance::within(keys, |keys, allowance| {
        request.keys.iter().zip(histories).try_for_each(|(key, history)| {
            keys.edit::<Stream, _>(key, |stream| {
                let is_due =
                    |it: &Group| history.is_some() || stream.has_entry_after(it.last_delivered);
                let group = stream.groups.get(request.group).filter(is_due);
                let Some(group) = group.filter(|_| allowance.is_left()) else { return Ok(()) };
                let groups = &mut stream.write(request.consumer, now_ms).groups;
                let owner = groups.see_consumer(group.id, request.consumer, now_ms);
                begin_stream(reply, key);
                let start = reply.out.len();
                let mut delivery = Delivery { owner, now_ms, most, allowance, reply };
                let count = match history {
                    Some(start) => delivery.history(stream, start),
                    None => delivery.new_entries(stream, &request, group),
                };
                put_before(reply, start, |reply| reply.array(count));
                served += 1;
                Ok(())
            })
        })
    })?;
    if served == 0 {
        request
            .keys
            .iter()
            .for_each(|it| keys.wait_for(it, Want::Undelivered(request.group.into())));
    }
    end_streams(reply, start, served);
    Ok(())
}
