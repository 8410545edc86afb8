//! Transactions. The connection queues their commands, and EXEC sends them as one job.

use super::context::{Queue, Watch};
use super::row::{Action, Group, Local, local, read, special};
use super::syntax::Outcome;
use crate::redis::keyspace::{Call, Keys, Served};

#[rustfmt::skip]
pub const GROUP: Group = Group { title: "Transactions", name: "transactions", commands: &[
    local("multi", 1, "", "Starts to queue commands.", multi),
    special("exec", 1, "", "Runs them atomically, unless a watched key has changed. All must be in one shard.", Action::Exec),
    local("discard", 1, "", "Drops them, and unwatches.", discard),
    read("watch", -2, "key [key ...]", "Makes the next EXEC fail if one of these keys changes first.", watch).on(Keys::Every(1)).not_for_scripts(),
    local("unwatch", 1, "", "Forgets the watched keys.", unwatch),
] };

fn multi(Local { client, reply, .. }: Local<'_, '_>) -> Outcome {
    if client.queue.is_some() {
        return Err("ERR MULTI calls can not be nested".into());
    }
    client.queue = Some(Queue::default());
    reply.ok();
    Ok(())
}

fn discard(local: Local<'_, '_>) -> Outcome {
    local.client.queue.take().ok_or("ERR DISCARD without MULTI")?;
    unwatch(local)
}

fn watch(call: &mut Call<'_, '_>) -> Served {
    call.watch().map(|()| call.reply.ok())
}

fn unwatch(Local { client, reply, .. }: Local<'_, '_>) -> Outcome {
    client.watch = Watch::default();
    reply.ok();
    Ok(())
}
