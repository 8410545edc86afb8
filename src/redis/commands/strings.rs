//! Strings.

use super::expiry::{Expiry, MILLISECONDS, SECONDS, Unit};
use super::lcs::lcs;
use super::row::Route::Scatter;
use super::row::{Group, Merge, change, read, write};
use super::syntax::{Outcome, SYNTAX, in_pairs, integer};
use crate::redis::keyspace::{Call, Edit, Keys, NEVER, Served, Stop};
use crate::redis::resp::Args;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Strings", name: "string", commands: &[
    read("get", 2, "key", "The value of a key.", get),
    write("set", -3, "key value [NX|XX] [GET] [EX s|PX ms|EXAT unix-s|PXAT unix-ms|KEEPTTL]", "Sets a key, whatever it held. With NX, XX, GET or KEEPTTL it is ordered.", set)
        .or_prepared(set_plainly)
        .ordered_if(|args| args.len() > 2 && Options::of_set(args).is_ok_and(|it| !it.is_plain()))
        .checked(|args| if args.len() == 2 { Ok(()) } else { Options::of_set(args)?.expiry("set").map(drop) }),
    write("setex", 4, "key seconds value", "SET with EX.", |edit| set_expiring(edit, "setex", SECONDS))
        .or_prepared(|call| put(call, 2, SECONDS.positive("setex", call.args.at(1))?))
        .checked(|args| SECONDS.positive("setex", args.at(1)).map(drop)),
    write("psetex", 4, "key milliseconds value", "SET with PX.", |edit| set_expiring(edit, "psetex", MILLISECONDS))
        .or_prepared(|call| put(call, 2, MILLISECONDS.positive("psetex", call.args.at(1))?))
        .checked(|args| MILLISECONDS.positive("psetex", args.at(1)).map(drop)),
    write("setnx", 3, "key value", "Sets a key that does not exist.", msetnx),
    write("getset", 3, "key value", "Sets a key, and gives the value before.", getset),
    change("getdel", 2, "key", "Deletes a key, and gives its value.", getdel),
    change("getex", -2, "key [EX s|PX ms|EXAT unix-s|PXAT unix-ms|PERSIST]", "Gives a value, and changes its deadline.", getex),
    read("mget", -2, "key [key ...]", "Several values, atomically within each shard.", mget)
        .routed(Scatter(1, Merge::Interleave)),
    write("mset", -3, "key value [key value ...]", "Sets several keys, atomically within each shard.", mset)
        .checked(|args| in_pairs("mset", args))
        .routed(Scatter(2, Merge::Ok)),
    write("msetnx", -3, "key value [key value ...]", "Sets several keys of one shard, if none exists.", msetnx)
        .checked(|args| in_pairs("msetnx", args))
        .on(Keys::Every(2)),
    write("append", 3, "key value", "Appends to a value.", append),
    write("setrange", 4, "key offset value", "Overwrites part of a value.", setrange),
    read("strlen", 2, "key", "The length of a value.", strlen),
    read("getrange", 4, "key start end", "Part of a value.", getrange).checked(|args| offsets(args).map(drop)),
    read("substr", 4, "key start end", "The same as GETRANGE.", getrange),
    read("lcs", -3, "key key [LEN] [IDX] [MINMATCHLEN n] [WITHMATCHLEN]", "The longest common subsequence of two values whose lengths multiply to at most 16 million.", lcs)
        .on(Keys::Leading(2)),
] };

/// Those of SET and GETEX.
#[derive(Default)]
struct Options<'a> {
    /// Whether the key must exist, or must not.
    must_exist: Option<bool>,
    gives_old: bool,
    /// KEEPTTL or PERSIST.
    has_flag: bool,
    amount: Option<(&'a [u8], Unit)>,
}

impl<'a> Options<'a> {
    fn of_set(args: Args<'a>) -> Outcome<Self> {
        Self::parse(args.skip(2), "keepttl", true)
    }

    fn parse(mut rest: Args<'a>, flag: &str, is_set: bool) -> Outcome<Self> {
        let mut options = Self::default();
        while !rest.is_empty() {
            let condition =
                [false, true].into_iter().find(|&it| rest.is(0, if it { "xx" } else { "nx" }));
            if is_set
                && condition.is_some()
                && options.must_exist.is_none_or(|it| Some(it) == condition)
            {
                options.must_exist = condition;
            } else if is_set && rest.is(0, "get") {
                options.gives_old = true;
            } else if rest.is(0, flag) && options.amount.is_none() {
                options.has_flag = true;
            } else {
                let unit = Unit::named(rest).filter(|_| rest.len() > 1 && !options.has_flag);
                let unit = unit.filter(|&it| options.amount.is_none_or(|(_, before)| before == it));
                options.amount = Some((rest.at(1), unit.ok_or(SYNTAX)?));
                rest = rest.skip(1);
            }
            rest = rest.skip(1);
        }
        Ok(options)
    }

    fn is_plain(&self) -> bool {
        self.must_exist.is_none() && !self.gives_old && !self.has_flag
    }

