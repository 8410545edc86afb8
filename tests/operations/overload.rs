//! One party's excess costs bounded memory, and the others are still served.

use std::io::{BufReader, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::thread;
use std::time::Duration;

use larsm::internals::tools::client::{Reply, encode_command};
use larsm::internals::tools::harness::{Cluster, PATIENCE};
use rlimit::Resource;

use crate::support::*;

#[test]
fn a_client_that_never_reads_is_held_back() {
    let cluster = launch(spec(1, "max_request_size = '2MiB'"));
    let mut other = cluster.client(1).unwrap();
    other.call(&["SET", "large", &"v".repeat(MIB)]).unwrap().into_result().unwrap();
    let before = peak_memory(&cluster, 1);

    // Each of these blocks asks for 10 GiB.
    let mut deaf = connect(&cluster.client_address(1));
    deaf.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let block = "GET large\r\n".repeat(10 << 10);
    let held_back = (0..2000).find_map(|_| deaf.write_all(block.as_bytes()).err());
    assert_eq!(held_back.map(|error| error.kind()), Some(ErrorKind::WouldBlock));

    assert_writes_and_reads(&mut other);
    let growth = peak_memory(&cluster, 1).saturating_sub(before);
    assert!(growth < 128 * MIB, "it grew by {} MiB", growth / MIB);
    drop(deaf);
    eventually("its connection is gone", || metric(&cluster, 1, "larsm_clients") == 1.0);
}

#[test]
fn many_clients_that_never_read_share_one_budget() {
    const DEAF: u64 = 40;
    let cluster = launch(spec(1, "max_client_buffers = '8MiB'"));
    let mut other = cluster.client(1).unwrap();
    other.call(&["SET", "large", &"v".repeat(MIB)]).unwrap().into_result().unwrap();

    // Each asks for less than would make it wait, so only the shared budget can drop it.
    let ask = |_| {
        let mut deaf = connect(&cluster.client_address(1));
        deaf.write_all("GET large\r\n".repeat(15).as_bytes()).unwrap();
        deaf
    };
    let _deaf: Vec<_> = (0..DEAF).map(ask).collect();
    eventually("all but one are dropped", || {
        let info = other.info().unwrap();
        info.number::<u64>("larsm_clients_dropped").unwrap() >= DEAF - 1
            && info.number::<usize>("larsm_client_buffer_bytes").unwrap() <= 8 * MIB
    });
    assert_writes_and_reads(&mut other);
    assert_eq!(other.call(&["GET", "large"]).unwrap().as_bytes().unwrap().len(), MIB);
}

#[test]
fn a_huge_pipeline_is_answered_in_order_without_being_held_whole() {
    const PAIRS: usize = 100_000;
    let value = |number: usize| format!("{number:01000}");
    let cluster = launch(spec(1, "max_request_size = '2MiB'"));
    let mut other = cluster.client(1).unwrap();
    let before = peak_memory(&cluster, 1);

    let socket = connect(&cluster.client_address(1));
    let mut sender = socket.try_clone().unwrap();
    let sending = thread::spawn(move || {
        let mut pipeline = Vec::new();
        for number in 0..PAIRS {
            let key = (number % 10).to_string();
            encode_command(&["SET", &key, &value(number)], &mut pipeline);
            encode_command(&["GET", &key], &mut pipeline);
        }
        sender.write_all(&pipeline).unwrap();
    });
    let mut replies = BufReader::new(socket);
    for number in 0..PAIRS {
        assert_eq!(Reply::read(&mut replies).unwrap(), Reply::ok());
        assert_eq!(Reply::read(&mut replies).unwrap(), Reply::bulk(value(number)));
        if number % 10_000 == 0 {
            assert_writes_and_reads(&mut other);
        }
    }
    sending.join().unwrap();
    let growth = peak_memory(&cluster, 1).saturating_sub(before);
    assert!(growth < 96 * MIB, "200 MB of traffic grew it by {} MiB", growth / MIB);
}

#[test]
fn a_stalled_peer_costs_bounded_memory_and_catches_up() {
    let mut cluster = launch(spec(3, ""));
    let mut client = cluster.client(1).unwrap();
    cluster.pause(3).unwrap();
    let value = vec![b'v'; MIB];
    let mut overwrite = |mebibytes| {
        for _ in 0..mebibytes {
            assert_eq!(client.call(&[&b"SET"[..], b"key", &value]).unwrap(), Reply::ok());
        }
        peak_memory(&cluster, 1)
    };
    let (filled, later) = (overwrite(100), overwrite(100));
    assert!(later < filled + 50 * MIB, "from {} to {} MiB", filled / MIB, later / MIB);

    assert_eq!(client.call(&["SET", "key", "last"]).unwrap(), Reply::ok());
    cluster.resume(3).unwrap();
    let mut read = Reply::Null;
    eventually("it has caught up", || {
        read = cluster.client(3).unwrap().call(&["GET", "key"]).unwrap();
        read.error_code().is_none()
    });
    assert!(read == Reply::bulk("last"));
}

#[test]
fn clients_cannot_take_the_descriptors_that_the_replica_needs() {
    let cores = thread::available_parallelism().unwrap().get() as u64;
    let limit = 200 + 8 * cores;
    let cluster = Cluster::prepare(on_disk(spec(1, ""))).unwrap();
    let mut serve = for_first_replica("serve", &cluster);
    // SAFETY: between fork and exec the closure makes one system call.
    unsafe { serve.pre_exec(move || Resource::NOFILE.set(limit, limit)) };
    let _replica = start_first_replica(serve, &cluster);
    eventually("it warns", || cluster.log(1).contains("raise it with `ulimit -n`"));

    let mut first = cluster.client(1).unwrap();
    let mut crowd: Vec<_> = (0..limit).map(|_| connect(&cluster.client_address(1))).collect();
    assert_contains(&read_until_closed(crowd.pop().unwrap()), "max number of clients");
    assert_writes_and_reads(&mut first);
    assert_eq!(http_get(&cluster, 1, "/readyz").0, 200);
}

#[test]
fn with_no_descriptor_left_newcomers_wait_and_the_rest_are_served() {
    let cluster = launch(spec(1, ""));
    let mut first = cluster.client(1).unwrap();
    assert_writes_and_reads(&mut first);
    let pid = cluster.pid(1).unwrap() as i32;
    let (_, hard) = Resource::NOFILE.get().unwrap();
    let allow = |soft| rlimit::prlimit(pid, Resource::NOFILE, Some((soft, hard)), None).unwrap();

    allow(3);
    let mut newcomers: Vec<_> = (0..3).map(|_| cluster.client(1).unwrap()).collect();
    let mut probe = connect(&cluster.metrics_address(1));
    probe.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").unwrap();
    eventually("it says so", || cluster.log(1).contains("cannot accept client connections"));
    assert_writes_and_reads(&mut first);

    allow(hard);
    newcomers.iter_mut().for_each(assert_writes_and_reads);
    assert_contains(&read_until_closed(probe), "200 OK");
    assert_eq!(cluster.log(1).matches("cannot accept client").count(), 1);
    assert!(cluster.is_serving(1, PATIENCE));
}
