//! Queueing a transaction's commands, and turning them into one shard's job at EXEC.

use std::borrow::Cow;

use super::round::{Outstanding, Publisher, Round};
use crate::lattice::ShardId;
use crate::redis::commands::routing::{admit, fits_anywhere, is_full_for, only_shard};
use crate::redis::commands::{
    Action, CROSS_SHARD, Client, Command, Data, Host, Local, Outcome, Queue, TABLE, Watch,
    database, one_shard,
};
use crate::redis::keyspace::{Db, Framing, Operation};
use crate::redis::resp::{Args, Replies};

pub fn discarded(error: &str) -> Cow<'static, str> {
    let cause = error.strip_prefix("ERR ").unwrap_or(error);
    format!("EXECABORT Transaction discarded because of: {cause}").into()
}

#[derive(Clone, Copy)]
struct Place {
    shard: ShardId,
    /// Otherwise it is only the best one.
    is_fixed: bool,
}

impl Place {
    fn of(data: &Data, operands: Args<'_>, db: Db, host: &impl Host) -> Outcome<Self> {
        data.check.map_or(Ok(()), |check| check(operands))?;
        data.timeout.map_or(Ok(None), |timeout| timeout(operands))?;
        let shard = only_shard(data, operands, db, host.shards())?;
        Ok(Self { shard, is_fixed: !fits_anywhere(data, operands, db) })
    }
}

/// That of a transaction whose commands have these places, if it needs any.
fn shard_of(
    mut places: impl Iterator<Item = Place> + Clone,
    watch: &Watch,
    host: &impl Host,
) -> Outcome<Option<ShardId>> {
    let watched = watch.keys.iter().map(|(db, key)| db.shard_of(key, host.shards()));
    let mut fixed = places.clone().filter(|it| it.is_fixed).map(|it| it.shard).chain(watched);
    let first = fixed.next().or(places.next().map(|it| it.shard));
    first.map(|shard| one_shard(fixed.chain([shard]))).transpose()
}

enum Step<'a> {
    Send(Place, &'static Operation, Framing, Args<'a>),
    /// A reply that needed no shard.
    Recite(Vec<u8>),
}

/// A transaction with its watched keys is one request, and has the limits of one.
fn require_room(arguments: usize, bytes: usize, host: &impl Host) -> Outcome {
    let limits = host.limits();
    let (setting, limit) = match () {
        () if arguments > limits.max_arguments => ("max_arguments", limits.max_arguments),
        () if bytes > limits.max_request_size => ("max_request_size", limits.max_request_size),
        () => return Ok(()),
    };
    Err(format!("ERR the transaction exceeds {setting} ({limit})").into())
}

pub fn enqueue(queue: &mut Queue, command: &Command, args: Args<'_>, host: &impl Host) -> Outcome {
    if let Action::Data(data) = &command.action {
        admit(&data.op, args.skip(1), host)?;
    } else if matches!(command.action, Action::Subscribe(_) | Action::Unsubscribe(..)) {
        return Err("ERR Command not allowed inside a transaction".into());
    }
    let bytes = args.iter().map(<[u8]>::len).sum::<usize>();
    require_room(queue.spans.len() + args.len(), queue.bytes.len() + bytes, host)?;
    queue.push(args);
    Ok(())
}

/// Notes the keys of a WATCH that is being sent.
pub fn watch(keys: Args<'_>, client: &mut Client, round: &mut Round, host: &impl Host) -> Outcome {
    let (watch, db) = (&mut client.watch, client.preferences.db);
    let key_bytes = watch.key_bytes + keys.iter().map(<[u8]>::len).sum::<usize>();
    require_room(watch.keys.len() + keys.len(), key_bytes, host)?;
    watch.keys.extend(keys.iter().map(|key| (db, key.to_vec())));
    watch.key_bytes = key_bytes;
    round.outstanding = Some(Outstanding::Versions);
    Ok(())
}

/// Whether the messages of the queued transaction would keep their order in this round. It looks
/// ahead of `plan`, whose connection commands must run only once.
pub fn may_join(
    (queue, watch): (&Queue, &Watch),
    mut db: Db,
    round: &mut Round,
    host: &impl Host,
) -> bool {
    if host.shards() == 1 {
        return true;
    }
    let publishers = queue.commands().filter_map(|args| Publisher::of(data_of(args)?));
    let Some(publisher) = publishers.max() else { return true };
    let mut places = Vec::new();
    for args in queue.commands() {
        if args.is(0, "select") {
            db = database(args.at(1)).unwrap_or(db);
        }
        places.extend(data_of(args).and_then(|it| Place::of(it, args.skip(1), db, host).ok()));
    }
    let shard = shard_of(places.into_iter(), watch, host).ok().flatten();
    shard.is_none_or(|shard| round.admit(publisher, shard))
}

