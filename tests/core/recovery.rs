//! A race around lost state that random schedules seldom reach.

use larsm::internals::replica::Phase;

use crate::targets::cluster::{Cluster, blank, request, settings};

/// Replica 0 of five proposes a write. Says whether it is acknowledged after each vote that comes.
fn acknowledged_after_each_vote(first_voter_is_wiped: bool) -> [bool; 3] {
    let mut cluster: Cluster = Cluster::formed((0..5).map(|me| settings(me, 5, false)));
    cluster.nodes[0].submit(request("set", "key value"), (), 0);
    cluster.advance(0);
    // Both answers to the barrier are built before the write is, so neither is a vote.
    for (from, to) in [(0, 1), (0, 2), (1, 0), (2, 0)] {
        assert!(cluster.deliver(from, to));
    }
    assert!(cluster.nodes[0].gla().is_proposing());
    [1, 2, 3].map(|voter| {
        cluster.deliver(0, voter);
        cluster.deliver(voter, 0);
        if voter == 1 && first_voter_is_wiped {
            cluster.nodes[1] = blank(settings(1, 5, false), 99);
            cluster.settle_among(1..5);
            assert_eq!(cluster.nodes[1].phase(), Phase::Serving);
            assert!(cluster.nodes[1].gla().accepted().is_empty(), "it has forgotten its vote");
        }
        cluster.nodes[0].poll_completion().is_some_and(|done| done.outcome.is_ok())
    })
}

#[test]
fn a_vote_cast_before_a_wipe_is_not_counted_after_the_recovery() {
    assert_eq!(acknowledged_after_each_vote(false), [false, true, false]);
    assert_eq!(acknowledged_after_each_vote(true), [false, false, true]);
}
