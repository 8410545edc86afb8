//! The command table, as COMMAND gives it and as the reference page shows it.

use super::row::{Action, Command, Data, Group, Local, Route};
use super::syntax::{Outcome, SYNTAX, subcommand};
use crate::redis::keyspace::{Keys, Scope};
use crate::redis::resp::Replies;

/// Each name asked for costs a few hundred bytes of reply.
const MAX_NAMES: usize = 1024;

pub fn command(Local { args, reply, table, .. }: Local<'_, '_>) -> Outcome {
    let rest = args.skip(2);
    if rest.len() > MAX_NAMES && !args.is(1, "getkeys") {
        return Err(format!("ERR COMMAND takes at most {MAX_NAMES} names").into());
    }
    let named: Vec<_> = if rest.is_empty() {
        table.all().map(Some).collect()
    } else {
        rest.iter().map(|name| table.find_row(name)).collect()
    };
    match (&*subcommand(args), args.len()) {
        (_, 1) | ("info", _) => {
            reply.array(named.len());
            for command in named {
                match command {
                    Some(command) => info(command, reply),
                    None => reply.bulk_or_null(None),
                }
            }
        }
        ("count", 2) => reply.integer(named.len()),
        ("list", 2) => {
            reply.array(named.len());
            table.all().for_each(|command| reply.bulk(command.name));
        }
        ("docs", _) => {
            reply.map(named.iter().flatten().count());
            named.into_iter().flatten().for_each(|command| docs(command, table.groups, reply));
        }
        ("getkeys", 3..) => {
            let command = named[0].ok_or("ERR Invalid command specified")?;
            let row = command.resolve(rest);
            let positions = row.as_ref().map_or(command.keys, |it| it.keys);
            let keys = positions.among(rest.skip(1));
            if matches!(positions, Keys::None) {
                return Err("ERR The command has no key arguments".into());
            } else if row.is_err() {
                return Err("ERR Invalid number of arguments specified for command".into());
            } else if keys.clone().next().is_none() && !command.name.starts_with("eval") {
                return Err("ERR Invalid arguments specified for command".into());
            }
            reply.array(keys.clone().count());
            keys.for_each(|key| reply.bulk(key));
        }
        _ => return Err(SYNTAX),
    }
    Ok(())
}

fn info(command: &Command, reply: &mut Replies<'_>) {
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity);
    let access = match command.action {
        // It must go where the transaction will, so a client must not take it for a read.
        Action::Data(_) if command.name == "watch" => "fast",
        Action::Data(Data { route: Route::Channel, .. })
        | Action::Subscribe(_)
        | Action::Unsubscribe(..) => "pubsub",
        Action::Data(data) if !data.op.writes() => "readonly",
        Action::Data(data) if data.op.scope == Scope::Script => "noscript",
        Action::Unsupported if !command.subcommands.is_empty() => "",
        Action::Data(_) | Action::Unsupported => "write",
        Action::Connection(_) | Action::Exec => "loading",
    };
    let blocks = matches!(command.action, Action::Data(Data { timeout: Some(_), .. }));
    let is_movable = matches!(command.keys, Keys::Counted(_) | Keys::Movable(..));
    let flags = [(!access.is_empty(), access), (blocks, "blocking"), (is_movable, "movablekeys")];
    reply.set(flags.iter().filter(|it| it.0).count());
    flags.iter().filter(|it| it.0).for_each(|it| reply.simple(it.1));
    let (first, last, step) = match (command.name, command.keys) {
        // Cluster clients send these by the slot of the channel.
        ("spublish", _) => (1, 1, 1),
        ("ssubscribe" | "sunsubscribe", _) => (1, -1, 1),
        (_, Keys::None | Keys::Counted(_) | Keys::Movable(0, _)) => (0, 0, 0),
        (_, Keys::Leading(count) | Keys::Movable(count, _)) => (1, count as i32, 1),
        (_, Keys::Every(step)) => (1, -1, step as i32),
        (_, Keys::Between(first, last)) => (1 + first as i32, -1 - last as i32, 1),
        (_, Keys::Second) => (2, 2, 1),
    };
    [first, last, step].into_iter().for_each(|number| reply.integer(number));
    // ACL categories, tips and key specifications.
    (0..3).for_each(|_| reply.set(0));
    reply.array(command.subcommands.len());
    command.subcommands.iter().for_each(|it| info(it, reply));
}

fn docs(command: &Command, groups: &[Group], reply: &mut Replies<'_>) {
    let group = groups.iter().find(|group| group.commands.iter().any(|it| it.name == command.name));
    reply.bulk(command.name);
    reply.map(3);
    let fields =
        ["summary", command.summary, "since", "0.1.0", "group", group.map_or("", |it| it.name)];
    fields.into_iter().for_each(|it| reply.bulk(it));
}

#[cfg(feature = "internals")]
pub fn reference_page(groups: &[Group]) -> String {
    let mut page = String::new();
    for group in groups {
        page += &format!("## {}\n\n", group.title);
        if group.title == "Not supported" {
            let names: Vec<_> = group.commands.iter().map(|it| it.name.to_uppercase()).collect();
            page += &format!("{}.\n\n", names.join(", "));
            continue;
        }
        page += "| Command | Path | Meaning |\n|---|---|---|\n";
        for command in group.commands.iter().flat_map(|it| [it].into_iter().chain(it.subcommands)) {
            let path = match command.action {
                Action::Unsupported => continue,
                Action::Data(data) if !data.op.writes() => "read",
                Action::Data(data) if data.op.prepare.is_some() => "commutes",
                Action::Data(_) | Action::Exec | Action::Subscribe(_) | Action::Unsubscribe(..) => {
                    "ordered"
                }
                Action::Connection(_) => "local",
            };
            let usage = command.usage().replace('|', "\\|");
            page += &format!("| `{usage}` | {path} | {} |\n", command.summary);
        }
        page += "\n";
    }
    page
}
