//! `CommandSet` against a plain set of ids.

use std::collections::BTreeSet;

use larsm::Lattice;
use larsm::internals::base::codec::Reader;
use larsm::internals::lattice::{
    CommandId, CommandSet, Incarnation, Operand, Origin, ReplicaIndex, SetView,
};
use larsm::internals::replica::frames;
use larsm::internals::replica::message::{self, ArchivedMessage, Envelope, Message, WireWord};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::{allocations, seeded};

const REPLICAS: u8 = 2;
const INCARNATIONS: u64 = 3;
const COUNTERS: u64 = 320;
const WINDOW: u64 = 65_536;

fn origin(replica: u8, incarnation: u64) -> Origin {
    Origin::new(ReplicaIndex(replica), Incarnation::from_bits(incarnation))
}

fn id(origin: Origin, counter: u64) -> CommandId {
    CommandId { origin, counter }
}

fn origins() -> impl Iterator<Item = Origin> {
    (0..REPLICAS).flat_map(|replica| (0..INCARNATIONS).map(move |it| origin(replica, it)))
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Plain {
    /// None of these has a retired origin.
    ids: BTreeSet<CommandId>,
    retired: BTreeSet<Origin>,
}

impl Plain {
    fn has(&self, id: CommandId) -> bool {
        self.ids.contains(&id) || self.retired.contains(&id.origin)
    }

    fn joined(mut self, other: &Self) -> Self {
        self.retired.extend(&other.retired);
        self.ids.extend(&other.ids);
        self.ids.retain(|id| !self.retired.contains(&id.origin));
        self
    }
}

#[derive(Clone, Debug)]
enum Change {
    Insert(Origin, std::ops::Range<u64>),
    RetireBefore(Origin),
}

/// Runs from zero raise the watermark, and the others leave gaps in the window.
fn changes() -> impl Strategy<Value = Vec<Change>> {
    let from = |first| (0..REPLICAS, first..INCARNATIONS).prop_map(|(a, b)| origin(a, b));
    let start = prop_oneof![Just(0), Just(64), 0..COUNTERS];
    let length = prop_oneof![1..3u64, Just(64), 1..200u64];
    let insert = (from(0), start, length).prop_map(|(origin, start, length)| {
        Change::Insert(origin, start..COUNTERS.min(start + length))
    });
    vec(prop_oneof![8 => insert, 1 => from(1).prop_map(Change::RetireBefore)], 0..10)
}

fn build<'a>(changes: impl IntoIterator<Item = &'a Change>) -> (CommandSet, Plain) {
    let (mut set, mut plain) = (CommandSet::default(), Plain::default());
    for change in changes {
        let mut added = Plain::default();
        match change.clone() {
            Change::Insert(origin, counters) => {
                added.ids.extend(counters.map(|counter| id(origin, counter)));
                added.ids.iter().for_each(|&id| assert!(set.insert(id)));
            }
            Change::RetireBefore(new) => {
                set.retire_before(new);
                added
                    .retired
                    .extend(origins().filter(|it| it.replica() == new.replica() && *it < new));
            }
        }
        plain = plain.joined(&added);
    }
    (set, plain)
}

