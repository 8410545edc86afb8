use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;

type Model = BTreeMap<Vec<u8>, f64>;

fn any_score(random: &mut Rng) -> f64 {
    match random.u8(..4) {
        0 => random.choice([0.0, -0.0, f64::INFINITY, f64::NEG_INFINITY, 5e-324]).unwrap(),
        1 => random.f64() - 0.5,
        _ => random.i16(-300..300).into(),
    }
}

fn in_order(model: &Model) -> Vec<Scored<'_>> {
    let mut members: Vec<_> = model.iter().map(|(name, score)| (&name[..], *score)).collect();
    members.sort_by(|a, b| a.1.partial_cmp(&b.1).unwrap());
    members
}

fn parts(set: &SortedSet, enough: usize) -> Vec<Vec<u8>> {
    let (mut parts, mut next) = (Vec::new(), Some(Bookmark::default()));
    while let Some(from) = next {
        let mut part = Vec::new();
        next = set.export(from, &mut part, enough);
        parts.push(part);
    }
    parts
}

fn restored(set: &SortedSet) -> SortedSet {
    let mut copy = SortedSet::default();
    parts(set, 100).iter().for_each(|part| copy.import(part).unwrap());
    copy
}

fn scanned(set: &SortedSet) -> Vec<Scored<'_>> {
    let (mut members, mut cursor) = (Vec::new(), Some(0));
    while let Some(from) = cursor {
        cursor = set.scan(from, |member| (members.push(member), members.len() % 7 > 0).1);
    }
    members
}

fn check(set: &SortedSet, model: &Model, random: &mut Rng) {
    let members = in_order(model);
    assert!(set.iter().eq(members.iter().copied()));
    for _ in 0..members.len().min(200) {
        let rank = random.usize(..members.len());
        let member @ (name, score) = members[rank];
        assert_eq!((set.rank(name), set.nth(rank)), (Some(rank), Some(member)));
        assert_eq!(set.count_below(score, false), members.partition_point(|it| it.1 < score));
        assert_eq!(set.count_below(score, true), members.partition_point(|it| it.1 <= score));
        assert!(set.walk(rank..rank + 9, true).eq(members[rank..].iter().copied().take(9).rev()));
    }
    let (copy, mut all) = (restored(set), scanned(set));
    assert!(scanned(&copy) == all && copy.bytes() == set.bytes());
    assert_eq!(parts(&copy, usize::MAX), parts(set, usize::MAX));
    for bound in [&b"2"[..], b"5", b"8"] {
        assert_eq!(copy.count_names(|it| it < bound), set.count_names(|it| it < bound));
    }
    SortedSet::sort(&mut all);
    assert!(all == members && SortedSet::of_sorted(&all, 3).iter().eq(set.iter()));
}

#[test]
fn it_behaves_as_a_plain_model_and_so_does_a_restored_copy() {
    let mut random = Rng::with_seed(1);
    for names in [5, 120, 9000] {
        let (mut set, mut model) = (SortedSet::default(), Model::new());
        for (share_put, tenths_cut) in [(0.9, 2), (0.6, 7), (0.5, 10), (0.1, 0)] {
            let (shared, before) = (set.clone(), model.clone());
            for _ in 0..2 * names {
                let name = random.u32(..names).to_string().into_bytes();
                assert_eq!(set.score(&name), model.get(&name).copied());
                if random.f64() < share_put {
                    let score = any_score(&mut random);
                    assert_eq!(set.put(&name, score, 7), model.insert(name, score).is_none());
                } else {
                    assert_eq!(set.remove(&name), model.remove(&name).is_some());
                }
            }
            check(&set, &model, &mut random);
            let count = set.len() * tenths_cut / 10;
            let start = random.usize(..=set.len() - count);
            set.walk(start..start + count, false).for_each(|it| _ = model.remove(it.0));
            set.remove_ranks(start..start + count);
            check(&set, &model, &mut random);
            check(&shared, &before, &mut random);
            assert_eq!(set.is_large(), names > 128);
        }
    }
}

#[test]
fn both_zeros_are_one_score_and_only_a_large_set_keeps_the_sign() {
    for (first, is_large) in [(&[b'a'; 64][..], false), (&[b'a'; 65], true)] {
        let mut set = SortedSet::default();
        assert!(set.put(first, 0.0, 1) && set.put(b"b", -0.0, 1) && !set.put(b"b", 0.0, 1));
        assert_eq!((set.rank(b"b"), set.count_below(0.0, false)), (Some(1), 0));
        assert_eq!(restored(&set).score(b"b").map(f64::is_sign_negative), Some(is_large));
    }
}

#[test]
fn a_damaged_snapshot_is_refused_or_gives_a_sound_set() {
    let (mut random, mut refused) = (Rng::with_seed(2), 0);
    for round in 0..2000 {
        let mut set = SortedSet::default();
        set.put(&vec![b'x'; 60 + round % 10], 1.0, 5);
        (0..8).for_each(|it| _ = set.put(&[it], any_score(&mut random), 5));
        let (mut parts, mut copy) = (parts(&set, 30), SortedSet::default());
        let part = random.choice(&mut parts).unwrap();
        *random.choice(part).unwrap() = if random.bool() { random.u8(..10) } else { random.u8(..) };
        refused += parts.iter().filter(|part| copy.import(part).is_err()).count().min(1);
        let model: Model = copy.iter().map(|(name, score)| (name.to_vec(), score)).collect();
        check(&copy, &model, &mut random);
        assert!(model.keys().all(|name| copy.remove(name)) && copy.is_empty());
    }
    assert!((500..2000).contains(&refused), "{refused}");
}
