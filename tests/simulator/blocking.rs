//! Promises to blocked clients that a random run does not state.

use larsm::internals::tools::client::Reply;

use crate::clocks::{MS, Micros};
use crate::connection::{ClientId, words};
use crate::plan::Plan;
use crate::scenarios::{replica, serving};
use crate::verdict::story;
use crate::world::World;

pub fn pass(world: &mut World, time: Micros) {
    for _ in 0..time / MS {
        world.attend_to_sleepers();
        world.run_for(MS);
    }
}

pub fn block(world: &mut World, node: usize, command: &str) -> ClientId {
    let client = world.add_client(false);
    world.request(client, node, [words(command)].iter());
    pass(world, 30 * MS);
    assert!(world.is_blocked(client));
    client
}

pub fn reply_to(world: &mut World, client: ClientId) -> Option<String> {
    let at = world.finished.iter().position(|(id, _)| *id == client)?;
    Some(match world.finished.remove(at)?.1.replies.remove(0) {
        Reply::Array(parts) if parts.len() == 2 => parts[1].as_str()?.to_owned(),
        other => format!("{other:?}"),
    })
}

#[test]
fn waiters_are_served_in_order_cost_nothing_and_outlast_the_request_timeout() {
    story(|| {
        let world = &mut serving(Plan::healthy(3, true));
        let waiters: Vec<_> = (0..20).map(|_| block(world, 1, "BLPOP other queue 0")).collect();
        world.await_rest();
        let activity = world.activity();
        pass(world, 5 * world.plan.request_timeout_ms * MS);
        assert!(world.activity() == activity && world.finished.is_empty());

        let ordered = replica(world, 1).counters().ordered;
        world.call(2, &(0..15).fold("RPUSH queue".to_owned(), |all, it| format!("{all} {it}")));
        pass(world, 100 * MS);
        let replies = waiters.iter().map(|&it| reply_to(world, it));
        assert!(replies.eq((0..20).map(|it| (it < 15).then(|| it.to_string()))));
        assert_eq!(replica(world, 1).counters().ordered - ordered, 15);
    });
}

#[test]
fn a_waiter_that_loses_a_race_keeps_its_place() {
    story(|| {
        let world = &mut serving(Plan::healthy(3, false));
        let [first, second] = [(); 2].map(|()| block(world, 0, "BLPOP queue 0"));
        // It is woken, but runs only once the element has gone.
        world.call(0, "RPUSH queue taken");
        assert_eq!(world.call(1, "LPOP queue"), Reply::bulk("taken"));
        pass(world, 50 * MS);
        world.call(1, "RPUSH queue next");
        pass(world, 50 * MS);
        assert_eq!([first, second].map(|it| reply_to(world, it)), [Some("next".into()), None]);
    });
}

#[test]
fn a_waiter_that_leaves_passes_its_turn_on() {
    story(|| {
        let world = &mut serving(Plan::healthy(3, false));
        let [first, second] = [(); 2].map(|()| block(world, 0, "BLPOP queue 0"));
        world.call(0, "RPUSH queue only");
        world.close(first);
        pass(world, 50 * MS);
        assert_eq!(reply_to(world, second), Some("only".into()));
        assert_eq!(world.lobby(0).blocked_keys(), 0);
    });
}

#[test]
fn whatever_brings_a_list_wakes_its_waiter() {
    story(|| {
        let ways: [&[&str]; 5] = [
            &["RPUSH near one", "RENAME near queue"],
            &["RPUSH near one", "COPY near queue"],
            &["SELECT 1", "RPUSH queue one", "SWAPDB 0 1"],
            &["SELECT 1", "RPUSH queue one", "MOVE queue 0"],
            &["EVAL redis.call('rpush','queue','one') 0"],
        ];
        for (way, is_copied) in ways.into_iter().flat_map(|it| [(it, false), (it, true)]) {
            let world = &mut serving(Plan { history_bytes: 0, ..Plan::healthy(3, false) });
            let waiter = block(world, 0, "BLPOP queue 0");
            world.cut(if is_copied { Micros::MAX } else { 0 }, |from, to| from == 0 || to == 0);
            world.insist(1, "MSET filler 1");
            world.exchange(1, Vec::from_iter(way.iter().map(|it| words(it))).iter());
            world.insist(1, "MSET filler 2");
            world.heal();
            pass(world, 2000 * MS);
            assert!(!is_copied || replica(world, 0).counters().transfers_received > 0);
            assert_eq!(reply_to(world, waiter), Some("one".into()), "{way:?}");
        }
    });
}

#[test]
fn a_consumer_learns_that_a_plain_set_has_ended_its_stream() {
    story(|| {
        let world = &mut serving(Plan::healthy(3, false));
        world.call(0, "XGROUP CREATE stream group $ MKSTREAM");
        let consumer = block(world, 0, "XREADGROUP GROUP group me BLOCK 0 STREAMS stream >");
        world.call(1, "SET stream text");
        pass(world, 1000 * MS);
        assert!(reply_to(world, consumer).is_some_and(|it| it.contains("UNBLOCKED")));
    });
}

#[test]
fn a_waiter_is_woken_as_soon_as_a_copy_has_brought_its_element() {
    for phase in (0..200).step_by(40) {
        story(|| {
            let world = &mut serving(Plan { history_bytes: 0, ..Plan::healthy(3, false) });
            let waiter = block(world, 0, "BLPOP queue 0");
            world.cut(Micros::MAX, |from, to| from == 0 || to == 0);
            (1..3).for_each(|peer| world.hang_up(0, peer));
            world.insist(1, "RPUSH queue one");
            pass(world, (1000 + phase) * MS);
            world.heal();
            assert!(
                world.run_until(2000 * MS, |it| replica(it, 0).counters().transfers_received > 0)
            );
            pass(world, 30 * MS);
            assert_eq!(reply_to(world, waiter), Some("one".into()), "{phase}");
        });
    }
}
