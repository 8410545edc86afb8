//! The requests that were slow on this replica.

use super::row::{Group, Local, container, local};
use super::syntax::{Outcome, wrong_arity};
use crate::redis::resp::parse_integer;

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Monitoring", name: "server", commands: &[
    container("slowlog", "The requests that were slow.", &[
        local("slowlog|get", -2, "[count]", "The latest of up to 128 requests that took over `slow_request_ms`, agreement included. A pipeline shows as its first command.", get),
        local("slowlog|len", 2, "", "Counts them.", len),
        local("slowlog|reset", 2, "", "Forgets them.", reset),
    ]),
    container("latency", "How slow they were.", &[
        local("latency|latest", 2, "", "The last and the longest of those, as the event `command`.", latest),
        local("latency|reset", -2, "[event ...]", "Forgets that.", reset_latency),
    ]),
] };

const EVENT: &str = "command";

fn get(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let count = match (args.len(), parse_integer(args.at(2))) {
        (2, _) => 10,
        (3, Some(count @ -1..)) => count as usize,
        (3, _) => return Err("ERR count should be greater than or equal to -1".into()),
        _ => return Err(wrong_arity("slowlog|get")),
    };
    let requests = host.lobby().slow_log.newest(count);
    reply.array(requests.len());
    for request in requests {
        reply.array(6);
        reply.integer(request.number);
        reply.integer(request.ended.as_secs());
        reply.integer(request.took.as_micros());
        reply.array(request.words.len());
        request.words.iter().for_each(|word| reply.bulk(word));
        reply.bulk(request.address.map(|it| it.to_string()).unwrap_or_default());
        reply.bulk(request.client_name);
    }
    Ok(())
}

fn len(Local { host, reply, .. }: Local<'_, '_>) -> Outcome {
    reply.integer(host.lobby().slow_log.count());
    Ok(())
}

fn reset(Local { host, reply, .. }: Local<'_, '_>) -> Outcome {
    host.lobby().slow_log.clear();
    reply.ok();
    Ok(())
}

fn latest(Local { host, reply, .. }: Local<'_, '_>) -> Outcome {
    let spike = host.lobby().slow_log.spike();
    reply.array(spike.iter().len());
    if let Some(spike) = spike {
        reply.array(4);
        reply.bulk(EVENT);
        reply.integer(spike.ended.as_secs());
        reply.integer(spike.took.as_millis());
        reply.integer(spike.longest.as_millis());
    }
    Ok(())
}

fn reset_latency(Local { args, host, reply, .. }: Local<'_, '_>) -> Outcome {
    let is_named = args.len() == 2 || (2..args.len()).any(|index| args.is(index, EVENT));
    reply.integer(u8::from(is_named && host.lobby().slow_log.forget_spike()));
    Ok(())
}
