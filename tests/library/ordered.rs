//! Ordered updates, fences, digests and levels, on real replicas of a user's machine.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use larsm::{Failure, Handle, Pending};

use crate::cluster::{Cluster, DISK, MEMORY, eventually, serving};
use crate::tickets::{Order, Sale, Stock, Tickets};

type Replica = Handle<Tickets>;

fn start_with(cluster: &Cluster, id: u32, set_up: impl FnOnce(&mut Tickets)) -> Replica {
    let mut empty = Tickets::default();
    set_up(&mut empty);
    cluster.builder_of(id, move || empty.clone()).start().unwrap()
}

fn start(cluster: &Cluster, id: u32, level: u32) -> Replica {
    start_with(cluster, id, |it| it.level = level)
}

fn add(replica: &Replica, tickets: std::ops::Range<u16>) {
    let adds = Vec::from_iter(tickets.map(|ticket| replica.update("", Order::add(ticket))));
    adds.into_iter().for_each(|add| _ = add.wait().unwrap());
}

fn sale_of(pending: Pending<Order>) -> Option<Sale> {
    let Order::Sell { sale, .. } = pending.wait().unwrap() else { panic!("it was a sale") };
    sale
}

fn sell(replica: &Replica) -> Sale {
    sale_of(replica.update("", Order::SELL)).expect("a ticket in stock")
}

fn stock(replica: &Replica) -> Result<Stock, Failure> {
    replica.query("", ()).wait()
}

#[test]
fn racing_sales_get_each_ticket_once() {
    let cluster = Cluster::new(3, MEMORY);
    let replicas = serving([0, 1, 2].map(|id| start(&cluster, id, 1)));
    add(&replicas[0], 0..500);
    let sellers = [0, 1, 2, 0, 1, 2].map(|at: usize| {
        let replica = replicas[at].clone();
        let some_at_once = move |_| [(); 4].map(|()| replica.update("", Order::SELL)).map(sale_of);
        std::thread::spawn(|| Vec::from_iter((0..25).flat_map(some_at_once).flatten()))
    });
    let sales = sellers.into_iter().flat_map(|seller| seller.join().unwrap());
    let mut sales = Vec::from_iter(sales.map(|it| (it.ticket, it.serial)));
    sales.sort_unstable();
    assert_eq!(sales, Vec::from_iter((0..500).zip(1..)));
    replicas.iter().for_each(|replica| assert_eq!(stock(replica), Ok(Stock::new())));
}

#[test]
fn commands_and_fences_are_replayed_from_disk() {
    let cluster = Cluster::new(3, DISK);
    let replicas = serving([0, 1, 2].map(|id| start(&cluster, id, 1)));
    add(&replicas[0], 0..5);
    sell(&replicas[1]);
    replicas[2].update("", Order::NewSeason).wait().unwrap();
    add(&replicas[1], 5..8);
    sell(&replicas[0]);
    drop(replicas);

    let replicas = serving([1, 2].map(|id| start(&cluster, id, 1)));
    assert_eq!(sell(&replicas[1]), Sale { ticket: 6, serial: 3, level: 1 });
    assert_eq!(stock(&replicas[0]), Ok([(7, 1)].into()));
}

#[test]
fn an_update_that_a_fence_makes_void_is_rewound_and_takes_effect_after_it() {
    let cluster = Cluster::new(3, MEMORY);
    let replicas = serving([0, 1, 2].map(|id| start(&cluster, id, 1)));
    let (mut season, mut rewound) = (0u8, 0);
    eventually(|| {
        let mut adds = Vec::new();
        let mut fence = None;
        for (ticket, replica) in (0..60).zip(replicas.iter().cycle()) {
            adds.push(replica.update("", Order::add(ticket)));
            if ticket == u16::from(season % 30) {
                fence = Some(replica.update("", Order::NewSeason));
            }
            std::thread::sleep(Duration::from_micros(50));
        }
        fence.unwrap().wait().unwrap();
        season = season.wrapping_add(1);
        let mut expected = Stock::new();
        for add in adds {
            let Ok(Order::Add { prepared: Some(added), rewinds, .. }) = add.wait() else {
                panic!("an addition failed");
            };
            assert!(rewinds == 0 || rewinds == 1 && added.1 == season);
            expected.extend((added.1 == season).then_some(added));
            rewound += rewinds;
        }
        replicas.iter().for_each(|replica| assert_eq!(stock(replica).as_ref(), Ok(&expected)));
        rewound >= 10
    });
}

