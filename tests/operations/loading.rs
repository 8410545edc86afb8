//! A replica answers while it reads its data.

use std::fs;

use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec, PATIENCE, Process};
use rustix::fs::{CWD, Mode, mkfifoat};

use crate::certificates::Authority;
use crate::support::*;

fn stand_ins(replica: &Process) -> usize {
    let threads = fs::read_dir(format!("/proc/{}/task", replica.pid())).unwrap();
    let names = threads.flat_map(|thread| fs::read_to_string(thread.unwrap().path().join("comm")));
    names.filter(|name| name == "stand-in\n").count()
}

/// A replica whose data comes through a named pipe, and so takes as long as the test likes.
fn start_loading(spec: ClusterSpec) -> (Cluster, Process) {
    let cluster = Cluster::prepare(ClusterSpec { shards: 1, ..spec }).unwrap();
    mkfifoat(CWD, cluster.dir().join("data"), Mode::RWXU).unwrap();
    let mut serve = for_first_replica("serve", &cluster);
    serve.arg("--restore").arg(cluster.dir().join("data"));
    let replica = Process::spawn(serve, &cluster.log_path(1)).unwrap();
    eventually("it answers", || cluster.client(1).and_then(|mut it| it.info()).is_ok());
    (cluster, replica)
}

#[test]
fn probes_and_clients_are_answered_while_data_loads() {
    let source = launch(spec(1, ""));
    source.client(1).unwrap().call(&["SET", "key", "kept"]).unwrap();
    let backup = source.dir().join("backup");
    assert_eq!(run(larsm(&["backup", "--config"]).arg(source.config_path(1)).arg(&backup)).0, 0);

    let authority = Authority::new("ours");
    for spec in [spec(1, ""), with_password(authority.spec(1))] {
        let (cluster, replica) = start_loading(spec);
        let reason = "this replica is loading its data into memory";
        assert_eq!(http_get(&cluster, 1, "/healthz").0, 200);
        assert_eq!(http_get(&cluster, 1, "/readyz"), (503, format!("{reason}\n")));
        assert_eq!(metric(&cluster, 1, "larsm_ready"), 0.0);
        assert_eq!(info_field(&cluster, 1, "loading"), "1");
        assert_contains(
            &run(larsm(&["status", "--config"]).arg(cluster.config_path(1))).1,
            "loading",
        );
        let (mut early, refusal) = (cluster.client(1).unwrap(), format!("LOADING {reason}"));
        let replies =
            early.pipeline([&["SET", "key", "lost"][..], &["ECHO", "hi"], &["GET", "key"]]);
        let refused = || Reply::Error(refusal.clone());
        assert_eq!(replies.unwrap(), [refused(), Reply::bulk("hi"), refused()]);

        fs::write(cluster.dir().join("data"), fs::read(&backup).unwrap()).unwrap();
        eventually("it is ready", || http_get(&cluster, 1, "/readyz").0 == 200);
        assert_eq!(early.call(&["GET", "key"]).unwrap(), Reply::bulk("kept"));
        assert_writes_and_reads(&mut early);

        let mut late = cluster.client(1).unwrap();
        assert_writes_and_reads(&mut late);
        assert_eq!(stand_ins(&replica), 1);
        drop(early);
        eventually("the extra thread ends", || stand_ins(&replica) == 0);
        assert_writes_and_reads(&mut late);
    }
}

#[test]
fn a_load_that_fails_ends_the_process_although_a_client_waits() {
    let (cluster, mut replica) = start_loading(spec(1, ""));
    let _waiting = cluster.client(1).unwrap();
    fs::write(cluster.dir().join("data"), "not a backup").unwrap();
    assert_eq!(replica.wait_for_exit(PATIENCE).unwrap().code(), Some(1));
    assert_contains(&cluster.log(1), "as a larsm backup");
}
