//! XGROUP.

use super::ids::{id, id_or_extreme};
use super::replies::{misused, no_group};
use crate::redis::commands::syntax::integer;
use crate::redis::keyspace::values::stream::{Group, Stream};
use crate::redis::keyspace::{Change, Edit, Served};
use crate::redis::resp::Args;

const NO_KEY: &str = "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE \
                      you may want to use the MKSTREAM option to create an empty stream \
                      automatically.";
/// What removing a pending entry costs a script.
const STEPS_PER_PENDING: usize = 16;

#[derive(Default)]
struct Options {
    may_create: bool,
    entries_read: Option<i64>,
}

fn options(args: Args<'_>) -> Served<Options> {
    let (mut options, mut rest) = (Options::default(), args.skip(4));
    while !rest.is_empty() {
        if rest.is(0, "mkstream") && args.is(0, "create") {
            (options.may_create, rest) = (true, rest.skip(1));
        } else if rest.is(0, "entriesread") && rest.len() > 1 {
            options.entries_read = match integer(rest.at(1))? {
                ..-1 => return Err("ERR value for ENTRIESREAD must be positive or -1".into()),
                -1 => None,
                count => Some(count),
            };
            rest = rest.skip(2);
        } else {
            return Err(misused("XGROUP", args.at(0)));
        }
    }
    Ok(options)
}

fn named_group(stream: &Change<'_, '_, Stream>, args: Args<'_>) -> Served<Group> {
    if !stream.existed() {
        return Err(NO_KEY.into());
    }
    stream.groups.get(args.at(2)).ok_or_else(|| no_group(args.at(1), args.at(2)))
}

pub fn create(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (Options { may_create, entries_read }, name) = (options(*args)?, args.at(2));
    keys.edit::<Stream, _>(args.at(1), |stream| {
        if !stream.existed() && !may_create {
            return Err(NO_KEY.into());
        } else if args.len() > 7 {
            return Err(misused("XGROUP", args.at(0)));
        }
        let last = if args.at(3) == b"$" { stream.entries.last_id } else { id(args.at(3))? };
        if stream.groups.get(name).is_some() {
            return Err("BUSYGROUP Consumer Group name already exists".into());
        }
        stream.write(name, last.ms ^ last.sequence).groups.create(name, last, entries_read);
        reply.ok();
        Ok(())
    })
}

pub fn set_id(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (Options { entries_read, .. }, name) = (options(*args)?, args.at(2));
    keys.edit::<Stream, _>(args.at(1), |stream| {
        let group = named_group(stream, *args)?;
        let last = match args.at(3) {
            _ if args.len() > 6 => return Err(misused("XGROUP", args.at(0))),
            b"$" => stream.entries.last_id,
            text => id_or_extreme(text, 0)?,
        };
        let group = Group { last_delivered: last, entries_read, ..group };
        stream.write(name, last.ms ^ last.sequence).groups.update(name, group);
        reply.ok();
        Ok(())
    })
}

pub fn destroy(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let name = args.at(2);
    keys.edit::<Stream, _>(args.at(1), |stream| {
        if !stream.existed() {
            return Err(NO_KEY.into());
        }
        let exists = stream.groups.get(name).is_some();
        if exists {
            stream.write(name, u64::MAX).groups.destroy(name);
        }
        reply.integer(u8::from(exists));
        Ok(())
    })
}

pub fn create_consumer(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (name, now_ms) = (args.at(3), keys.now_ms());
    keys.edit::<Stream, _>(args.at(1), |stream| {
        let group = named_group(stream, *args)?.id;
        let is_new = stream.groups.consumer(group, name).is_none();
        if is_new {
            stream.write(name, now_ms).groups.see_consumer(group, name, now_ms);
        }
        reply.integer(u8::from(is_new));
        Ok(())
    })
}

pub fn remove_consumer(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let name = args.at(3);
    let pending = keys.edit::<Stream, _>(args.at(1), |stream| {
        let group = named_group(stream, *args)?.id;
        let consumer = stream.groups.consumer(group, name);
        Ok(consumer.map_or(0, |_| stream.write(name, u64::MAX).groups.remove_consumer(group, name)))
    })?;
    keys.charge(STEPS_PER_PENDING * pending);
    reply.integer(pending);
    Ok(())
}
