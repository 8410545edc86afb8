//! Each limit admits what fits, refuses the rest by name, and leaves the connection usable.

use std::io::{BufRead, BufReader, Write};

use larsm::internals::tools::client::{Client, Reply};

use crate::support::*;

#[test]
fn each_size_limit_is_exact_and_named() {
    let cluster = launch(spec(
        1,
        "max_key_size = 10\nmax_value_size = '1KiB'\nmax_request_size = '4KiB'\n\
         max_arguments = 20\nmax_reply_size = '8KiB'",
    ));
    let mut client = cluster.client(1).unwrap();
    let (key, value) = ("k".repeat(10), "v".repeat(1024));
    let (long_key, long_value) = (format!("{key}k"), format!("{value}v"));
    let repeated = |name, operands: &[_], times| [vec![name], operands.repeat(times)].concat();
    for (limit, fits, too_much) in [
        ("max_key_size (10)", vec!["SET", &key, "v"], vec!["SET", &long_key, "v"]),
        ("max_value_size (1024)", vec!["SET", &key, &value], vec!["SET", "no", &long_value]),
        (
            "max_request_size (4096)",
            repeated("MSET", &["yes", &value], 3),
            repeated("MSET", &["no", &value], 4),
        ),
        ("max_arguments (20)", repeated("EXISTS", &["no"], 19), repeated("DEL", &[&key], 20)),
        ("max_reply_size (8192)", repeated("MGET", &[&key], 7), repeated("MGET", &[&key], 8)),
    ] {
        client.call(&fits).unwrap().into_result().expect(limit);
        assert_contains(&error_of(client.call(&too_much).unwrap()), limit);
    }
    assert_eq!(client.call(&["DBSIZE"]).unwrap(), Reply::Integer(2));
}

#[test]
fn a_request_is_refused_from_its_header_before_its_bytes_come() {
    let cluster = launch(spec(1, ""));
    for (header, limit) in [
        ("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$8388609\r\n", "max_value_size (8388608)"),
        ("*1\r\n$9223372036854775807\r\n", "max_value_size"),
        ("*1048577\r\n", "max_arguments (1048576)"),
        ("*9223372036854775807\r\n", "max_arguments"),
    ] {
        let (mut socket, mut reply) = (connect(&cluster.client_address(1)), String::new());
        socket.write_all(header.as_bytes()).unwrap();
        BufReader::new(socket).read_line(&mut reply).unwrap();
        assert_contains(&reply, limit);
    }
    assert_writes_and_reads(&mut cluster.client(1).unwrap());
}

#[test]
fn max_clients_turns_away_only_the_excess() {
    let cluster = launch(spec(1, "max_clients = 3"));
    eventually("no client is left", || metric(&cluster, 1, "larsm_clients") == 0.0);
    let mut admitted: Vec<_> = (0..3).map(|_| cluster.client(1).unwrap()).collect();
    let rejected = metric(&cluster, 1, "larsm_connections_rejected_total");

    // Clients send their first command without waiting for a greeting.
    let refusal = exchange(&cluster.client_address(1), "PING\r\n");
    assert_eq!(refusal, "-ERR max number of clients reached\r\n");
    eventually("the limit is named", || cluster.log(1).contains("max_clients is 3"));
    assert_eq!(metric(&cluster, 1, "larsm_connections_rejected_total"), rejected + 1.0);
    admitted.iter_mut().for_each(assert_writes_and_reads);

    admitted.pop();
    eventually("a place is free", || metric(&cluster, 1, "larsm_clients") == 2.0);
    assert_writes_and_reads(&mut cluster.client(1).unwrap());
}

#[test]
fn a_full_replica_refuses_new_data_and_does_everything_else() {
    let mut cluster =
        larsm::internals::tools::harness::Cluster::prepare(spec(2, "# no limit")).unwrap();
    edit_config(&cluster, 1, "# no limit", "max_memory = '2MiB'");
    cluster.ids().for_each(|id| cluster.start(id).unwrap());
    cluster.wait_until_all_serving().unwrap();
    let (mut full, mut roomy) = (cluster.client(1).unwrap(), cluster.client(2).unwrap());
    let value = "v".repeat(64 << 10);
    let set = |client: &mut Client, key: usize| client.call(&["SET", &key.to_string(), &value]);

    let refused = (0..1000).find(|&key| set(&mut full, key).unwrap() != Reply::ok()).unwrap();
    assert!(refused >= 24, "only {refused} values fitted");
    for command in [
        &["SET", "new", "v"][..],
        &["MSET", "new", "v", "other", "v"],
        &["SADD", "new", "v"],
        &["HSET", "new", "f", "v"],
        &["COUNTER.ADD", "new", "1"],
    ] {
        assert_eq!(full.call(command).unwrap().error_code(), Some("OOM"), "{command:?}");
    }
    assert_eq!(full.call(&["EXISTS", "new", &refused.to_string()]).unwrap(), Reply::Integer(0));

    // Of two replicas, both must take a write for it to succeed.
    assert_eq!(set(&mut roomy, refused).unwrap(), Reply::ok());
    for key in (0..=refused).map(|key| key.to_string()) {
        assert!(full.call(&["GET", &key]).unwrap() == Reply::bulk(&value));
        assert_eq!(full.call(&["DEL", &key]).unwrap(), Reply::Integer(1));
    }
    eventually("there is room again", || set(&mut full, 0).unwrap() == Reply::ok());
}
