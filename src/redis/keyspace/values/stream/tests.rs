use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;

const ALL: std::ops::RangeInclusive<EntryId> = EntryId::ZERO..=EntryId::MAX;

fn id(number: u64) -> EntryId {
    EntryId { ms: number / 3, sequence: number % 3 }
}

fn parts(stream: &Stream, enough: usize) -> Vec<Vec<u8>> {
    let (mut parts, mut next) = (Vec::new(), Some(Bookmark::default()));
    while let Some(from) = next {
        let mut part = Vec::new();
        next = stream.export(from, &mut part, enough);
        parts.push(part);
    }
    parts
}

fn restored(stream: &Stream, enough: usize) -> Stream {
    let mut copy = Stream::default();
    for part in parts(stream, enough) {
        assert!(part.len() < enough + 400);
        copy.import(&part).unwrap();
    }
    assert_eq!((copy.bytes(), copy.counters()), (stream.bytes(), stream.counters()));
    copy
}

fn add(stream: &mut Stream, number: u64, value: &[u8]) {
    stream.entries.add(id(number), [(&b"f"[..], value)].into_iter());
}

#[derive(Default)]
struct PlainBlock {
    live: Vec<EntryId>,
    last: EntryId,
    added: usize,
    bytes: usize,
}

fn trim_plainly(blocks: &mut Vec<PlainBlock>, Trim { keep, approximate_limit }: Trim) -> usize {
    let (count, mut removed) = (blocks.iter().map(|it| it.live.len()).sum::<usize>(), 0);
    while let Some(block) = blocks.first_mut() {
        let step = approximate_limit.map_or(1, |_| block.live.len());
        let may_go = match keep {
            Keep::Newest(kept) => count - removed - step >= kept,
            Keep::From(id) => approximate_limit.map_or(block.live[0], |_| block.last) < id,
        };
        if !may_go || approximate_limit.is_some_and(|it| removed + step > it) {
            break;
        }
        removed += block.live.drain(..step).len();
        blocks.retain(|it| !it.live.is_empty());
    }
    removed
}

#[test]
fn entries_are_trimmed_by_the_blocks_that_they_were_added_in() {
    let (mut random, mut stream) = (Rng::with_seed(1), Stream::default());
    let mut blocks = Vec::<PlainBlock>::new();
    for number in 1..30_000 {
        let value = vec![7; if number / 2000 % 2 == 0 { 3 } else { random.usize(..120) }];
        add(&mut stream, number, &value);
        let bytes = 3 + value.len();
        if blocks.last().is_none_or(|it| it.added == 100 || it.bytes + bytes >= 4096) {
            blocks.push(PlainBlock::default());
        }
        let block = blocks.last_mut().unwrap();
        block.live.push(id(number));
        (block.last, block.added, block.bytes) = (id(number), block.added + 1, block.bytes + bytes);

        let recent = number.saturating_sub(random.u64(..400));
        if random.u8(..50) == 0 {
            let run = (recent..recent + [1, 1, 5, 90][random.usize(..4)]).map(id);
            for id in run.filter(|&it| stream.entries.get(it).is_some()).collect::<Vec<_>>() {
                stream.entries.delete(id);
                blocks.iter_mut().for_each(|block| block.live.retain(|&it| it != id));
            }
            blocks.retain(|it| !it.live.is_empty());
        } else if number > 12_000 && random.u8(..100) == 0 {
            let keep = [Keep::Newest(random.usize(..500)), Keep::From(id(recent))];
            let limits = [None, Some(usize::MAX), Some(random.usize(..300))];
            let (keep, approximate_limit) = (keep[random.usize(..2)], limits[random.usize(..3)]);
            let trim = Trim { keep, approximate_limit };
            let excess = stream.entries.excess(trim);
            assert_eq!(excess, trim_plainly(&mut blocks, trim));
            stream.entries.remove_oldest(excess);
        }
        assert_eq!(stream.entries.block_count(), blocks.len());
        if number % 1500 == 0 {
            stream = restored(&stream, random.usize(..3000));
            let ids = stream.entries.walk(stream.entries.ranks(ALL), false).map(|it| it.id);
            assert!(ids.eq(blocks.iter().flat_map(|it| it.live.iter().copied())));
        }
    }
}

#[derive(Clone, Default)]
struct PlainGroup {
    seen: BTreeMap<Vec<u8>, u64>,
    pending: BTreeMap<EntryId, (Vec<u8>, u64)>,
}

fn assert_same(groups: &Groups, plain: &BTreeMap<Vec<u8>, PlainGroup>) {
    assert!(groups.all().map(|it| it.0).eq(plain.keys().map(Vec::as_slice)));
    let shown = |it: Pending| (it.id, (groups.name_of(it.owner).to_vec(), it.delivered_ms));
    for ((_, Group { id, .. }), plain) in groups.all().zip(plain.values()) {
        assert!(groups.pending_among(id, ALL).map(shown).eq(plain.pending.clone()));
        assert!(
            groups.consumers(id).map(|it| (it.name.to_vec(), it.seen_ms)).eq(plain.seen.clone())
        );
        assert_eq!(groups.pending_count(id), plain.pending.len());
        assert_eq!(groups.consumer_count(id), plain.seen.len());
        let bounds = plain.pending.keys().next().zip(plain.pending.keys().next_back());
        assert_eq!(groups.pending_bounds(id), bounds.map(|(first, last)| [*first, *last]));
        for consumer in groups.consumers(id) {
            let own = plain.pending.iter().filter(|it| it.1.0 == consumer.name);
            let own: Vec<_> = own.map(|(id, it)| (*id, it.clone())).collect();
            assert_eq!(groups.owned_count(consumer.id), own.len());
            assert!(groups.owned_among(consumer.id, ALL).map(shown).eq(own));
        }
    }
}

