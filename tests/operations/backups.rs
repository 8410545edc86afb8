//! What `larsm backup` leaves in its directory.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use larsm::internals::tools::harness::{PATIENCE, Process};

use crate::support::*;

fn names_in(dir: &Path) -> Vec<String> {
    dir.read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn an_interrupted_backup_leaves_the_last_one_and_nothing_else() {
    let (cluster, dir) = (launch(spec(1, "")), tempfile::tempdir().unwrap());
    let backup = |node: &str| {
        let mut command = larsm(&["backup", "--nodes", node, "latest"]);
        command.current_dir(dir.path());
        command
    };
    let contents = || fs::read(dir.path().join("latest")).unwrap();
    assert_eq!(run(&mut backup(&cluster.client_address(1))).0, 0);
    let first = contents();

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGKILL] {
        let mut process =
            Process::start(backup(&silent.local_addr().unwrap().to_string())).unwrap();
        let _under_way = silent.accept().unwrap();
        process.signal(signal).unwrap();
        assert!(!process.wait_for_exit(PATIENCE).unwrap().success());
        assert_eq!(names_in(dir.path()), ["latest"]);
        assert_eq!(contents(), first);
    }

    assert_writes_and_reads(&mut cluster.client(1).unwrap());
    assert_eq!(run(&mut backup(&cluster.client_address(1))).0, 0);
    assert_eq!(names_in(dir.path()), ["latest"]);
    assert!(contents().len() > first.len());
}
