//! What Sentinel clients are told, and that stock ones fail over by it.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, PATIENCE, Process};

use crate::programs::{SCRIPTS, installed};
use crate::secured::Credentials;
use crate::{assert_error, assert_replies, call, items, launch_with, spec, wait_until};

fn fields(reply: &Reply) -> BTreeMap<String, String> {
    items(reply).chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect()
}

/// Each instance in a list, as `flags host:port`.
fn listed(client: &mut Client, line: &str) -> Vec<String> {
    let reply = call(client, line);
    let all = reply.as_array().unwrap().iter().map(fields);
    all.map(|it| format!("{} {}:{}", it["flags"], it["ip"], it["port"])).collect()
}

#[test]
fn a_ready_replica_names_itself_and_one_that_is_not_sends_clients_on() {
    let extra_config = "cluster_name = 'main'\npassword = 'sesame'".to_owned();
    let password = Some(larsm::internals::config::Secret::new("sesame"));
    let client = Options { password, ..Options::default() };
    let mut cluster = launch_with(ClusterSpec { extra_config, client, ..spec() });
    let (mut client, all) = (cluster.client(2).unwrap(), cluster.client_addresses());
    let mut stranger = Client::connect(&all[1], &Options::default()).unwrap();
    assert_replies(&mut stranger, "SENTINEL masters", "NOAUTH");

    assert_eq!(
        items(&call(&mut client, "SENTINEL get-master-addr-by-name main")).join(":"),
        all[1]
    );
    assert_eq!(listed(&mut client, "SENTINEL masters"), [format!("master {}", all[1])]);
    for (list, flag) in [("replicas", "slave"), ("slaves", "slave"), ("sentinels", "sentinel")] {
        let others = [0, 2].map(|index| format!("{flag} {}", all[index]));
        assert_eq!(listed(&mut client, &format!("SENTINEL {list} main")), others);
    }
    assert_replies(&mut client, "SENTINEL get-master-addr-by-name larsm", "nil");
    assert_error(&call(&mut client, "SENTINEL master larsm"), "ERR", "No such master");

    cluster.kill(1);
    wait_until("the dead replica is not offered", || {
        listed(&mut client, "SENTINEL replicas main") == [format!("slave {}", all[2])]
    });
    let master = fields(&call(&mut client, "SENTINEL master main"));
    let counts = ["name", "num-slaves", "num-other-sentinels", "quorum"].map(|it| &master[it]);
    assert_eq!(counts, ["main", "1", "2", "2"]);
    assert!(items(&call(&mut client, "SENTINEL ckquorum main"))[0].starts_with("OK 2 "));

    cluster.kill(3);
    wait_until("a minority names no master", || {
        call(&mut client, "SENTINEL get-master-addr-by-name main") == Reply::Null
    });
    let script =
        "SENTINEL masters; SENTINEL replicas main; SENTINEL master main; SENTINEL ckquorum main";
    assert_replies(&mut client, script, "[]; []; NOQUORUM; NOQUORUM");
}

/// A script gets a file's name and the addresses, and finds any `PASSWORD` and `CA_FILE` in its
/// environment. It writes through replica 1, prints `working`, and waits for that file. It must then
/// read everything back and write again through another replica.
fn ride_out(mut script: Command, spec: ClusterSpec, fault: fn(&mut Cluster)) {
    let mut cluster = launch_with(spec);
    let (signal, log) = (cluster.dir().join("signal"), cluster.dir().join("script.log"));
    script.arg(&signal).args(cluster.client_addresses());
    let mut script = Process::spawn(script, &log).unwrap();
    let printed = || fs::read_to_string(&log).unwrap();
    wait_until("the script works", || {
        printed().contains("working") || script.exit_status().is_some()
    });
    fault(&mut cluster);
    fs::write(signal, "").unwrap();
    let succeeded = script.wait_for_exit(PATIENCE).is_some_and(|it| it.success());
    assert!(succeeded && printed().ends_with("passed\n"), "{}", printed());
    assert_eq!(call(&mut cluster.client(3).unwrap(), "GET key:0"), Reply::bulk("after"));
}

fn cut_off(cluster: &mut Cluster) {
    cluster.links().isolate(1);
    let mut client = cluster.client(1).unwrap();
    wait_until("it is not ready", || client.info().unwrap().get("larsm_ready") == Some("0"));
}

fn fails_over(interpreter: impl AsRef<Path>, name: &str) {
    let script = || {
        let mut script = Command::new(interpreter.as_ref());
        script.arg(Path::new(SCRIPTS).join(name)).env("NODE_PATH", installed("node/node_modules"));
        script.env_remove("PASSWORD").env_remove("CA_FILE");
        script
    };
    ride_out(script(), spec(), |cluster| cluster.kill(1));

    let (credentials, mut secured) = (Credentials::new(), script());
    secured.env("PASSWORD", credentials.password()).env("CA_FILE", credentials.file("ca.crt"));
    ride_out(secured, credentials.secure(spec()), |cluster| cluster.kill(1));

    // What the docs add so that a client leaves a replica that lives on without a majority.
    let (mut wary, request_timeout) = (script(), std::time::Duration::from_secs(2));
    wary.env("LEAVE_MINORITY", "1");
    ride_out(wary, ClusterSpec { proxied: true, request_timeout, ..spec() }, cut_off);
}

#[test]
#[ignore = "needs redis-py"]
fn redis_py_fails_over() {
    fails_over(installed("python/bin/python"), "sentinel.py");
}

#[test]
#[ignore = "needs ioredis"]
fn ioredis_fails_over() {
    fails_over("node", "sentinel.js");
}

#[test]
#[ignore = "needs redis-rb"]
fn redis_rb_fails_over() {
    fails_over("ruby", "sentinel.rb");
}