#[test]
fn groups_behave_as_nested_maps_and_leave_nothing_behind() {
    let mut random = Rng::with_seed(2);
    for (group_names, consumer_names) in [(2, 200), (200, 4)] {
        let (mut stream, mut plain) = (Stream::default(), BTreeMap::new());
        for _ in 0..4 {
            let (copy, before) = (stream.clone(), plain.clone());
            for now_ms in 0..4000 {
                // Each name is the start of the longer ones.
                let [name, consumer] =
                    [group_names, consumer_names].map(|it| vec![0; random.usize(..it)]);
                let (groups, entry) = (&mut stream.groups, id(random.u64(..5000)));
                let Some(Group { id: group, .. }) = groups.get(&name) else {
                    groups.create(&name, entry, None);
                    assert!(plain.insert(name, PlainGroup::default()).is_none());
                    continue;
                };
                let PlainGroup { seen, pending } = plain.get_mut(&name).unwrap();
                match random.u16(..5000) {
                    0 => {
                        groups.destroy(&name);
                        plain.remove(&name);
                    }
                    1..50 => {
                        let owned = pending.extract_if(.., |_, it| it.0 == consumer).count();
                        assert_eq!(groups.remove_consumer(group, &consumer), owned);
                        seen.remove(&consumer);
                    }
                    50..1000 => {
                        let found = groups.pending(group, entry).map(|it| groups.acknowledge(it));
                        assert_eq!(found.is_some(), pending.remove(&entry).is_some());
                    }
                    _ => {
                        let owner = groups.see_consumer(group, &consumer, now_ms);
                        let delivered_ms = now_ms;
                        groups.assign(Pending { id: entry, owner, delivered_ms, deliveries: 1 });
                        seen.insert(consumer.clone(), now_ms);
                        pending.insert(entry, (consumer, now_ms));
                    }
                }
            }
            stream = restored(&stream, random.usize(..3000));
            assert_same(&stream.groups, &plain);
            assert_same(&copy.groups, &before);
        }
        plain.keys().for_each(|name| stream.groups.destroy(name));
        assert_eq!(stream.bytes(), Stream::default().bytes());
    }
}

#[test]
fn a_stream_without_entries_keeps_its_counters_in_a_snapshot() {
    let mut stream = Stream::default();
    add(&mut stream, 8, b"v");
    stream.entries.delete(id(8));
    let entries = restored(&stream, 0).entries;
    assert_eq!((entries.last_id, entries.max_deleted_id, entries.added), (id(8), id(8), 1));
    assert_eq!((entries.count(), entries.block_count()), (0, 0));
}

#[test]
fn a_damaged_snapshot_is_refused_or_leaves_a_stream_that_can_be_used() {
    let (mut random, mut whole) = (Rng::with_seed(3), Stream::default());
    whole.groups.create(b"g", id(0), Some(0));
    for number in 1..6 {
        add(&mut whole, number, b"value");
        let group = whole.groups.get(b"g").unwrap().id;
        let owner = whole.groups.see_consumer(group, &[number as u8 % 2], 9);
        whole.groups.assign(Pending { id: id(number), owner, delivered_ms: 9, deliveries: 1 });
    }
    let (snapshot, mut refused) = (parts(&whole, usize::MAX).concat(), 0);
    for _ in 0..5000 {
        let (mut part, mut stream) = (snapshot.clone(), Stream::default());
        for _ in 0..random.u8(1..5) {
            part[random.usize(..snapshot.len())] = [0, 1, 255, random.u8(..)][random.usize(..4)];
        }
        refused += usize::from(stream.import(&part).is_err());
        add(&mut stream, 9, b"more");
        let Stream { entries, groups } = &mut stream;
        entries.walk(entries.ranks(ALL), true).flat_map(|it| it.fields).for_each(drop);
        entries.delete(id(3));
        for keep in [Keep::From(id(2)), Keep::Newest(1)] {
            entries.remove_oldest(entries.excess(Trim { keep, approximate_limit: Some(9) }));
        }
        for (name, group) in groups.clone().all() {
            entries.lag(group.last_delivered, entries.read_with(id(4), group.entries_read));
            groups.pending_bounds(group.id);
            for consumer in groups.clone().consumers(group.id) {
                let owned: Vec<_> = groups.owned_among(consumer.id, ALL).collect();
                owned.into_iter().take(1).for_each(|it| groups.acknowledge(it));
                groups.remove_consumer(group.id, consumer.name);
            }
            groups.destroy(name);
        }
        parts(&stream, 50);
    }
    assert!((500..4500).contains(&refused), "{refused}");
}
