//! Races around lost state that random schedules seldom reach.

use larsm::internals::lattice::ReplicaIndex;
use larsm::internals::replica::Phase;
use larsm::internals::replica::frames::{self, Body};
use larsm::internals::replica::message::{self, ArchivedMessage, Envelope, Message};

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

/// Says whether an empty replica finishes its first copy, whose last chunk is altered by `offset`.
fn finishes_a_copy_that_ends_in_snapshot(offset: u64) -> bool {
    let mut cluster: Cluster = Cluster::formed((0..2).map(|me| settings(me, 2, false)));
    cluster.nodes[0].submit(request("set", "key value"), (), 0);
    cluster.settle();
    cluster.nodes[1] = blank(settings(1, 2, false), 99);
    [false, true].into_iter().for_each(|it| cluster.nodes[0].set_link(ReplicaIndex(1), it));
    let mut has_ended = false;
    for _ in 0..100 {
        cluster.advance(20);
        cluster.deliver(1, 0);
        let now = cluster.now;
        cluster.carry(0, 1, |node, body| {
            let (envelope, mut frame) = (message::access(body).unwrap(), Vec::new());
            let mut body = body;
            if let ArchivedMessage::Chunk { transfer, snapshot, index, last: true, .. } =
                envelope.message
            {
                let (transfer, snapshot) = (transfer.into(), u64::from(snapshot) ^ offset);
                let message = Message::Chunk {
                    transfer,
                    snapshot,
                    index: index.into(),
                    last: true,
                    bytes: &[],
                };
                frames::write(&Envelope { cluster: envelope.cluster.into(), message }, &mut frame);
                (body, has_ended) =
                    (frames::next_frame(&mut frame.as_slice()).unwrap().unwrap(), true);
            }
            node.receive(ReplicaIndex(0), Body::InPlace(body), now).unwrap();
        });
        if has_ended {
            return cluster.nodes[1].counters().transfers_received == 1;
        }
    }
    panic!("no copy was made");
}

/// A repeated first pull can make the donor start again, from a later state.
#[test]
fn chunks_of_two_snapshots_are_never_joined() {
    assert_eq!([0, 1].map(finishes_a_copy_that_ends_in_snapshot), [true, false]);
}
