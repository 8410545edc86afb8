//! Clients of different replicas race for the same keys, and the counts must be exact.

use std::sync::Barrier;
use std::thread;

use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::Cluster;

use crate::{assert_replies, brief, call, clients, items, launch, pipeline};

const RACERS: usize = 6;
const ROUNDS: usize = 100;

/// Gives what each racer got in each round. Between rounds all wait for each other.
fn race<T: Send>(
    cluster: &Cluster,
    step: impl Fn(&mut Client, usize, usize) -> T + Sync,
) -> Vec<Vec<T>> {
    let mut clients: Vec<_> =
        (0..RACERS).map(|it| cluster.client(it as u32 % 3 + 1).unwrap()).collect();
    let (start, step) = (&Barrier::new(RACERS), &step);
    let run = |round| {
        thread::scope(|scope| {
            let racers = clients.iter_mut().enumerate().map(|(racer, client)| {
                scope.spawn(move || {
                    start.wait();
                    step(client, racer, round)
                })
            });
            racers.collect::<Vec<_>>().into_iter().map(|it| it.join().unwrap()).collect()
        })
    };
    (0..ROUNDS).map(run).collect()
}

#[test]
fn exactly_one_racer_wins() {
    let cluster = launch();
    for (command, won, lost) in [
        ("SETNX # v", "1", "0"),
        ("DEL #", "1", "0"),
        ("SET # v NX EX 1000", "OK", "nil"),
        ("GETDEL #", "v", "nil"),
        ("SADD # m", "1", "0"),
        ("EXPIRE # 1000 NX", "1", "0"),
        ("SREM # m", "1", "0"),
        ("HSET # f v", "1", "0"),
        ("RENAME # {#}new", "OK", "ERR"),
        ("HDEL {#}new f", "1", "0"),
    ] {
        let rounds = race(&cluster, |client, _, round| {
            brief(&call(client, &command.replace('#', &round.to_string())))
        });
        for replies in rounds {
            let count = |reply| replies.iter().filter(|it| *it == reply).count();
            assert_eq!((count(won), count(lost)), (1, RACERS - 1), "{command}: {replies:?}");
        }
    }
    assert_replies(&mut cluster.client(1).unwrap(), "DBSIZE", "0");
}

#[test]
fn every_replica_holds_the_value_of_the_racer_that_won() {
    let cluster = launch();
    let rounds = race(&cluster, |client, racer, round| {
        let replies = pipeline(client, &format!("SETNX {round} {racer}; GET {round}"));
        (replies[0] == Reply::Integer(1), brief(&replies[1]))
    });
    for results in rounds {
        let winner = results.iter().position(|(has_won, _)| *has_won).unwrap();
        assert!(results.iter().all(|(_, seen)| *seen == winner.to_string()), "{results:?}");
    }
}

#[test]
fn incr_gives_each_number_once() {
    let cluster = launch();
    let rounds = race(&cluster, |client, _, _| pipeline(client, "INCR n; INCR n; INCR n"));
    for (round, replies) in (0..).zip(rounds) {
        assert!(replies.iter().all(|own| own.is_sorted_by_key(Reply::as_integer)), "{replies:?}");
        let mut numbers: Vec<_> = replies.concat().iter().filter_map(Reply::as_integer).collect();
        numbers.sort_unstable();
        let each = 3 * RACERS as i64;
        assert_eq!(numbers, Vec::from_iter(round * each + 1..=(round + 1) * each));
    }
    for mut client in clients(&cluster) {
        assert_replies(&mut client, "GET n", &(3 * RACERS * ROUNDS).to_string());
    }
}

#[test]
fn watch_loses_no_update_and_no_reader_sees_half_a_transaction() {
    let cluster = launch();
    assert_replies(&mut cluster.client(1).unwrap(), "MSET {t}up 0 {t}down 0", "OK");
    let rounds = race(&cluster, |client, _, _| {
        let mut aborts = 0;
        loop {
            let seen = items(&pipeline(client, "WATCH {t}up; MGET {t}up {t}down")[1]);
            let [up, down] = [0, 1].map(|index| seen[index].parse::<i64>().unwrap());
            assert_eq!(up, -down);
            let script = format!("MULTI; SET {{t}}up {}; DECR {{t}}down; EXEC", up + 1);
            match &*brief(&pipeline(client, &script)[3]) {
                "nil" => aborts += 1,
                replies => {
                    assert_eq!(replies, format!("[OK {}]", down - 1));
                    return aborts;
                }
            }
        }
    });
    assert!(rounds.concat().iter().sum::<usize>() > 0, "the racers never met");
    let total = RACERS * ROUNDS;
    for mut client in clients(&cluster) {
        assert_replies(&mut client, "MGET {t}up {t}down", &format!("[{total} -{total}]"));
    }
}
