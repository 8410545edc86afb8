//! CLIENT: this replica's connections.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use super::row::{Group, Local, container, local};
use super::syntax::{Outcome, SYNTAX, integer};
use crate::base::printable;
use crate::redis::lobby::{Card, ClientId, Details, Signal};
use crate::redis::resp::{Protocol, parse_integer};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Clients", name: "connection", commands: &[
    container("client", "This replica's connections.", &[
        local("client|id", 2, "", "This connection's number on its replica.", id),
        local("client|setname", 3, "name", "Names this connection.", |it| it.client.set_name(it.args.at(2)).map(|()| it.reply.ok())),
        local("client|getname", 2, "", "Its name.", getname),
        local("client|setinfo", 4, "LIB-NAME|LIB-VER value", "Names the client's library.", setinfo),
        local("client|info", 2, "", "Describes this connection.", info),
        local("client|list", -2, "[TYPE NORMAL|PUBSUB] [ID id ...]", "Describes this replica's connections.", list),
        local("client|kill", -3, "address | [ID id] [ADDR address] [LADDR address] [TYPE type] [USER default] [SKIPME YES|NO]", "Closes connections to this replica.", kill),
        local("client|unblock", -3, "id [TIMEOUT|ERROR]", "Ends the wait of a blocked connection.", unblock),
    ]),
] };

const MAX_LIBRARY_BYTES: usize = 128;

fn id(Local { client, reply, .. }: Local<'_, '_>) -> Outcome {
    reply.integer(client.card.id.0);
    Ok(())
}

