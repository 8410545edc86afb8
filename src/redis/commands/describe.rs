//! The command table, as COMMAND gives it and as the reference page shows it.

use super::row::{Action, Command, Group, Local};
use super::syntax::{Outcome, SYNTAX, subcommand};
use crate::redis::keyspace::Keys;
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
        rest.iter().map(|name| table.find(name)).collect()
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
            let keys = command.keys.among(rest.skip(1));
            if command.keys == Keys::None {
                return Err("ERR The command has no key arguments".into());
            } else if !command.takes(rest.len()) {
                return Err("ERR Invalid number of arguments specified for command".into());
            } else if keys.clone().next().is_none() {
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
    let is_movable = command.keys == Keys::Counted;
    reply.set(1 + usize::from(is_movable));
    reply.simple(match command.action {
        // It must go where the transaction will, so a client must not take it for a read.
        Action::Data(_) if command.name == "watch" => "fast",
        Action::Data(data) if !data.op.writes() => "readonly",
        Action::Data(_) | Action::Unsupported => "write",
        Action::Connection(_) | Action::Exec => "loading",
    });
    if is_movable {
        reply.simple("movablekeys");
    }
    let (first, last, step) = match command.keys {
        Keys::None | Keys::Counted => (0, 0, 0),
        Keys::Leading(count) => (1, count as i32, 1),
        Keys::Every(step) => (1, -1, step as i32),
    };
    [first, last, step].into_iter().for_each(|number| reply.integer(number));
    // ACL categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| reply.set(0));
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
        if group.commands.iter().all(|it| matches!(it.action, Action::Unsupported)) {
            let names: Vec<_> = group.commands.iter().map(|it| it.name.to_uppercase()).collect();
            page += &format!("{}.\n\n", names.join(", "));
            continue;
        }
        page += "| Command | Path | Meaning |\n|---|---|---|\n";
        for command in group.commands {
            let path = match command.action {
                Action::Data(data) if !data.op.writes() => "read",
                Action::Data(data) if data.op.prepare.is_some() => "commutes",
                Action::Data(_) | Action::Exec => "ordered",
                Action::Connection(_) | Action::Unsupported => "local",
            };
            let usage =
                format!("{} {}", command.name.to_uppercase(), command.syntax.replace('|', "\\|"));
            page += &format!("| `{}` | {path} | {} |\n", usage.trim_end(), command.summary);
        }
        page += "\n";
    }
    page
}
