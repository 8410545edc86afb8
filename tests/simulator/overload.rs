//! More writes than the links can carry.

use crate::clocks::MS;
use crate::connection::words;
use crate::plan::Plan;
use crate::scenarios::serving;
use crate::traffic::{Traffic, drive, shape};
use crate::verdict::story;

#[test]
fn past_capacity_throughput_stays_flat_the_excess_is_refused_early_and_reads_go_on() {
    story(|| {
        // Each writing replica has 20 MB/s to each peer: 19 values a second.
        let write = |nodes: &[usize], writers| {
            let mut world = serving(Plan::healthy(3, false));
            [(0, 1), (0, 2), (1, 2)]
                .into_iter()
                .for_each(|(a, b)| shape(&mut world, a, b, 20_000, MS));
            let mut writes =
                Traffic::writes(&mut world, &nodes.repeat(writers), 300 * MS, 8, 1 << 20);
            let small = |number| words(["GET other", "SET other 1"][number % 2]);
            let mut others = Traffic::new(&mut world, &[0, 1, 2], 50 * MS, small);
            drive(&mut world, &mut [&mut writes, &mut others], 5000 * MS, |_| false);

            let (written, refused) = (writes.count(None), writes.count(Some("ERR")));
            let slowest = others.answers.iter().map(|it| it.took).max().unwrap() / MS;
            println!("{writers} on {nodes:?}: {written} written, {refused} refused, {slowest} ms");
            assert_eq!(written + refused, writes.answers.len());
            assert!(writers * nodes.len() > 24 || refused == 0);
            assert!(
                writes
                    .answers
                    .iter()
                    .all(|it| it.reply.error_code().is_none() || it.took < 1100 * MS)
            );
            assert!(others.count(None) == others.answers.len() && slowest < 1500);
            written
        };
        write(&[0, 1, 2], 8);
        for nodes in [&[0][..], &[0, 1, 2]] {
            let (at_capacity, past_it) = (write(nodes, 24), write(nodes, 64));
            assert!(past_it * 10 >= at_capacity * 9 && past_it * 3 >= 95 * nodes.len() * 2);
        }
    });
}

#[test]
fn a_payload_that_trickles_in_from_its_origin_is_fetched_from_a_quicker_peer() {
    story(|| {
        let mut world = serving(Plan { request_timeout_ms: 20_000, ..Plan::healthy(3, false) });
        shape(&mut world, 0, 1, 1000, MS);
        shape(&mut world, 0, 2, 375, MS);
        let mut large = Traffic::writes(&mut world, &[0], 12_000 * MS, 1, 4 << 20);
        let small = |number| words(["GET other", "SET other 1"][number % 2]);
        let mut others = Traffic::new(&mut world, &[1, 2], 50 * MS, small);
        drive(&mut world, &mut [&mut large, &mut others], 36_000 * MS, |_| false);
        let slowest = others.answers.iter().map(|it| it.took).max().unwrap() / MS;
        assert!(large.count(None) >= 2 && others.count(None) == others.answers.len());
        assert!(slowest < 400, "{slowest} ms");
    });
}