fn getname(Local { client, reply, .. }: Local<'_, '_>) -> Outcome {
    reply.bulk_or_null(Some(&*client.preferences.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setinfo(Local { args, client, reply, .. }: Local<'_, '_>) -> Outcome {
    let (name, value) = (printable(args.at(2)), args.at(3));
    let which = ["lib-name", "lib-ver"].iter().position(|it| args.is(2, it));
    let which = which.ok_or_else(|| format!("ERR Unrecognized option '{name}'"))?;
    if !value.iter().all(u8::is_ascii_graphic) {
        return Err(
            format!("ERR {name} cannot contain spaces, newlines or special characters.").into()
        );
    }
    client.card.details().library[which] = value[..value.len().min(MAX_LIBRARY_BYTES)].to_vec();
    reply.ok();
    Ok(())
}

fn is_subscriber(details: &Details) -> bool {
    details.subscriptions != [0; 3]
}

fn address(details: &Details, which: usize) -> String {
    details.addresses.map(|it| it[which].to_string()).unwrap_or_default()
}

/// Clients parse Redis's fields as numbers, so those that mean nothing here are zero.
fn describe(card: &Card, now: Duration, out: &mut String) {
    let it = card.details();
    let flags = [(is_subscriber(&it), "P"), (it.queued.is_some(), "x"), (it.is_blocked, "b")];
    let flags: String = flags.iter().filter(|it| it.0).map(|it| it.1).collect();
    let [name, library, version] =
        [&it.name, &it.library[0], &it.library[1]].map(|it| String::from_utf8_lossy(it));
    let ([sub, psub, ssub], since) = (it.subscriptions, |then| now.saturating_sub(then).as_secs());
    let _ = writeln!(
        out,
        "id={} addr={} laddr={} fd=0 name={name} age={} idle={} flags={} db={} sub={sub} psub={psub} \
         ssub={ssub} multi={} qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem=0 \
         tot-mem={} events=r cmd={} user=default redir=-1 resp={} lib-name={library} lib-ver={version}",
        card.id.0,
        address(&it, 0),
        address(&it, 1),
        since(it.opened),
        since(it.active),
        if flags.is_empty() { "N" } else { &flags },
        it.db.number(),
        it.queued.map_or(-1, |count| count as i64),
        it.buffered_bytes,
        if it.last_command.is_empty() { "NULL" } else { it.last_command },
        if it.protocol == Protocol::Resp3 { 3 } else { 2 },
    );
}

fn reply_with(Local { client, host, reply, .. }: Local<'_, '_>, cards: &[Arc<Card>]) -> Outcome {
    let (now, mut text) = (host.uptime(), String::new());
    client.update_card(now, |_| {});
    cards.iter().for_each(|card| describe(card, now, &mut text));
    reply.verbatim(&text);
    Ok(())
}

fn info(local: Local<'_, '_>) -> Outcome {
    let own = Arc::clone(&local.client.card);
    reply_with(local, &[own])
}

fn of_type(name: &[u8]) -> Outcome<fn(&Details) -> bool> {
    match &*name.to_ascii_lowercase() {
        b"normal" => Ok(|it| !is_subscriber(it)),
        b"pubsub" => Ok(is_subscriber),
        b"master" | b"replica" | b"slave" => Ok(|_| false),
        _ => Err(format!("ERR Unknown client type '{}'", printable(name)).into()),
    }
}

fn list(local: Local<'_, '_>) -> Outcome {
    let (options, mut cards) = (local.args.skip(2), local.host.lobby().clients.all());
    if options.len() == 2 && options.is(0, "type") {
        let is_wanted = of_type(options.at(1))?;
        cards.retain(|it| is_wanted(&it.details()));
    } else if options.len() > 1 && options.is(0, "id") {
        let ids = options.skip(1).iter().map(|it| parse_integer(it).map(|it| ClientId(it as u64)));
        let ids: BTreeSet<_> = ids.collect::<Option<_>>().ok_or("ERR Invalid client ID")?;
        cards.retain(|it| ids.contains(&it.id));
    } else if !options.is_empty() {
        return Err(SYNTAX);
    }
    reply_with(local, &cards)
}

fn kill(Local { args, client, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let (filters, mut cards) = (args.skip(2), host.lobby().clients.all());
    let is_old_form = filters.len() == 1;
    let mut skips_me = !is_old_form;
    let old_form = is_old_form.then_some((&b"addr"[..], filters.at(0)));
    for (name, value) in filters.pairs().chain(old_form) {
        match &*name.to_ascii_lowercase() {
            b"id" => {
                let id = parse_integer(value)
                    .filter(|&it| it > 0)
                    .ok_or("ERR client-id should be greater than 0")?;
                cards.retain(|it| it.id.0 == id as u64);
            }
            b"addr" => cards.retain(|it| address(&it.details(), 0).as_bytes() == value),
            b"laddr" => cards.retain(|it| address(&it.details(), 1).as_bytes() == value),
            b"type" => {
                of_type(value).map(|is_wanted| cards.retain(|it| is_wanted(&it.details())))?
            }
            b"user" if value == b"default" => {}
            b"user" => return Err(format!("ERR No such user '{}'", printable(value)).into()),
            b"skipme" if value.eq_ignore_ascii_case(b"yes") => skips_me = true,
            b"skipme" if value.eq_ignore_ascii_case(b"no") => skips_me = false,
            _ => return Err(SYNTAX),
        }
    }
    if !is_old_form && !filters.len().is_multiple_of(2) {
        return Err(SYNTAX);
    }
    cards.retain(|it| !skips_me || it.id != client.card.id);
    for card in &cards {
        if card.id == client.card.id {
            client.closing = true;
        } else {
            card.signal(Signal::Kill);
        }
    }
    match cards.len() {
        0 if is_old_form => return Err("ERR No such client".into()),
        _ if is_old_form => reply.ok(),
        count => reply.integer(count),
    }
    Ok(())
}

fn unblock(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let signal = match args.len() {
        3 => Signal::TimeOut,
        4 if args.is(3, "timeout") => Signal::TimeOut,
        4 if args.is(3, "error") => Signal::Unblock,
        4 => return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".into()),
        _ => return Err(SYNTAX),
    };
    let card = host.lobby().clients.get(ClientId(integer(args.at(2))? as u64));
    reply.integer(u8::from(card.is_some_and(|it| it.signal(signal))));
    Ok(())
}
