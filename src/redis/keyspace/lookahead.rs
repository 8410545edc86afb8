//! Looking up what the next writes will touch, so that their cache misses overlap. It changes nothing.

use super::data::Data;
use super::database::Db;
use super::effect::Effect;
use super::orders::{Outline, outlines};
use super::record::{Record, Value};
use super::values::{self, Collection, Tree};
use crate::base::group::{GROUP, next_group};

/// So many keys or members stay in the processor's cache, while they are searched without a break.
const CACHED: usize = 8192;
/// More of a pipeline's keys could leave the cache again before their turn.
const WRITES_PER_JOB: usize = 128;

pub fn before_effects(data: &Data, effects: &[&[u8]]) {
    let table = data.table(Db::FIRST);
    if effects.len() > 1 && (effects.len() < GROUP || table.records() >= CACHED) {
        let keys = effects.iter().filter_map(|effect| match Effect::read(effect) {
            Ok(Effect::Write { db: Db::FIRST, key, .. }) => Some(key),
            _ => None,
        });
        table.prefetch(data.hasher, keys);
    }
}

/// Each job's first write, and the others too if that has met something large.
pub fn before_jobs(data: &Data, jobs: &[&[u8]]) {
    let largest = before_writes(data, jobs.iter().filter_map(|job| outlines(job).next()));
    if largest.max(data.table(Db::FIRST).records()) >= CACHED {
        before_writes(data, jobs.iter().flat_map(|it| outlines(it).take(WRITES_PER_JOB).skip(1)));
    }
}

/// Returns the most members that one of their keys has.
fn before_writes<'a>(data: &Data, mut writes: impl Iterator<Item = Outline<'a>>) -> usize {
    let (mut room, mut largest) = ([Outline::default(); GROUP], 0);
    while let group @ [_, ..] = next_group(&mut room, &mut writes) {
        let keys = group.iter().map(|it| it.first);
        let records = data.table(Db::FIRST).prefetch(data.hasher, keys);
        let mut members = [None; GROUP];
        for ((member, record), write) in members.iter_mut().zip(records).zip(group) {
            *member = record.and_then(|it| likely_member(it, write));
            largest = member.map_or(largest, |(tree, _)| largest.max(tree.len()));
        }
        if largest > 0 && group.len() > 1 {
            values::prefetch(members);
        }
    }
    largest
}

fn likely_member<'r, 'w>(record: &'r Record, write: &Outline<'w>) -> Option<(&'r Tree, &'w [u8])> {
    match record.value() {
        Value::Members(_, members) => Some((members.tree()?, write.second)),
        Value::Collection(it) if let Collection::SortedSet(set) = &**it => {
            Some((set.index()?, write.last))
        }
        _ => None,
    }
}
