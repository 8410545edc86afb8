//! The commands that a connection answers by itself.

use super::Host;
use super::dispatch::{Outcome, wrong_arity};
use super::syntax::integer;
use crate::base::printable;
use crate::config::secrets::password_matches;
use crate::redis::keyspace::glob_matches;
use crate::redis::resp::{Args, Protocol, Replies, parse_integer};

/// The version whose replies larsm gives. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.0.0";
const MAX_NAME: usize = 1024;

// Redis's words, which clients match.
const NO_PASSWORD_SET: &str = "ERR AUTH <password> called without any password configured for the \
    default user. Are you sure your configuration is correct?";
const HELLO_BEFORE_AUTH: &str = "NOAUTH HELLO must be called with the client already \
    authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the \
    client and select the RESP protocol version at the same time";

pub struct Client {
    id: u64,
    name: Vec<u8>,
    pub protocol: Protocol,
    pub authenticated: bool,
    pub in_refused_multi: bool,
    pub closing: bool,
}

impl Client {
    pub fn new(id: u64, authenticated: bool) -> Self {
        Self {
            id,
            name: Vec::new(),
            protocol: Protocol::Resp2,
            authenticated,
            in_refused_multi: false,
            closing: false,
        }
    }

    fn authenticate(&mut self, user: &[u8], password: &[u8], host: &dyn Host) -> Outcome {
        let matches = host.password().is_none_or(|secret| password_matches(secret, password));
        if !matches || user != b"default" {
            return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
        }
        self.authenticated = true;
        Ok(())
    }

    fn set_name(&mut self, name: &[u8]) -> Outcome {
        if name.len() > MAX_NAME || !name.iter().all(u8::is_ascii_graphic) {
            return Err(format!(
                "ERR Client names take up to {MAX_NAME} printable characters, without spaces."
            )
            .into());
        }
        self.name = name.to_vec();
        Ok(())
    }
}

pub fn subcommand(args: Args<'_>) -> String {
    printable(args.at(1)).to_lowercase()
}

/// The error for a subcommand that matched none of its forms.
pub fn bad_subcommand(args: Args<'_>, known: &[&str]) -> Outcome {
    let (command, sub) = (printable(args.at(0)).to_lowercase(), subcommand(args));
    if known.contains(&&*sub) {
        return Err(wrong_arity(&format!("{command}|{sub}")));
    }
    Err(format!("ERR unknown subcommand '{sub}'; {command} takes {}", known.join(", ")).into())
}

pub fn ok(_: Args<'_>, _: &mut Client, _: &dyn Host, reply: &mut Replies<'_>) -> Outcome {
    reply.ok();
    Ok(())
}

pub fn ping(args: Args<'_>, _: &mut Client, _: &dyn Host, reply: &mut Replies<'_>) -> Outcome {
    match args.len() {
        1 => reply.simple("PONG"),
        2 => reply.bulk(args.at(1)),
        _ => return Err(wrong_arity("ping")),
    }
    Ok(())
}

pub fn echo(args: Args<'_>, _: &mut Client, _: &dyn Host, reply: &mut Replies<'_>) -> Outcome {
    reply.bulk(args.at(1));
    Ok(())
}

pub fn auth(
    args: Args<'_>,
    client: &mut Client,
    host: &dyn Host,
    reply: &mut Replies<'_>,
) -> Outcome {
    match args.len() {
        2 if host.password().is_none() => {
            return Err(NO_PASSWORD_SET.into());
        }
        2 => client.authenticate(b"default", args.at(1), host)?,
        3 => client.authenticate(args.at(1), args.at(2), host)?,
        _ => return Err("ERR syntax error".into()),
    }
    reply.ok();
    Ok(())
}