/// Gives `read` a set as it lies in a frame, `offset` bytes into a buffer.
fn in_frame<R>(
    set: &CommandSet,
    offset: usize,
    read: impl FnOnce(SetView<'_, WireWord>) -> R,
) -> R {
    let mut frame = Vec::new();
    let message = Message::Fetch { want: set.view().words(), have: &[] };
    frames::write(&Envelope { cluster: 1, message }, &mut frame);
    let buffer = [&vec![0; offset][..], &frame].concat();
    let body = frames::next_frame(&mut &buffer[offset..]).unwrap().unwrap();
    let ArchivedMessage::Fetch { want, .. } = &message::access(body).unwrap().message else {
        unreachable!("it was a fetch")
    };
    read(SetView::parse(want).unwrap())
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn holds_what_a_plain_set_holds(changes in changes()) {
        let (set, plain) = build(&changes);
        for id in origins().flat_map(|origin| (0..COUNTERS + 70).map(move |it| id(origin, it))) {
            prop_assert_eq!(set.has(id), plain.has(id), "{:?}", id);
        }
    }

    #[test]
    fn equal_sets_have_equal_words(changes in changes()) {
        let (set, mut stored) = (build(&changes).0, Vec::new());
        prop_assert_eq!(&set, &build(changes.iter().rev()).0);
        set.put(&mut stored);
        prop_assert_eq!(CommandSet::read(&mut Reader(&stored)), Ok(set));
    }

    /// The sets share some changes, or one would seldom contain the other.
    #[test]
    fn operations_on_frame_bytes_agree_with_a_plain_set(
        shared in changes(), ours in changes(), theirs in changes(), kept in 0..3usize, offset in 0..8usize,
    ) {
        let theirs = [&shared[..], &theirs[..kept.min(theirs.len())]].concat();
        let ((a, plain_a), (b, plain_b)) = (build(shared.iter().chain(&ours)), build(&theirs));
        let plain_union = plain_a.clone().joined(&plain_b);
        let lacking: Vec<_> = plain_b.ids.iter().copied().filter(|&id| !plain_a.has(id)).collect();
        in_frame(&b, offset, |view| {
            assert_eq!(a.view().contains(view), plain_union == plain_a);
            assert_eq!(view.is_above(&a), plain_union == plain_b);
            assert_eq!(view.is(&a), plain_a == plain_b);
            assert_eq!(Vec::from_iter(view.difference(a.view())), lacking);
            let mut union = a.clone();
            union.union(view);
            assert_eq!(union, build(shared.iter().chain(&ours).chain(&theirs)).0);
        });
    }

    /// Whatever passes for a set must be the one form of the ids that it holds.
    #[test]
    fn only_the_one_form_of_a_set_is_parsed(
        entries in vec((0..3u64, 0..3u64, any::<bool>(), vec(prop_oneof![0..3u64, Just(u64::MAX)], 0..3)), 0..3),
    ) {
        let mut words = Vec::new();
        for (origin, watermark, retires, window) in &entries {
            words.extend([*origin, *watermark, window.len() as u64 | u64::from(*retires) << 63]);
            words.extend(window);
        }
        if let Ok(view) = SetView::parse(&words) {
            let (empty, mut rebuilt) = (CommandSet::default(), CommandSet::default());
            view.difference(empty.view()).for_each(|id| assert!(rebuilt.insert(id)));
            entries.iter().filter(|it| it.2).for_each(|it| rebuilt.retire_before(Origin(it.0)));
            prop_assert_eq!(rebuilt.view().words(), words);
        }
    }
}

#[test]
fn the_window_moves_with_the_watermark() {
    let (from, mut set) = (origin(0, 1), CommandSet::default());
    assert!(!set.insert(id(from, WINDOW)) && set.is_empty());
    assert!(set.insert(id(from, WINDOW - 1)));
    (0..64).for_each(|counter| assert!(set.insert(id(from, counter))));
    assert!(set.insert(id(from, WINDOW + 63)) && !set.insert(id(from, WINDOW + 64)));
    assert!(SetView::parse(set.view().words()).is_ok());
}

#[test]
fn neither_commands_nor_restarts_make_a_set_grow() {
    let mut set = CommandSet::default();
    for incarnation in 1..=1000 {
        let from = origin(0, incarnation);
        (0..100).for_each(|counter| assert!(set.insert(id(from, counter))));
        set.retire_before(from);
        assert_eq!(set.view().words().len(), 4);
    }
}

#[test]
fn containment_and_steady_union_allocate_nothing() {
    let (mut sent, mut accepted) = (CommandSet::default(), CommandSet::default());
    let mut counts = Vec::new();
    for round in 0..300 {
        for (origin, counter) in origins().flat_map(|it| (0..7).map(move |counter| (it, counter))) {
            assert!(sent.insert(id(origin, 7 * round + counter)));
        }
        counts.push(in_frame(&sent, 1, |view| {
            allocations::during(|| {
                assert!(view.contains(accepted.view()) && !accepted.view().contains(view));
                accepted.union(view);
                assert!(accepted.contains(&sent));
            })
        }));
    }
    assert!(counts[0] > 0, "the first union must allocate, or nothing is being counted");
    assert_eq!(counts[1..].iter().sum::<u64>(), 0);
}
