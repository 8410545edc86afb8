//! The commands that a connection answers by itself.

use std::sync::Arc;

use super::context::{Client, Host, REDIS_VERSION};
use super::row::{Group, Local, local};
use super::syntax::{Outcome, database, wrong_arity};
use crate::base::printable;
use crate::config::secrets::password_matches;
use crate::redis::resp::{Protocol, parse_integer};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Connection", name: "connection", commands: &[
    local("ping", -1, "[message]", "Replies PONG, without asking other replicas.", ping),
    local("echo", 2, "message", "Replies with the message.", echo),
    local("auth", -2, "[default] password", "Authenticates.", auth),
    local("hello", -1, "[2|3 [AUTH default password] [SETNAME name]]", "Picks RESP2 or RESP3.", hello),
    local("select", 2, "index", "Picks one of the databases 0 to 15.", select),
    local("reset", 1, "", "Makes the connection as new.", reset),
    local("quit", -1, "", "Closes the connection.", quit),
] };

const MAX_NAME: usize = 1024;

// Redis's words, which clients match.
const NO_PASSWORD_SET: &str = "ERR AUTH <password> called without any password configured for the \
    default user. Are you sure your configuration is correct?";
const HELLO_BEFORE_AUTH: &str = "NOAUTH HELLO must be called with the client already \
    authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the \
    client and select the RESP protocol version at the same time";

impl Client {
    fn authenticate(&mut self, user: &[u8], password: &[u8], host: &dyn Host) -> Outcome {
        let matches = host.password().is_none_or(|secret| password_matches(secret, password));
        if !matches || user != b"default" {
            return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
        }
        self.authenticated = true;
        Ok(())
    }

    pub(super) fn set_name(&mut self, name: &[u8]) -> Outcome {
        if name.len() > MAX_NAME || !name.iter().all(u8::is_ascii_graphic) {
            return Err(format!(
                "ERR Client names take up to {MAX_NAME} printable characters, without spaces."
            )
            .into());
        }
        self.preferences.name = name.to_vec();
        Ok(())
    }
}

fn ping(Local { args, client, reply, .. }: Local<'_, '_>) -> Outcome {
    match args.len() {
        1 | 2 if client.hears_only_pushes() => {
            reply.array(2);
            reply.bulk("pong");
            reply.bulk(args.at(1));
        }
        1 => reply.simple("PONG"),
        2 => reply.bulk(args.at(1)),
        _ => return Err(wrong_arity("ping")),
    }
    Ok(())
}

fn echo(Local { args, reply, .. }: Local<'_, '_>) -> Outcome {
    reply.bulk(args.at(1));
    Ok(())
}

fn auth(Local { args, client, host, reply, .. }: Local<'_, '_>) -> Outcome {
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

fn hello(Local { args, client, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let protocol = match parse_integer(args.at(1)) {
        _ if args.len() == 1 => client.preferences.protocol,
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
    (client.preferences.protocol, reply.protocol) = (protocol, protocol);
    reply.map(7);
    ["server", "larsm", "version", REDIS_VERSION, "proto"]
        .into_iter()
        .for_each(|it| reply.bulk(it));
    reply.integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(client.card.id.0);
    ["mode", "standalone", "role", "master", "modules"].into_iter().for_each(|it| reply.bulk(it));
    reply.array(0);
    Ok(())
}

fn select(Local { args, client, reply, .. }: Local<'_, '_>) -> Outcome {
    client.preferences.db = database(args.at(1))?;
    reply.ok();
    Ok(())
}

fn reset(Local { client, host, reply, .. }: Local<'_, '_>) -> Outcome {
    *client = Client::new(Arc::clone(&client.card), host.password().is_none());
    reply.simple("RESET");
    Ok(())
}

fn quit(Local { client, reply, .. }: Local<'_, '_>) -> Outcome {
    client.subscriptions.iter().for_each(|it| _ = it.inbox.take(reply, usize::MAX));
    client.closing = true;
    // An OK would tell a subscriber that it had missed nothing.
    if client.subscriptions.iter().all(|it| it.inbox.loss().is_none()) {
        reply.ok();
    }
    Ok(())
}
