use super::*;
use crate::redis::keyspace::values::SortedSet;

fn leaves(node: &Node) -> usize {
    match node {
        Node::Leaf(_) => 1,
        Node::Branch(children) => children.iter().map(|it| leaves(&it.node)).sum(),
    }
}

/// Names that begin alike, end in every way and are sometimes too long to share a leaf.
fn any_name(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut name = vec![b'a'; [0, 1, 2, 1500, 5000][random.usize(..100).saturating_sub(95)]];
    name.extend((0..random.u8(..9)).filter_map(|_| random.choice([0, 1, b'a', 0xfe, 0xff])));
    name
}

#[test]
fn it_behaves_as_a_sorted_vector_however_many_share_a_score() {
    let mut random = fastrand::Rng::with_seed(1);
    for scores in [&[1.0][..], &[-5e-324, -0.0, 0.0, 5e-324, f64::INFINITY]] {
        let (mut ladder, mut plain) = (Ladder::default(), Vec::<(f64, Vec<u8>)>::new());
        for share_inserted in [1.0, 0.5, 0.1, 0.7, 0.0] {
            let (shared, before) = (ladder.clone(), plain.clone());
            for _ in 0..8000 {
                let new = (*random.choice(scores).unwrap(), any_name(&mut random));
                let rank = plain.partition_point(|it| *it < new);
                assert_eq!(ladder.count_before(new.0, |it| it < &new.1[..]), rank);
                if random.f64() < share_inserted && plain.get(rank) != Some(&new) {
                    ladder.insert((&new.1, new.0));
                    plain.insert(rank, new);
                } else if let Some(rank) = random.choice(0..plain.len()) {
                    let (score, name) = plain.remove(rank);
                    if random.bool() {
                        ladder.remove((&name, score))
                    } else {
                        ladder.remove_ranks(rank..rank + 1, |it| assert_eq!(it, (&name[..], score)))
                    }
                }
            }
            for (ladder, plain) in [(&ladder, &plain), (&shared, &before)] {
                let exact = |(name, score): Scored<'_>| (name.to_vec(), score.to_bits());
                let members = || plain.iter().map(|(score, name)| exact((name, *score)));
                assert!(ladder.walk(0..ladder.len(), false).map(exact).eq(members()));
                assert!(ladder.walk(0..ladder.len(), true).map(exact).eq(members().rev()));
                let sizes = plain.iter().map(|(score, name)| item_bytes((name, *score)));
                assert_eq!(ladder.packed_bytes(), sizes.sum::<usize>());
            }
        }
    }
}

#[test]
fn leaves_stay_full_in_any_sweep_and_are_joined_when_sparse() {
    let names: Vec<_> = (0..6400u32).map(u32::to_be_bytes).collect();
    for step in [0.0, 1.0] {
        let mut members: Vec<_> =
            (0..).zip(&names).map(|(n, it)| (&it[..], step * f64::from(n))).collect();
        SortedSet::sort(&mut members);
        let (head, rest) = members.split_at(32);
        let (middle, tail) = rest.split_at(rest.len() - 32);
        let sweeps: [Vec<_>; 4] = [
            members.iter().collect(),
            members.iter().rev().collect(),
            head.iter().chain(rest.iter().rev()).collect(),
            tail.iter().chain(head).chain(middle).collect(),
        ];
        for sweep in sweeps {
            let (mut ladder, mut random) = (Ladder::default(), fastrand::Rng::with_seed(1));
            sweep.into_iter().for_each(|&member| ladder.insert(member));
            assert!(ladder.walk(0..ladder.len(), false).eq(members.iter().copied()));
            assert!(leaves(&ladder.root.node) <= 240, "{}", leaves(&ladder.root.node));
            while ladder.len() > 200 {
                let rank = random.usize(..ladder.len());
                ladder.remove_ranks(rank..rank + 1, |_| {});
            }
            assert!(leaves(&ladder.root.node) < 40, "{}", leaves(&ladder.root.node));
        }
    }
}

#[test]
fn a_long_name_stays_where_it_is_while_others_come_and_go() {
    let mut ladder = Ladder::default();
    ladder.insert((&[7; 1 << 20], 0.0));
    let place = |it: &Ladder| {
        it.walk(0..it.len(), false).max_by_key(|it| it.0.len()).map(|it| it.0.as_ptr())
    };
    let first = place(&ladder);
    for name in (0..=255u8).map(|it| [it % 16, it]) {
        ladder.insert((&name, 0.0));
        if name[1] % 5 > 0 {
            ladder.remove((&name, 0.0));
        }
        assert_eq!(place(&ladder), first);
    }
}
