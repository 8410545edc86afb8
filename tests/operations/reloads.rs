//! SIGHUP: what a running replica takes anew, and what it keeps.

use std::fs;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{Cluster, Port};

use crate::certificates::Authority;
use crate::support::*;

/// Sends SIGHUP, and returns what the replica logs about it.
fn reload(cluster: &Cluster, id: u32) -> String {
    let before = cluster.log(id).len();
    // SAFETY: `kill` takes no pointer.
    assert_eq!(unsafe { libc::kill(cluster.pid(id).unwrap() as i32, libc::SIGHUP) }, 0);
    eventually("the reload is logged", || cluster.log(id)[before..].contains("reload"));
    cluster.log(id).split_off(before)
}

#[test]
fn a_new_password_holds_for_every_later_auth_and_a_bad_file_changes_nothing() {
    let cluster = launch(with_password(spec(1, "")));
    let mut old = cluster.client(1).unwrap();
    let connect = || Client::connect(&cluster.client_address(1), &Options::default()).unwrap();
    let admits = |client: &mut Client, word| client.call(&["AUTH", word]).unwrap() == Reply::ok();
    let mut waiting = connect();
    assert_eq!(waiting.call(&["PING"]).unwrap().error_code(), Some("NOAUTH"));

    edit_config(&cluster, 1, &format!("password = '{PASSWORD}'"), "password_file = 'password'");
    fs::write(cluster.dir().join("password"), "new\n").unwrap();
    let log = reload(&cluster, 1);
    assert!(log.contains("reloaded") && !log.contains("restart"), "{log}");
    assert_writes_and_reads(&mut old);
    for client in [&mut waiting, &mut connect()] {
        assert!(!admits(client, PASSWORD) && admits(client, "new"));
    }

    fs::write(cluster.dir().join("password"), "").unwrap();
    assert_contains(&reload(&cluster, 1), "password, which is empty");
    edit_config(&cluster, 1, "password_file = 'password'", "# none");
    assert_contains(&reload(&cluster, 1), "removing the password takes a restart");
    assert!(admits(&mut connect(), "new"));

    edit_config(&cluster, 1, "# none", "password = 'third'\nmax_clients = 5");
    assert_contains(&reload(&cluster, 1), "other changes too, which take a restart");
    assert!(admits(&mut connect(), "third"));
}

#[test]
fn new_certificates_serve_clients_and_peers_and_bad_ones_change_nothing() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let mut cluster = launch(on_disk(old.spec(2)));
    let mut client = cluster.client(1).unwrap();
    let address = cluster.client_address(1);
    let install = |name| fs::copy(new.file(name), old.file(name)).unwrap();

    install("replica.crt");
    assert_contains(&reload(&cluster, 1), "must be the key of the first certificate");
    install("replica.key");
    assert_contains(&reload(&cluster, 1), "UnknownIssuer");
    edit_config(&cluster, 1, "[tls]", "[tls]\nclients = false");
    assert_contains(&reload(&cluster, 1), "turning TLS on or off takes a restart");
    edit_config(&cluster, 1, "clients = false", "");
    assert_writes_and_reads(&mut cluster.client(1).unwrap());

    install("ca.crt");
    assert_contains(&reload(&cluster, 1), "reloaded");
    assert!(cluster.client(1).is_err());
    assert_writes_and_reads(&mut Client::connect(&address, &new.trusting()).unwrap());

    // From now on replica 2 has only the new files, and every write needs it.
    cluster.terminate(2).unwrap();
    cluster.start(2).unwrap();
    assert_writes_and_reads(&mut client);
}

#[test]
fn a_peer_is_called_at_its_new_address() {
    let mut cluster = Cluster::prepare(spec(2, "")).unwrap();
    let port = Port::reserve().unwrap();
    let nowhere = port.address().to_string();
    edit_config(&cluster, 1, &cluster.peer_address(2), &nowhere);
    edit_config(&cluster, 2, &cluster.peer_address(1), &nowhere);
    cluster.ids().for_each(|id| cluster.start(id).unwrap());
    eventually("it listens", || cluster.log(1).contains("listening"));

    edit_config(&cluster, 1, &nowhere, &cluster.peer_address(2));
    assert_contains(&reload(&cluster, 1), "a peer has moved");
    cluster.wait_until_all_serving().unwrap();
}