    fn expiry(&self, command: &str) -> Outcome<Expiry> {
        self.amount.map_or(Ok(Expiry::Never), |(amount, unit)| unit.positive(command, amount))
    }
}

/// The commuting SET, of the argument at `value`.
#[inline]
fn put(call: &mut Call<'_, '_>, value: usize, expiry: Expiry) -> Served {
    match expiry {
        Expiry::AtMs(past) if past <= call.times.majority_ms => call.write(None, NEVER),
        _ => call.write(Some(call.args.spans[value]), expiry.deadline(call.times.now_ms)),
    }
    call.reply.ok();
    Ok(())
}

fn set_plainly(call: &mut Call<'_, '_>) -> Served {
    if call.args.len() == 2 {
        return put(call, 1, Expiry::Never);
    }
    let options = Options::of_set(call.args)?;
    if options.is_plain() { put(call, 1, options.expiry("set")?) } else { Err(Stop::Order) }
}

fn set(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let options = Options::of_set(*args)?;
    let (deadline, found) = (options.expiry("set")?.deadline(keys.now_ms()), keys.find(args.at(0)));
    let is_set = options.must_exist.is_none_or(|it| it == found.exists());
    match (options.gives_old, is_set) {
        (true, _) => reply.bulk_or_null(found.string()?),
        (false, true) => reply.ok(),
        (false, false) => reply.bulk_or_null(None),
    }
    if is_set {
        keys.set_string(
            args.at(0),
            args.at(1),
            if options.has_flag { found.deadline } else { deadline },
        );
    }
    Ok(())
}

fn set_expiring(
    Edit { args, reply, keys }: &mut Edit<'_, '_, '_>,
    command: &str,
    unit: Unit,
) -> Served {
    let deadline = unit.positive(command, args.at(1))?.deadline(keys.now_ms());
    keys.set_string(args.at(0), args.at(2), deadline);
    reply.ok();
    Ok(())
}

fn getset(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    reply.bulk_or_null(keys.find(args.at(0)).string()?);
    keys.set_string(args.at(0), args.at(1), NEVER);
    Ok(())
}

fn getdel(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    reply.bulk_or_null(keys.find(args.at(0)).string()?);
    keys.remove(args.at(0));
    Ok(())
}

fn getex(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let (options, found) = (Options::parse(args.skip(1), "persist", false)?, keys.find(args.at(0)));
    reply.bulk_or_null(found.string()?);
    if found.exists() && (options.amount.is_some() || options.has_flag && found.deadline != NEVER) {
        keys.set_deadline(args.at(0), options.expiry("getex")?.deadline(keys.now_ms()))?;
    }
    Ok(())
}

fn mset(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    args.pairs().for_each(|(key, value)| keys.set_string(key, value, NEVER));
    reply.ok();
    Ok(())
}

fn msetnx(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let are_new = !args.pairs().any(|(key, _)| keys.find(key).exists());
    if are_new {
        args.pairs().for_each(|(key, value)| keys.set_string(key, value, NEVER));
    }
    reply.integer(u8::from(are_new));
    Ok(())
}

fn append(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let end = keys.find(args.at(0)).string()?.map_or(0, <[u8]>::len);
    keys.splice_string(args.at(0), end, args.at(1)).map(|length| reply.integer(length))
}

fn setrange(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>) -> Served {
    let offset = usize::try_from(integer(args.at(1))?).map_err(|_| "ERR offset is out of range")?;
    reply.integer(match args.at(2) {
        [] => keys.find(args.at(0)).string()?.map_or(0, <[u8]>::len),
        part => keys.splice_string(args.at(0), offset, part)?,
    });
    Ok(())
}

fn get(call: &mut Call<'_, '_>) -> Served {
    call.first()?.string().map(|value| call.reply.bulk_or_null(value))
}

fn mget(call: &mut Call<'_, '_>) -> Served {
    call.reply.array(call.args.len());
    for key in call.args.iter() {
        let value = call.find(key)?.string().unwrap_or(None);
        call.element(value)?;
    }
    Ok(())
}

fn strlen(call: &mut Call<'_, '_>) -> Served {
    call.first()?.string().map(|value| call.reply.integer(value.map_or(0, <[u8]>::len)))
}

fn offsets(args: Args<'_>) -> Outcome<(i64, i64)> {
    Ok((integer(args.at(1))?, integer(args.at(2))?))
}

fn getrange(call: &mut Call<'_, '_>) -> Served {
    let (start, end) = offsets(call.args)?;
    call.first()?
        .string()
        .map(|value| call.reply.bulk(range_of(value.unwrap_or_default(), start, end)))
}

/// GETRANGE's inclusive range, in which negative offsets count from the end.
fn range_of(value: &[u8], start: i64, end: i64) -> &[u8] {
    if start < 0 && end < 0 && start > end {
        return &[];
    }
    let resolve = |offset: i64| if offset < 0 { (offset + value.len() as i64).max(0) } else { offset } as usize;
    value.get(resolve(start)..value.len().min(resolve(end).saturating_add(1))).unwrap_or_default()
}
