//! Members as a reply, or as a new key.

use crate::redis::commands::costs::STEPS_TO_INSERT;
use crate::redis::keyspace::values::{Scored, SortedSet};
use crate::redis::keyspace::{Call, Edit, Served, Structure};
use crate::redis::resp::{Protocol, Replies};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Names,
    /// Each score follows its name.
    Flat,
    /// An array for each name and score.
    Nested,
}

impl Shape {
    /// What WITHSCORES gives, or its absence.
    pub fn of(has_scores: bool, protocol: Protocol) -> Self {
        match (has_scores, protocol) {
            (false, _) => Self::Names,
            (true, Protocol::Resp2) => Self::Flat,
            (true, Protocol::Resp3) => Self::Nested,
        }
    }

    pub fn begin(self, reply: &mut Replies<'_>, count: usize) {
        reply.array(if self == Self::Flat { 2 * count } else { count });
    }

    #[inline]
    pub fn put(self, reply: &mut Replies<'_>, (name, score): Scored<'_>) {
        if self == Self::Nested {
            reply.array(2);
        }
        reply.bulk(name);
        if self != Self::Names {
            reply.double(score);
        }
    }
}

pub fn list<'a>(
    call: &mut Call<'_, '_>,
    count: usize,
    mut members: impl Iterator<Item = Scored<'a>>,
    has_scores: bool,
) -> Served {
    let shape = Shape::of(has_scores, call.reply.protocol);
    shape.begin(&mut call.reply, count);
    members
        .try_for_each(|it| call.require_room(it.0.len()).map(|()| shape.put(&mut call.reply, it)))
}

/// Replaces the first key, and replies with its size.
pub fn keep(Edit { args, reply, keys }: &mut Edit<'_, '_, '_>, set: SortedSet) {
    keys.charge(STEPS_TO_INSERT * set.len() + set.bytes() / 16);
    reply.integer(set.len());
    keys.store(args.at(0), set);
}
