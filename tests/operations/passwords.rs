//! Which clients get in, and what a client can learn or forge.

use std::io::Write;
use std::time::Duration;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::Cluster;

use crate::support::*;

fn stranger(cluster: &Cluster) -> Client {
    Client::connect(&cluster.client_address(1), &Options::default()).unwrap()
}

#[test]
fn only_the_right_password_opens_a_connection() {
    let cluster = launch(with_password(spec(1, "")));
    let mut client = stranger(&cluster);
    let longer = format!("{PASSWORD}x");
    for (command, code) in [
        (&["AUTH", "wrong"][..], "WRONGPASS"),
        (&["AUTH", ""], "WRONGPASS"),
        (&["AUTH", &PASSWORD[..8]], "WRONGPASS"),
        (&["AUTH", &longer], "WRONGPASS"),
        (&["AUTH", "admin", PASSWORD], "WRONGPASS"),
        (&["HELLO", "3", "AUTH", "default", "wrong"], "WRONGPASS"),
        (&["HELLO", "3"], "NOAUTH"),
        (&["SET", "key", "stranger"], "NOAUTH"),
        (&["GET", "key"], "NOAUTH"),
        (&["INFO"], "NOAUTH"),
        (&["CONFIG", "GET", "*"], "NOAUTH"),
        (&["CLUSTER", "SLOTS"], "NOAUTH"),
        (&["LARSM.EXPORT", "0", "1", "0"], "NOAUTH"),
    ] {
        assert_eq!(client.call(command).unwrap().error_code(), Some(code), "{command:?}");
    }
    for greeting in [
        &["AUTH", PASSWORD][..],
        &["AUTH", "default", PASSWORD],
        &["HELLO", "3", "AUTH", "default", PASSWORD],
    ] {
        client.call(greeting).unwrap().into_result().unwrap();
        assert_eq!(client.call(&["GET", "key"]).unwrap(), Reply::Null);
        assert_writes_and_reads(&mut client);
        client.call(&["RESET"]).unwrap();
        assert_eq!(client.call(&["GET", "key"]).unwrap().error_code(), Some("NOAUTH"));
    }
}

#[test]
fn before_auth_a_large_request_ends_the_connection() {
    let cluster = launch(with_password(spec(1, "")));
    let address = cluster.client_address(1);
    for (sent, what) in [("*2\r\n$4\r\nAUTH\r\n$100000\r\n", "bulk"), ("*1000\r\n", "multibulk")] {
        let expected = format!("-ERR Protocol error: unauthenticated {what} length\r\n");
        assert_eq!(exchange(&address, sent), expected);
    }
    assert_contains(&exchange(&address, "x".repeat(9000)), "too big inline request");

    // The limits lift within a pipeline, as soon as AUTH has run.
    let value = "x".repeat(100_000);
    let replies = stranger(&cluster).pipeline([&["AUTH", PASSWORD][..], &["SET", "key", &value]]);
    assert_eq!(replies.unwrap(), [Reply::ok(), Reply::ok()]);
}

#[test]
fn connections_that_never_say_who_they_are_meet_a_deadline() {
    let cluster = launch(with_password(spec(1, "")));
    let mut member = cluster.client(1).unwrap();
    let silent = [cluster.client_address(1), cluster.peer_address(1), cluster.metrics_address(1)]
        .map(|address| connect(&address));

    // One that keeps sending without reading gets neither more time nor more memory.
    let before = peak_memory(&cluster, 1);
    let mut chatty = connect(&cluster.client_address(1));
    chatty.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
    let pings = "PING\r\n".repeat(10_000);
    eventually("the chatty stranger is dropped", || {
        chatty
            .write_all(pings.as_bytes())
            .is_err_and(|e| e.kind() != std::io::ErrorKind::WouldBlock)
    });
    assert!(peak_memory(&cluster, 1) < before + 12 * MIB);

    for socket in silent {
        assert_eq!(read_until_closed(socket), "");
    }
    assert_writes_and_reads(&mut member);
}

#[test]
fn secrets_reach_no_log_reply_or_metric() {
    let secrets = ["peer-secret-0123456789", PASSWORD, "mistyped-password"];
    let config = format!("cluster_secret = '{}'\nlog_level = 'trace'", secrets[0]);
    let mut cluster = launch(with_password(spec(2, &config)));
    let mut client = cluster.client(1).unwrap();
    let mut seen = String::new();
    for command in [
        &["INFO", "everything"][..],
        &["CONFIG", "GET", "*"],
        &["CONFIG", "GET", "requirepass", "password", "cluster_secret"],
        &["AUTH", secrets[2]],
        &["AUTH", "a", "b", PASSWORD],
        &["AUHT", PASSWORD],
        &["HELLO", "3", "AUTH", PASSWORD],
    ] {
        client.queue(command);
    }
    for _ in 0..7 {
        seen += &text_of(&client.receive().unwrap());
    }
    seen += &exchange(&cluster.peer_address(1), format!("AUTH {PASSWORD}\r\n"));
    seen += &http_get(&cluster, 1, "/metrics").1;
    seen += &run(larsm(&["status", "--json", "--config"]).arg(cluster.config_path(1))).1;
    seen += &run(&mut for_first_replica("check", &cluster)).1;
    cluster.terminate(1).unwrap();
    seen += &(cluster.log(1) + &cluster.log(2));

    for proof_of_looking in
        ["larsm_state", "max_clients", "WRONGPASS", "majority_serves", "stopped"]
    {
        assert_contains(&seen, proof_of_looking);
    }
    for secret in secrets {
        assert!(!seen.contains(secret), "{secret} is in:\n{seen}");
    }
}

fn text_of(reply: &Reply) -> String {
    match reply.as_array() {
        Some(items) => items.iter().map(text_of).collect(),
        None => reply.as_str().map_or_else(|| format!("{reply:?}"), str::to_owned),
    }
}

#[test]
fn a_clients_bytes_stay_inside_one_error_reply() {
    let cluster = launch(spec(1, "log_level = 'trace'"));
    let mut client = cluster.client(1).unwrap();
    let odd = "x\r\n+FORGED\r\n\x1b[2J\0\"} 1\n";
    for command in [
        &[odd][..],
        &["CLIENT", odd],
        &["CLIENT", "SETNAME", odd],
        &["CLIENT", "SETINFO", odd, odd],
        &["CONFIG", odd],
        &["CLUSTER", odd],
        &["COMMAND", odd],
        &["HELLO", odd],
        &["HELLO", "2", odd],
        &["SELECT", odd],
        &["SET", "key", "value", odd],
        &["SCAN", odd],
        &["COUNTER.ADD", "key", odd],
    ] {
        let message = error_of(client.call(command).unwrap());
        assert!(!message.contains(char::is_control), "{message:?}");
        assert_eq!(client.call(&["ECHO", "next"]).unwrap(), Reply::bulk("next"));
    }
    assert_eq!(client.call(&["SET", odd, odd]).unwrap(), Reply::ok());
    exchange(&cluster.peer_address(1), odd);
    assert!(!http_get(&cluster, 1, "/metrics").1.contains("FORGED"));
    assert!(!cluster.log(1).contains("FORGED"));
}