pub fn hello(
    args: Args<'_>,
    client: &mut Client,
    host: &dyn Host,
    reply: &mut Replies<'_>,
) -> Outcome {
    let protocol = match parse_integer(args.at(1)) {
        _ if args.len() == 1 => client.protocol,
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err("NOPROTO unsupported protocol version".into()),
        None => return Err("ERR Protocol version is not an integer or out of range".into()),
    };
    let mut options = args.skip(2);
    while !options.is_empty() {
        if options.is(0, "auth") && options.len() >= 3 {
            client.authenticate(options.at(1), options.at(2), host)?;
            options = options.skip(3);
        } else if options.is(0, "setname") && options.len() >= 2 {
            client.set_name(options.at(1))?;
            options = options.skip(2);
        } else {
            let option = printable(options.at(0));
            return Err(format!("ERR Syntax error in HELLO option '{option}'").into());
        }
    }
    if !client.authenticated {
        return Err(HELLO_BEFORE_AUTH.into());
    }
    (client.protocol, reply.protocol) = (protocol, protocol);
    reply.map(7);
    ["server", "larsm", "version", REDIS_VERSION, "proto"]
        .into_iter()
        .for_each(|it| reply.bulk(it));
    reply.integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(client.id);
    ["mode", "standalone", "role", "master", "modules"].into_iter().for_each(|it| reply.bulk(it));
    reply.array(0);
    Ok(())
}

pub fn client(
    args: Args<'_>,
    client: &mut Client,
    _: &dyn Host,
    reply: &mut Replies<'_>,
) -> Outcome {
    match (&*subcommand(args), args.len()) {
        ("id", 2) => reply.integer(client.id),
        ("getname", 2) => reply.bulk_or_null(Some(&*client.name).filter(|name| !name.is_empty())),
        ("setname", 3) => client.set_name(args.at(2)).map(|()| reply.ok())?,
        ("setinfo", 4) if args.is(2, "lib-name") || args.is(2, "lib-ver") => reply.ok(),
        ("setinfo", 4) => {
            return Err(format!("ERR Unrecognized option '{}'", printable(args.at(2))).into());
        }
        _ => return bad_subcommand(args, &["id", "getname", "setname", "setinfo"]),
    }
    Ok(())
}

pub fn select(args: Args<'_>, _: &mut Client, _: &dyn Host, reply: &mut Replies<'_>) -> Outcome {
    if integer(args.at(1))? != 0 {
        return Err("ERR DB index is out of range".into());
    }
    reply.ok();
    Ok(())
}

pub fn reset(
    _: Args<'_>,
    client: &mut Client,
    host: &dyn Host,
    reply: &mut Replies<'_>,
) -> Outcome {
    *client = Client::new(client.id, host.password().is_none());
    reply.simple("RESET");
    Ok(())
}

pub fn quit(_: Args<'_>, client: &mut Client, _: &dyn Host, reply: &mut Replies<'_>) -> Outcome {
    client.closing = true;
    reply.ok();
    Ok(())
}

pub fn exec(_: Args<'_>, client: &mut Client, _: &dyn Host, _: &mut Replies<'_>) -> Outcome {
    if std::mem::take(&mut client.in_refused_multi) {
        Err("ERR MULTI needs consensus, so none of its commands ran; use a pipeline without a transaction".into())
    } else {
        Err("ERR EXEC without MULTI".into())
    }
}

pub fn discard(_: Args<'_>, client: &mut Client, _: &dyn Host, reply: &mut Replies<'_>) -> Outcome {
    if !std::mem::take(&mut client.in_refused_multi) {
        return Err("ERR DISCARD without MULTI".into());
    }
    reply.ok();
    Ok(())
}

pub fn info(args: Args<'_>, _: &mut Client, host: &dyn Host, reply: &mut Replies<'_>) -> Outcome {
    let named = |name: &str| (1..args.len()).any(|index| args.is(index, name));
    let everything = args.len() == 1 || ["all", "default", "everything"].into_iter().any(named);
    let sections = host.info().into_iter().filter(|(title, _)| everything || named(title));
    let sections: Vec<_> = sections.map(|(title, lines)| format!("# {title}\r\n{lines}")).collect();
    reply.verbatim(&sections.join("\r\n"));
    Ok(())
}

pub fn config(args: Args<'_>, _: &mut Client, host: &dyn Host, reply: &mut Replies<'_>) -> Outcome {
    if !args.is(1, "get") || args.len() < 3 {
        return bad_subcommand(args, &["get"]);
    }
    let patterns: Vec<_> = args.skip(2).iter().map(<[u8]>::to_ascii_lowercase).collect();
    let mut settings = host.settings();
    settings
        .retain(|(name, _)| patterns.iter().any(|pattern| glob_matches(pattern, name.as_bytes())));
    reply.map(settings.len());
    for (name, value) in settings {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}
