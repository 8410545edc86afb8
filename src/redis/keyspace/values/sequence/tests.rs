use super::*;

fn leaves(node: &Node) -> usize {
    match node {
        Node::Leaf(_) => 1,
        Node::Branch(children) => children.iter().map(|it| leaves(&it.node)).sum(),
    }
}

#[test]
fn it_behaves_as_a_vector_and_leaves_its_copies_alone() {
    let mut random = fastrand::Rng::with_seed(1);
    for (steps, longest) in [(40, 3), (3000, 9000), (30_000, 12)] {
        let (mut sequence, mut plain) = (Sequence::default(), Vec::<Vec<u8>>::new());
        for share_inserted in [1.0, 0.6, 0.9, 0.1] {
            let (copy, before) = (sequence.clone(), plain.clone());
            for _ in 0..steps {
                let anywhere = random.usize(..=plain.len());
                let index = [0, plain.len(), anywhere, anywhere][random.usize(..4)];
                assert_eq!(sequence.get(index), plain.get(index).map(Vec::as_slice));
                if random.f64() < share_inserted {
                    let item = vec![random.u8(..); random.usize(..longest)];
                    let (head, tail) = item.split_at(item.len() / 2);
                    sequence.insert(index, &[head, tail]);
                    plain.insert(index, item);
                } else {
                    let count = if random.u16(..2000) == 0 { random.usize(..steps) } else { 1 };
                    sequence.remove(index..index + count);
                    plain.drain(index..plain.len().min(index + count));
                }
            }
            assert!(copy.iter().eq(&before) && sequence.iter().eq(&plain));
            for _ in 0..20 {
                let (a, b) = (random.usize(..=plain.len()), random.usize(..=plain.len()));
                let range = a.min(b)..a.max(b);
                assert!(sequence.walk(range.clone(), false).eq(&plain[range.clone()]));
                assert!(sequence.walk(range.clone(), true).eq(plain[range].iter().rev()));
            }

            let (mut restored, mut next) = (Sequence::default(), Some(Bookmark::default()));
            while let Some(from) = next {
                let mut part = Vec::new();
                next = sequence.export(from, &mut part, 500);
                restored.import(&part).unwrap();
            }
            assert!(restored.iter().eq(&plain) && restored.bytes() == sequence.bytes());
        }
    }
}

#[test]
fn a_search_looks_at_few_items() {
    let mut sequence = Sequence::default();
    (0..300_000u32).for_each(|it| sequence.push(&[&(2 * it).to_be_bytes()]));
    for sought in (0..600_010u32).step_by(9973) {
        let looks = std::cell::Cell::new(0);
        let is_before = |it: &[u8]| (looks.update(|it| it + 1), it < &sought.to_be_bytes()[..]).1;
        let found = sequence.partition_point(is_before);
        assert!(found == sought.div_ceil(2).min(300_000) as usize && looks.get() < 100);
    }
}

#[test]
fn leaves_stay_full_at_either_end_and_are_joined_when_sparse() {
    let mut sequence = Sequence::default();
    (0..64_000).for_each(|it| sequence.insert(if it % 2 == 0 { 0 } else { it }, &[b"item"]));
    assert!(leaves(&sequence.root) <= 1001);
    let mut random = fastrand::Rng::with_seed(1);
    while sequence.len() > 2000 {
        let index = random.usize(..sequence.len());
        sequence.remove(index..index + 1);
    }
    assert!(leaves(&sequence.root) < 200);
}
