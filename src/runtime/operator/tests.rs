use super::*;
use crate::membership::{Life, Means, Roster};
use crate::replica::{Condition, Lineage};

fn config(ids: &[u32]) -> Config {
    let replica = |id| {
        format!(
            "[[replica]]\nid = {id}\npeer = '127.0.0.1:710{id}'\nclient = '127.0.0.1:700{id}'\n"
        )
    };
    let replicas: String = ids.iter().map(replica).collect();
    Config::parse(&format!("durability = 'memory'\n{replicas}")).unwrap()
}

/// From a member of three, whose docket has had so many decrees and now has no goal.
fn report(id: u32, decrees: usize) -> Report {
    let version = (0..decrees).fold(Version::default(), |it, _| it.next());
    let shape = shape_of(&config(&[1, 2, 3]));
    let mut report = Report {
        id: ReplicaId(id),
        life: Life(id.into()),
        lineage: Some(Lineage(1)),
        roster: Roster { era: Era::FIRST, shape, heirs: Vec::new(), added: Vec::new() },
        seated: Era::FIRST,
        is_guest: false,
        condition: Condition::Ready,
        change: Default::default(),
        stored: version,
        has_majority: true,
        lives: Vec::new(),
        means: Means::AMPLE,
    };
    report.change.version = version;
    report
}

#[test]
fn only_a_cancellation_that_follows_its_request_stops_the_command() {
    let (say, now) = (&mut |_: &str| {}, Instant::now());
    let mut operator = Operator::new(&config(&[1, 2]), Wish::Apply, say).unwrap();
    let mut decide = |reports: &[Report]| operator.decide(&Survey::of(reports).unwrap(), now);

    // The first to answer has missed an earlier change and its cancellation.
    assert!(decide(&[report(3, 0)]).unwrap() == Some(Letter::Blank));
    for _ in 0..2 {
        let letter = decide(&[report(1, 2), report(2, 2), report(3, 0)]).unwrap();
        assert!(matches!(letter, Some(Letter::Request(it)) if it.version == report(1, 2).stored));
    }

    let error = decide(&[report(1, 4), report(2, 4)]).err().unwrap();
    assert_eq!(error.to_string(), "the change has been taken back with --cancel");
}