fn data_of(args: Args<'_>) -> Option<&'static Data> {
    match &TABLE.find(args.at(0))?.resolve(args).ok()?.action {
        Action::Data(data) => Some(data),
        _ => None,
    }
}

pub fn exec(client: &mut Client, round: &mut Round, host: &impl Host) {
    let before = client.preferences.clone();
    let Some(queue) = client.queue.take() else {
        return round.reply(before.protocol, |reply| reply.error("ERR EXEC without MULTI"));
    };
    let watch = std::mem::take(&mut client.watch);
    if queue.is_spoilt {
        let error = "EXECABORT Transaction discarded because of previous errors.";
        return round.reply(before.protocol, |reply| reply.error(error));
    } else if watch.has_failed {
        return round.reply(before.protocol, |reply| reply.null_array());
    }
    let framing = Framing { protocol: before.protocol, ..Framing::default() };
    match plan(&queue, client, host).and_then(|steps| send(steps, &watch, framing, round, host)) {
        // Whether a queued SELECT holds is known only once the shard has compared the versions.
        Ok(true) if client.preferences != before => {
            round.outstanding = Some(Outstanding::Commit(before))
        }
        Ok(_) => {}
        Err(error) => {
            round.reply(before.protocol, |reply| reply.error(error));
            client.preferences = before;
        }
    }
}

/// Runs the commands that need no shard, and routes the others.
fn plan<'a>(queue: &'a Queue, client: &mut Client, host: &impl Host) -> Outcome<Vec<Step<'a>>> {
    let (mut steps, mut recited_bytes) = (Vec::new(), 0);
    for args in queue.commands() {
        let (protocol, db, mut out) =
            (client.preferences.protocol, client.preferences.db, Vec::new());
        let reply = &mut Replies { out: &mut out, protocol };
        let answered =
            match TABLE.find(args.at(0)).and_then(|it| Some(&it.resolve(args).ok()?.action)) {
                Some(Action::Data(data)) => {
                    let operands = args.skip(1);
                    admit(&data.op, operands, host).map_err(|error| discarded(&error))?;
                    match Place::of(data, operands, db, host) {
                        Ok(place) => {
                            let framing = Framing {
                                protocol,
                                db,
                                is_queued: true,
                                is_full: is_full_for(&data.op, host),
                                ..Framing::default()
                            };
                            steps.push(Step::Send(place, &data.op, framing, operands));
                            continue;
                        }
                        Err(error) if error == CROSS_SHARD => return Err(error),
                        Err(error) => Err(error),
                    }
                }
                Some(Action::Connection(answer)) => {
                    answer(Local { args, reply, client, host, table: &TABLE })
                }
                _ => Err("ERR this command cannot run in a transaction".into()),
            };
        answered.unwrap_or_else(|error| reply.error(error));
        recited_bytes += out.len();
        let limit = host.limits().max_reply_size;
        if recited_bytes > limit {
            return Err(discarded(&format!("the reply exceeds max_reply_size ({limit})")));
        }
        steps.push(Step::Recite(out));
    }
    Ok(steps)
}

/// Says whether it took a shard.
fn send(
    steps: Vec<Step<'_>>,
    watch: &Watch,
    framing: Framing,
    round: &mut Round,
    host: &impl Host,
) -> Outcome<bool> {
    let places = steps
        .iter()
        .filter_map(|step| if let Step::Send(it, ..) = step { Some(*it) } else { None });
    let Some(shard) = shard_of(places, watch, host)? else {
        round.reply(framing.protocol, |reply| {
            reply.array(steps.len());
            for step in &steps {
                if let Step::Recite(bytes) = step {
                    reply.out.extend_from_slice(bytes);
                }
            }
        });
        return Ok(false);
    };
    let writes = steps.iter().any(|step| matches!(step, Step::Send(_, op, ..) if op.writes()));
    let guard = if writes { Operation::GUARD } else { Operation::READ_GUARD };
    let job =
        round.send(shard, guard, framing, [itoa::Buffer::new().format(steps.len()).as_bytes()]);
    for ((db, key), version) in watch.keys.iter().zip(&watch.versions) {
        job.extend_last([&[db.number()][..], key, version]);
    }
    for step in steps {
        match step {
            Step::Send(_, op, framing, operands) => round.send(shard, op, framing, operands.iter()),
            Step::Recite(bytes) => round.send(
                shard,
                Operation::RECITE,
                Framing { is_queued: true, ..framing },
                [&*bytes],
            ),
        };
    }
    Ok(true)
}
