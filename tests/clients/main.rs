//! What Redis clients see. The ignored tests need installed programs: `tests/clients/run` runs them.

mod blocking;
mod chance;
mod cluster_mode;
mod commands;
mod connections;
mod differential;
mod floats;
#[path = "../forms/mod.rs"]
mod forms;
mod import;
mod limits;
mod programs;
mod pubsub;
mod races;
mod reference;
mod scripts;
mod secured;
mod sentinel;
mod shards;
mod software;
mod texts;
mod transactions;
mod wire;

use std::time::{Duration, Instant};

use larsm::internals::tools::client::{Client, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Durability, PATIENCE};

/// Three replicas in memory. Nothing times out here, however loaded the machine is.
fn spec() -> ClusterSpec {
    ClusterSpec {
        shards: 4,
        durability: Durability::Memory,
        request_timeout: Duration::from_secs(20),
        ..ClusterSpec::new(env!("CARGO_BIN_EXE_larsm"), 3)
    }
}

/// Returns once every replica can reach all the others.
fn launch_with(spec: ClusterSpec) -> Cluster {
    let cluster = Cluster::launch(spec).unwrap();
    for id in cluster.ids() {
        let mut client = cluster.client(id).unwrap();
        wait_until("every replica is reachable", || {
            items(&call(&mut client, "CLUSTER INFO"))
                .concat()
                .contains(&format!("cluster_size:{}", cluster.spec().replicas))
        });
    }
    cluster
}

fn launch() -> Cluster {
    launch_with(spec())
}

fn clients(cluster: &Cluster) -> [Client; 3] {
    [1, 2, 3].map(|id| cluster.client(id).unwrap())
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[track_caller]
fn call(client: &mut Client, line: &str) -> Reply {
    client.call(&words(line)).unwrap()
}

/// Sends a command without waiting for its reply.
fn send(client: &mut Client, line: &str) {
    client.queue(&words(line));
    client.flush().unwrap();
}

#[track_caller]
fn next_reply(client: &mut Client) -> String {
    brief(&client.receive().unwrap())
}

#[track_caller]
fn wait_for_info(client: &mut Client, line: &str) {
    wait_until(line, || items(&call(client, "INFO")).concat().contains(&format!("{line}\r\n")));
}

/// A reply in a few words, and an error by its code.
fn brief(reply: &Reply) -> String {
    match reply {
        Reply::Null => "nil".to_owned(),
        Reply::Error(_) => reply.error_code().unwrap().to_owned(),
        Reply::Array(all) | Reply::Push(all) => {
            format!("[{}]", all.iter().map(brief).collect::<Vec<_>>().join(" "))
        }
        _ => items(reply).join(" "),
    }
}

/// Sends `script`, whose commands are set apart by `; `, as one pipeline.
#[track_caller]
fn pipeline(client: &mut Client, script: &str) -> Vec<Reply> {
    client.pipeline(script.split("; ").map(words)).unwrap()
}

#[track_caller]
fn assert_replies(client: &mut Client, script: &str, expected: &str) {
    let replies = pipeline(client, script);
    let got: Vec<_> = replies.iter().map(brief).collect();
    assert_eq!(got.join("; "), expected, "{script}: {replies:?}");
}

/// Every string and number in a reply, in order.
fn items(reply: &Reply) -> Vec<String> {
    match reply {
        Reply::Array(all) | Reply::Set(all) => all.iter().flat_map(items).collect(),
        Reply::Map(pairs) => pairs.iter().flat_map(|(a, b)| [a, b]).flat_map(items).collect(),
        Reply::Integer(number) => vec![number.to_string()],
        _ => vec![reply.as_str().unwrap_or_else(|| panic!("not text: {reply:?}")).to_owned()],
    }
}

#[track_caller]
fn assert_error(reply: &Reply, code: &str, mentions: &str) {
    let fits = matches!(reply, Reply::Error(message) if message.contains(mentions));
    assert!(fits && reply.error_code() == Some(code), "not {code} with {mentions:?}: {reply:?}");
}

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
