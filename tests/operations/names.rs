//! Peers that are known by name. No lookup here leaves the machine.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use larsm::internals::tools::harness::{Cluster, ClusterSpec, Port, Process};

use crate::support::*;

const INSECURE: &str = "allow_insecure = true";

#[test]
fn a_name_that_does_not_resolve_is_logged_once_and_found_by_check() {
    let mut cluster = Cluster::prepare(ClusterSpec { shards: 8, ..spec(2, INSECURE) }).unwrap();
    // Too long for DNS, so the resolver asks nobody.
    let address = format!("{}invalid:7101", format!("{}.", "a".repeat(60)).repeat(5));
    edit_config(&cluster, 1, &cluster.peer_address(2), &address);
    let complaint = format!("cannot resolve {address}");
    let (status, report) = run(&mut for_first_replica("check", &cluster));
    assert_eq!(status, 0);
    assert_contains(&report, &format!("warn  peer name       {complaint}"));

    cluster.start(1).unwrap();
    eventually("it is logged", || cluster.log(1).contains(&complaint));
    std::thread::sleep(Duration::from_millis(1500));
    assert_eq!(cluster.log(1).matches(&complaint).count(), 1);
}

/// Replica 1, with `hosts` in the cluster's directory as its only source of names.
fn serve_with_own_names(cluster: &Cluster) -> Process {
    fs::write(cluster.dir().join("nsswitch.conf"), "hosts: files\n").unwrap();
    fs::write(cluster.dir().join("host.conf"), "multi on\n").unwrap();
    let script = r#"for file in hosts nsswitch.conf host.conf; do mount --bind $file /etc/$file; done
        exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-ec", script, "sh", BINARY]);
    command.args(for_first_replica("serve", cluster).get_args()).current_dir(cluster.dir());
    Process::spawn(command, &cluster.log_path(1)).unwrap()
}

#[test]
#[ignore = "needs unshare, user namespaces and IPv6"]
fn a_name_that_appears_late_with_a_dead_first_address_links_every_shard_promptly() {
    let shards = 32;
    let mut cluster = Cluster::prepare(ClusterSpec { shards, ..spec(2, INSECURE) }).unwrap();
    let (second, nowhere) = (cluster.peer_address(2), Port::reserve().unwrap());
    edit_config(&cluster, 1, &second, &second.replace("127.0.0.1", "second"));
    edit_config(&cluster, 2, &cluster.peer_address(1), &nowhere.address().to_string());
    // A listener whose queue is full ignores callers.
    let dead = TcpListener::bind(second.replace("127.0.0.1", "[::1]")).unwrap();
    socket2::SockRef::from(&dead).listen(0).unwrap();
    let _queued = TcpStream::connect(dead.local_addr().unwrap()).unwrap();

    fs::write(cluster.dir().join("hosts"), "").unwrap();
    cluster.start(2).unwrap();
    let _first = serve_with_own_names(&cluster);
    eventually("the name is missed", || cluster.log(1).contains("cannot resolve second:"));
    fs::write(cluster.dir().join("hosts"), "::1 second\n127.0.0.1 second\n").unwrap();
    let named = Instant::now();
    cluster.wait_until_serving(2).unwrap();
    assert!(named.elapsed() < Duration::from_secs(shards.into()) / 3, "{:?}", named.elapsed());
    assert_contains(&cluster.log(1), "resolves now");
}
