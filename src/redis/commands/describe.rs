//! The command table, as COMMAND gives it and as the reference page shows it.

use super::row::{Action, Command, Group, Keys, Local};
use super::syntax::{Outcome, bad_subcommand, subcommand};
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
            let keys = command.keys.among(rest);
            if !command.takes(rest.len()) || keys.clone().next().is_none() {
                return Err("ERR Invalid arguments specified for command".into());
            }
            reply.array(keys.clone().count());
            keys.for_each(|key| reply.bulk(key));
        }
        _ => return bad_subcommand(args, &["count", "list", "info", "docs", "getkeys"]),
    }
    Ok(())
}

fn info(command: &Command, reply: &mut Replies<'_>) {
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity);
    reply.set(1);
    reply.simple(match command.action {
        Action::Data { op, .. } if !op.writes() => "readonly",
        Action::Data { .. } | Action::Refused(_) => "write",
        Action::Connection(_) => "loading",
    });
    let (first, last, step) = match command.keys {
        Keys::None => (0, 0, 0),
        Keys::First => (1, 1, 1),
        Keys::Every(step) => (1, -1, step as i32),
    };
    [first, last, step].into_iter().for_each(|number| reply.integer(number));
    // ACL categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| reply.set(0));
}

fn docs(command: &Command, groups: &[Group], reply: &mut Replies<'_>) {
    let group = groups.iter().find(|group| group.commands.iter().any(|it| it.name == command.name));
    let summary = match command.action {
        Action::Refused(instead) => format!("Refused, as it needs consensus: {instead}."),
        _ => command.summary.to_owned(),
    };
    reply.bulk(command.name);
    reply.map(3);
    let fields = ["summary", &summary, "since", "0.1.0", "group", group.map_or("", |it| it.name)];
    fields.into_iter().for_each(|it| reply.bulk(it));
}

#[cfg(feature = "internals")]
pub fn reference_page(groups: &[Group]) -> String {
    let mut page = String::new();
    for group in groups {
        page += &format!("## {}\n\n", group.title);
        let instead = |command: &Command| {
            if let Action::Refused(instead) = command.action { Some(instead) } else { None }
        };
        if group.commands.iter().all(|it| instead(it).is_some()) {
            page += "| Command | Instead |\n|---|---|\n";
            for alike in group.commands.chunk_by(|a, b| instead(a) == instead(b)) {
                let names: Vec<_> = alike.iter().map(|it| it.name.to_uppercase()).collect();
                page += &format!(
                    "| {} | {} |\n",
                    names.join(", "),
                    instead(&alike[0]).unwrap_or_default()
                );
            }
        } else {
            page += "| Command | Meaning |\n|---|---|\n";
            for command in group.commands {
                let usage = format!(
                    "{} {}",
                    command.name.to_uppercase(),
                    command.syntax.replace('|', "\\|")
                );
                page += &format!("| `{}` | {} |\n", usage.trim_end(), command.summary);
            }
        }
        page += "\n";
    }
    page
}
