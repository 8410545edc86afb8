//! A stream's consumer groups, their consumers, and the entries that these have yet to acknowledge.
//!
//! All groups share five maps, so a copy costs the same however many there are. Groups and
//! consumers go by serial numbers there, so that a long name is not kept with every entry.

use std::ops::{Range, RangeInclusive};

use super::id::EntryId;
use super::map::{Map, packed, unpacked};
use crate::redis::keyspace::values::pack::Pair;

#[derive(Clone, Default)]
pub struct Groups {
    pub(super) last_serial: u64,
    /// By name.
    pub(super) groups: Map,
    /// By group and name.
    pub(super) consumers: Map,
    /// By group and consumer.
    pub(super) consumer_names: Map,
    /// By group and entry.
    pub(super) pending: Map,
    /// The same entries by group, consumer and entry, with no values.
    pub(super) owned: Map,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConsumerId {
    group: GroupId,
    serial: u64,
}

#[derive(Clone, Copy)]
pub struct Group {
    pub id: GroupId,
    pub last_delivered: EntryId,
    pub entries_read: Option<i64>,
}

#[derive(Clone, Copy)]
pub struct Consumer<'a> {
    pub id: ConsumerId,
    pub name: &'a [u8],
    pub seen_ms: u64,
}

#[derive(Clone, Copy)]
pub struct Pending {
    pub id: EntryId,
    pub owner: ConsumerId,
    pub delivered_ms: u64,
    pub deliveries: i64,
}

const UNKNOWN: i64 = -1;

impl GroupId {
    fn key(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    fn key_of_name(self, name: &[u8]) -> Vec<u8> {
        [&self.key(), name].concat()
    }

    fn key_of(self, id: EntryId) -> [[u8; 8]; 3] {
        packed([self.0, id.ms, id.sequence])
    }
}

impl ConsumerId {
    fn key(self) -> [[u8; 8]; 2] {
        packed([self.group.0, self.serial])
    }

    fn key_of(self, id: EntryId) -> [[u8; 8]; 4] {
        packed([self.group.0, self.serial, id.ms, id.sequence])
    }
}

impl Group {
    fn read(value: &[u8]) -> Self {
        let [serial, ms, sequence, read] = unpacked(value);
        let entries_read = Some(read as i64).filter(|&it| it != UNKNOWN);
        Self { id: GroupId(serial), last_delivered: EntryId { ms, sequence }, entries_read }
    }
}

impl<'a> Consumer<'a> {
    fn read(group: GroupId, (name, value): Pair<'a>) -> Self {
        let [serial, seen_ms] = unpacked(value);
        Self { id: ConsumerId { group, serial }, name, seen_ms }
    }
}

impl Pending {
    fn read(group: GroupId, id: EntryId, value: &[u8]) -> Self {
        let [serial, delivered_ms, deliveries] = unpacked(value);
        let owner = ConsumerId { group, serial };
        Self { id, owner, delivered_ms, deliveries: deliveries as i64 }
    }

    /// Zero if the clock has gone back.
    pub fn idle_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.delivered_ms)
    }
}

impl Groups {
    pub fn count(&self) -> usize {
        self.groups.len()
    }

    pub fn get(&self, name: &[u8]) -> Option<Group> {
        self.groups.get(name).map(Group::read)
    }

    pub fn all(&self) -> impl Iterator<Item = (&[u8], Group)> {
        self.groups.walk(0..self.count(), false).map(|(name, value)| (name, Group::read(value)))
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial = self.last_serial.wrapping_add(1);
        self.last_serial
    }

    /// For a name that is new.
    pub fn create(&mut self, name: &[u8], last_delivered: EntryId, entries_read: Option<i64>) {
        let id = GroupId(self.next_serial());
        self.update(name, Group { id, last_delivered, entries_read });
    }

    pub fn update(&mut self, name: &[u8], Group { id, last_delivered, entries_read }: Group) {
        let read = entries_read.unwrap_or(UNKNOWN) as u64;
        let value = packed([id.0, last_delivered.ms, last_delivered.sequence, read]);
        self.groups.put(name, value.as_flattened());
    }

    pub fn destroy(&mut self, name: &[u8]) {
        let Some(group) = self.get(name) else { return };
        let Self { groups, consumers, consumer_names, pending, owned, .. } = self;
        groups.remove(name);
        for map in [consumers, consumer_names, pending, owned] {
            map.remove_ranks(map.starting_with(&group.id.key()));
        }
    }

    pub fn consumer_count(&self, group: GroupId) -> usize {
        self.consumers.starting_with(&group.key()).len()
    }