#[test]
fn a_replica_whose_results_differ_takes_the_majoritys_state() {
    for (settings, odd_one) in [(MEMORY, 0), (DISK, 2)] {
        let (cluster, slips) = (Cluster::new(3, settings), Arc::new(AtomicBool::new(false)));
        let replicas = serving([0, 1, 2].map(|id| {
            start_with(&cluster, id, |it| {
                if id == odd_one {
                    it.slips = Arc::clone(&slips);
                }
            })
        }));
        let odd = &replicas[odd_one as usize];
        add(odd, 0..4);
        slips.store(true, SeqCst);
        assert_eq!(sell(odd).ticket, 3, "the others have sold the first");

        let right = Ok(Stock::from([(1, 0), (2, 0), (3, 0)]));
        eventually(|| stock(odd) == right);
        replicas.iter().for_each(|replica| assert_eq!(stock(replica), right));
        assert_eq!(sell(odd), Sale { ticket: 1, serial: 2, level: 1 });
        if settings == DISK {
            drop(replicas);
            let [odd, _other] = serving([odd_one, 1].map(|id| start(&cluster, id, 1)));
            assert_eq!(stock(&odd), Ok([(2, 0), (3, 0)].into()));
        }
    }
}

#[test]
fn a_level_is_used_only_once_every_member_has_it() {
    let cluster = Cluster::new(3, DISK);
    let [first, second, old] =
        serving([(0, 2), (1, 2), (2, 1)].map(|(id, level)| start(&cluster, id, level)));
    add(&first, 0..1000);
    assert_eq!([&first, &second, &old].map(|it| sell(it).level), [1; 3]);
    drop(old);
    assert_eq!([&first, &second].map(|it| sell(it).level), [1; 2], "a member that is down counts");

    let [upgraded] = serving([start(&cluster, 2, 2)]);
    eventually(|| sell(&first).level == 2);
    drop((second, upgraded));

    // One that has not heard from every member since it started still keeps to the level in use.
    let [second] = serving([start(&cluster, 1, 3)]);
    stock(&second).expect("it catches up");
    assert_eq!(sell(&second).level, 2);
}

#[test]
fn a_replica_that_is_too_old_stops_and_loses_nothing() {
    let cluster = Cluster::new(3, DISK);
    let [first, _second, third] = serving([0, 1, 2].map(|id| start(&cluster, id, 2)));
    add(&first, 0..1000);
    eventually(|| sell(&third).level == 2);
    drop(third);

    // It meets the level in its own log, and then, with its disk wiped, in a peer's snapshot.
    for is_wiped in [false, true] {
        if is_wiped {
            std::fs::remove_dir_all(cluster.data.path().join("2")).unwrap();
        }
        let error = match cluster.builder_of(2, Tickets::default).start() {
            Ok(old) => {
                eventually(|| old.wait_until_serving(Duration::ZERO) == Err(Failure::Stopped));
                old.stop().unwrap_err()
            }
            Err(error) => error,
        };
        assert!(error.to_string().contains("upgrade this replica"), "{error}");

        let last = sell(&first);
        let [upgraded] = serving([start(&cluster, 2, 2)]);
        stock(&upgraded).expect("it catches up");
        assert_eq!(
            sell(&upgraded),
            Sale { ticket: last.ticket + 1, serial: last.serial + 1, level: 2 }
        );
    }
}
