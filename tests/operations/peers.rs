//! Which replicas get in, and what their links show to someone listening.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Port};

use crate::support::*;

const SECRET: &str = "what-only-the-members-know";

/// Restarts replica 3 with one edit to its config, and shows that this alone shuts it out.
#[track_caller]
pub fn assert_shut_out(cluster: &mut Cluster, right: &str, wrong: &str, complaint: &str) {
    let (patient, hasty) = ("request_timeout_ms = 25000", "request_timeout_ms = 100");
    cluster.terminate(3).unwrap();
    edit_config(cluster, 3, right, wrong);
    edit_config(cluster, 3, patient, hasty);
    cluster.start(3).unwrap();
    cluster.wait_until_serving(3).unwrap();
    eventually(complaint, || cluster.log(1).contains(complaint));

    assert_writes_and_reads(&mut cluster.client(1).unwrap());
    let read = cluster.client(3).unwrap().call(&["GET", "probe"]).unwrap();
    assert_eq!(read.error_code(), Some("CLUSTERDOWN"));
    assert_eq!(info_field(cluster, 3, "larsm_reachable"), "3");
    assert!(!info_field(cluster, 1, "larsm_reachable").contains('3'));

    cluster.terminate(3).unwrap();
    edit_config(cluster, 3, wrong, right);
    edit_config(cluster, 3, hasty, patient);
    cluster.start(3).unwrap();
    cluster.wait_until_serving(3).unwrap();
    assert_writes_and_reads(&mut cluster.client(3).unwrap());
}

/// What two replicas send each other while they form a cluster and replicate `value`.
pub fn overhear(spec: ClusterSpec, value: &str) -> String {
    let mut cluster = Cluster::prepare(spec).unwrap();
    let (tap, nowhere) = (TcpListener::bind("127.0.0.1:0").unwrap(), Port::reserve().unwrap());
    let second = cluster.peer_address(2);
    edit_config(&cluster, 1, &second, &tap.local_addr().unwrap().to_string());
    edit_config(&cluster, 2, &cluster.peer_address(1), &nowhere.address().to_string());

    let heard = Arc::new(Mutex::new(Vec::new()));
    let recording = Arc::clone(&heard);
    thread::spawn(move || {
        for caller in tap.incoming().flatten() {
            let Ok(callee) = TcpStream::connect(&second) else { continue };
            for (from, to) in [(&caller, &callee), (&callee, &caller)] {
                let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                let recording = Arc::clone(&recording);
                thread::spawn(move || relay(from, to, &recording));
            }
        }
    });
    cluster.ids().for_each(|id| cluster.start(id).unwrap());
    cluster.wait_until_all_serving().unwrap();
    assert_eq!(cluster.client(1).unwrap().call(&["SET", "key", value]).unwrap(), Reply::ok());
    assert_eq!(cluster.client(2).unwrap().call(&["GET", "key"]).unwrap(), Reply::bulk(value));
    String::from_utf8_lossy(&heard.lock().unwrap()).into_owned()
}

fn relay(mut from: TcpStream, mut to: TcpStream, recording: &Mutex<Vec<u8>>) {
    let mut buffer = [0; 16 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        recording.lock().unwrap().extend_from_slice(&buffer[..count]);
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(std::net::Shutdown::Both);
}

#[test]
fn a_replica_without_the_cluster_secret_is_shut_out() {
    let line = format!("cluster_secret = '{SECRET}'");
    let mut cluster = launch(on_disk(spec(3, &line)));
    assert_shut_out(&mut cluster, SECRET, "a-guess", "its cluster_secret is not ours");
    assert_shut_out(&mut cluster, &line, "# no secret", "having a cluster_secret differs");
}

#[test]
fn the_cluster_secret_never_crosses_the_wire() {
    let traffic = overhear(spec(2, &format!("cluster_secret = '{SECRET}'")), "plain to see");
    assert!(traffic.contains("plain to see"));
    assert!(!traffic.contains(SECRET));
}

#[test]
fn a_change_takes_the_cluster_secret_and_not_just_the_password() {
    let secret = format!("cluster_secret = '{SECRET}'");
    let cluster = launch(with_password(spec(3, &secret)));
    cluster.set_shape(&[1, 2, 3], 3).unwrap();
    let config = std::fs::read_to_string(cluster.operator_config_path()).unwrap();
    for wrong in ["", "cluster_secret = 'what-an-outsider-guesses'"] {
        std::fs::write(cluster.operator_config_path(), config.replace(&secret, wrong)).unwrap();
        let (status, text) = run(&mut cluster.reconfigure_command());
        assert!(status == 1 && text.contains("cluster_secret"), "{text}");
    }
    assert_eq!(metric(&cluster, 1, "larsm_era"), 0.0);

    std::fs::write(cluster.operator_config_path(), config).unwrap();
    cluster.reconfigure().unwrap();
    assert_eq!(metric(&cluster, 1, "larsm_era"), 1.0);
}