    /// In the order of their names.
    pub fn consumers(&self, group: GroupId) -> impl Iterator<Item = Consumer<'_>> {
        let all = self.consumers.walk(self.consumers.starting_with(&group.key()), false);
        all.filter_map(move |(key, value)| {
            Some(Consumer::read(group, (key.strip_prefix(&group.key())?, value)))
        })
    }

    pub fn consumer(&self, group: GroupId, name: &[u8]) -> Option<ConsumerId> {
        let value = self.consumers.get(&group.key_of_name(name))?;
        Some(Consumer::read(group, (name, value)).id)
    }

    pub fn name_of(&self, consumer: ConsumerId) -> &[u8] {
        self.consumer_names.get(consumer.key().as_flattened()).unwrap_or_default()
    }

    /// Notes that a consumer is active, and creates it if it is new.
    pub fn see_consumer(&mut self, group: GroupId, name: &[u8], now_ms: u64) -> ConsumerId {
        let id = self.consumer(group, name).unwrap_or_else(|| {
            let id = ConsumerId { group, serial: self.next_serial() };
            self.consumer_names.put(id.key().as_flattened(), name);
            id
        });
        self.consumers.put(&group.key_of_name(name), packed([id.serial, now_ms]).as_flattened());
        id
    }

    /// Its pending entries go with it. Returns their number.
    pub fn remove_consumer(&mut self, group: GroupId, name: &[u8]) -> usize {
        let Some(consumer) = self.consumer(group, name) else { return 0 };
        let ranks = self.owned_ranks(consumer);
        for (key, _) in self.owned.walk(ranks.clone(), false) {
            self.pending.remove(group.key_of(EntryId::from_bytes(key)).as_flattened());
        }
        self.owned.remove_ranks(ranks.clone());
        self.consumer_names.remove(consumer.key().as_flattened());
        self.consumers.remove(&group.key_of_name(name));
        ranks.len()
    }

    fn owned_ranks(&self, consumer: ConsumerId) -> Range<usize> {
        self.owned.starting_with(consumer.key().as_flattened())
    }

    pub fn owned_count(&self, consumer: ConsumerId) -> usize {
        self.owned_ranks(consumer).len()
    }

    pub fn pending_count(&self, group: GroupId) -> usize {
        self.pending.starting_with(&group.key()).len()
    }

    /// The least and the greatest id that is pending.
    pub fn pending_bounds(&self, group: GroupId) -> Option<[EntryId; 2]> {
        let ranks = self.pending.starting_with(&group.key());
        let id = |rank| self.pending.at(rank).map(|(key, _)| EntryId::from_bytes(key));
        Some([id(ranks.clone().next()?)?, id(ranks.end - 1)?])
    }

    pub fn pending(&self, group: GroupId, id: EntryId) -> Option<Pending> {
        let value = self.pending.get(group.key_of(id).as_flattened())?;
        Some(Pending::read(group, id, value))
    }

    pub fn pending_among(
        &self,
        group: GroupId,
        ids: RangeInclusive<EntryId>,
    ) -> impl Iterator<Item = Pending> {
        let [first, last] = [*ids.start(), *ids.end()].map(|it| group.key_of(it));
        let ranks = self.pending.between(first.as_flattened(), last.as_flattened());
        let read = move |(key, value)| Pending::read(group, EntryId::from_bytes(key), value);
        self.pending.walk(ranks, false).map(read)
    }

    pub fn owned_among(
        &self,
        consumer: ConsumerId,
        ids: RangeInclusive<EntryId>,
    ) -> impl Iterator<Item = Pending> {
        let [first, last] = [*ids.start(), *ids.end()].map(|it| consumer.key_of(it));
        let ranks = self.owned.between(first.as_flattened(), last.as_flattened());
        let read = move |(key, _)| self.pending(consumer.group, EntryId::from_bytes(key));
        self.owned.walk(ranks, false).filter_map(read)
    }

    /// Takes the entry from any other consumer of the group.
    pub fn assign(&mut self, Pending { id, owner, delivered_ms, deliveries }: Pending) {
        let former = self.pending(owner.group, id).map(|it| it.owner);
        if former != Some(owner) {
            former.inspect(|it| self.owned.remove(it.key_of(id).as_flattened()));
            self.owned.put(owner.key_of(id).as_flattened(), b"");
        }
        let value = packed([owner.serial, delivered_ms, deliveries as u64]);
        self.pending.put(owner.group.key_of(id).as_flattened(), value.as_flattened());
    }

    pub fn acknowledge(&mut self, Pending { id, owner, .. }: Pending) {
        self.pending.remove(owner.group.key_of(id).as_flattened());
        self.owned.remove(owner.key_of(id).as_flattened());
    }
}
