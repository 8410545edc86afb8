//! The steps of docs/operations.md, from the last binary that wrote format 1.

use std::collections::BTreeMap;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{env, fs};

use larsm::internals::storage::FORMAT;
use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Process};

use crate::backup::back_up;
use crate::support::*;
use crate::{databases, sample};

pub const FORMAT_1_BINARY: &str = "LARSM_FORMAT_1_BINARY";

fn old_binary() -> PathBuf {
    let advice = "set LARSM_FORMAT_1_BINARY to what tests/build-format-1 prints";
    fs::canonicalize(env::var_os(FORMAT_1_BINARY).expect(advice)).expect(advice)
}

fn with_old_binary(command: &Command) -> Command {
    let mut old = Command::new(old_binary());
    old.args(command.get_args());
    old
}

/// What one client was told.
#[derive(Default)]
struct Promises {
    /// Reads, with what they must answer.
    reads: Vec<(String, Reply)>,
    adds: i64,
    doubtful_adds: i64,
}

/// A client of one replica that makes every write of format 1, and comes back after a restart.
struct Writer {
    id: u32,
    progress: Arc<(AtomicUsize, AtomicBool)>,
    thread: JoinHandle<Promises>,
}

impl Writer {
    fn start(cluster: &Cluster, id: u32) -> Self {
        let (address, progress) = (cluster.client_address(id), Arc::<(_, AtomicBool)>::default());
        let shared = Arc::clone(&progress);
        let thread = thread::spawn(move || write(&address, id, &shared.0, &shared.1));
        Self { id, progress, thread }
    }

    fn await_writes(&self) {
        let wanted = self.progress.0.load(SeqCst) + 30;
        wait_until(&format!("replica {} takes writes", self.id), || {
            assert!(!self.thread.is_finished());
            self.progress.0.load(SeqCst) >= wanted
        });
    }

    fn finish(self) -> (u32, Promises) {
        self.progress.1.store(true, SeqCst);
        (self.id, self.thread.join().unwrap())
    }
}

fn write(address: &str, id: u32, acknowledged: &AtomicUsize, is_stopping: &AtomicBool) -> Promises {
    const STEPS: [(&[&str], &str, i64); 7] = [
        (&["SET @:# value"], "STRLEN @:#", 5),
        (&["SET @:# value EX 100000"], "STRLEN @:#", 5),
        (&["HSET @:hash # value"], "HEXISTS @:hash #", 1),
        (&["SADD @:set #"], "SISMEMBER @:set #", 1),
        (&["SET @:# value", "DEL @:#"], "EXISTS @:#", 0),
        (&["HSET @:hash # value", "HDEL @:hash #"], "HEXISTS @:hash #", 0),
        (&["SADD @:set #", "SREM @:set #"], "SISMEMBER @:set #", 0),
    ];
    let (mut promises, mut connection) = (Promises::default(), None);
    let mut is_acknowledged = |line: &str| {
        let client =
            connection.take().or_else(|| Client::connect(address, &Options::default()).ok());
        let words = Vec::from_iter(line.split(' '));
        let answer = client.and_then(|mut it| Some((it.call(&words).ok()?, it)));
        let Some((reply, client)) = answer else {
            thread::sleep(Duration::from_millis(20));
            return false;
        };
        connection = Some(client);
        let code = reply.error_code();
        assert!(matches!(code, None | Some("TIMEOUT" | "CLUSTERDOWN" | "LOADING")), "{reply:?}");
        thread::sleep(Duration::from_millis(1));
        code.is_none()
    };
    let steps = STEPS.iter().cycle().enumerate().take_while(|_| !is_stopping.load(SeqCst));
    for (number, &(writes, read, answer)) in steps {
        let fill =
            |line: &str| line.replace('@', &id.to_string()).replace('#', &number.to_string());
        if writes.iter().all(|line| is_acknowledged(&fill(line))) {
            promises.reads.push((fill(read), Reply::Integer(answer)));
            acknowledged.fetch_add(1, SeqCst);
        }
        match is_acknowledged(&fill("COUNTER.ADD @:counter 1")) {
            true => promises.adds += 1,
            false => promises.doubtful_adds += 1,
        }
    }
    promises
}

fn assert_kept(cluster: &Cluster, promises: &[(u32, Promises)]) {
    for id in cluster.ids() {
        let client = &mut cluster.client(id).unwrap();
        sample::assert_present(client, "old:");
        for (writer, Promises { reads, adds, doubtful_adds }) in promises {
            let lines = reads.iter().map(|(line, _)| Vec::from_iter(line.split(' ')));
            for (reply, (line, expected)) in client.pipeline(lines).unwrap().iter().zip(reads) {
                assert_eq!(reply, expected, "{line} on replica {id}");
            }
            let sum = call(client, &format!("COUNTER.GET {writer}:counter")).as_integer().unwrap();
            assert!((*adds..=adds + doubtful_adds).contains(&sum), "{sum} after {adds} adds");
        }
        let log = cluster.log(id);
        assert!(!log.contains("damaged") && !log.contains("other results"), "{log}");
    }
}

#[test]
#[ignore = "needs LARSM_FORMAT_1_BINARY"]
fn replicas_restart_one_at_a_time_under_load_and_lose_nothing() {
    for is_killed in [false, true] {
        let bin = tempfile::tempdir().unwrap();
        let (binary, request_timeout) = (bin.path().join("larsm"), Duration::from_secs(1));
        symlink(old_binary(), &binary).unwrap();
        let mut cluster =
            launch(ClusterSpec { binary: binary.clone(), request_timeout, ..spec(3) });
        sample::write(&mut cluster.client(1).unwrap(), "old:");
        let writers = [1, 2, 3].map(|id| Writer::start(&cluster, id));
        writers.iter().for_each(Writer::await_writes);

        fs::remove_file(&binary).unwrap();
        symlink(LARSM, &binary).unwrap();
        // Whichever release has the majority serves.
        for (id, serving) in [(1, 1..3), (2, 0..2), (3, 0..3)] {
            if is_killed {
                cluster.kill(id)
            } else {
                stop(&mut cluster, id)
            }
            start(&mut cluster, &[id]);
            writers[serving].iter().for_each(Writer::await_writes);
            if id == 1 {
                wait_for_log(&cluster, 1, "the protocol version differs");
                assert_error(&ask(&cluster, 1, "GET old:string"), "CLUSTERDOWN", "");
            }
        }
        let promises = writers.map(Writer::finish);
        cluster.ids().for_each(|id| _ = insist(&cluster, id, "DBSIZE"));
        assert_kept(&cluster, &promises);
        cluster.ids().for_each(|id| cluster.kill(id));
        start(&mut cluster, &[1, 2, 3]);
        for id in cluster.ids() {
            assert_eq!(insist(&cluster, id, "INCR ordered"), Reply::Integer(id.into()));
        }
        assert_kept(&cluster, &promises);
    }
}

#[test]
#[ignore = "needs LARSM_FORMAT_1_BINARY"]
fn a_cluster_in_memory_moves_by_a_backup() {
    let mut cluster = launch(ClusterSpec { binary: old_binary(), ..in_memory(3) });
    sample::write(&mut cluster.client(1).unwrap(), "old:");
    let restart_read_only = |id| {
        assert_eq!(ask(&cluster, id, "COUNTER.ADD late 1"), Reply::ok());
        stop(&mut cluster, id);
        let mut command =
            with_old_binary(&as_replica("serve", &cluster, id, &cluster.data_dir(id)));
        command.arg("--read-only");
        let replica = Process::spawn(command, &cluster.log_path(id)).unwrap();
        wait_for_state(&cluster, id, "serving");
        assert_error(&ask(&cluster, id, "COUNTER.ADD late 1"), "READONLY", "--read-only");
        replica
    };
    let old = [1, 2, 3].map(restart_read_only);
    let file = back_up(&cluster, "backup");
    drop(old);

    let _new = [1, 2, 3].map(|id| serve_with(&cluster, id, &["--restore", file.to_str().unwrap()]));
    cluster.ids().for_each(|id| wait_for_state(&cluster, id, "serving"));
    databases::write(&mut cluster.client(1).unwrap(), "new:");
    for id in cluster.ids() {
        let client = &mut cluster.client(id).unwrap();
        sample::assert_present(client, "old:");
        databases::assert_present(client, "new:");
        assert_eq!(call(client, "COUNTER.GET late"), Reply::Integer(3));
    }
}

fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let of = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    files(dir, "").into_iter().flat_map(of).collect()
}

#[test]
#[ignore = "needs LARSM_FORMAT_1_BINARY"]
fn the_old_binary_refuses_what_the_new_one_has_opened_and_changes_nothing() {
    let mut cluster = launch(ClusterSpec { binary: old_binary(), ..spec(3) });
    sample::write(&mut cluster.client(1).unwrap(), "old:");
    let complaint = format!("it is in format {FORMAT}");
    let upgrade = |cluster: &mut Cluster, id| {
        cluster.kill(id);
        let replica = serve_with(cluster, id, &[]);
        wait_for_state(cluster, id, "serving");
        replica
    };
    let assert_refused = |cluster: &Cluster| {
        let dir = cluster.data_dir(1);
        let before = contents(&dir);
        expect_exit(with_old_binary(&as_replica("serve", cluster, 1, &dir)), 1, &complaint);
        assert!(contents(&dir) == before);
    };
    drop(upgrade(&mut cluster, 1));
    assert_refused(&cluster);

    // The way back, while the old release has its majority.
    cluster.wipe(1).unwrap();
    start(&mut cluster, &[1]);
    sample::assert_present(&mut cluster.client(1).unwrap(), "old:");

    let new = [1, 2, 3].map(|id| upgrade(&mut cluster, id));
    databases::write(&mut cluster.client(1).unwrap(), "new:");
    let file = back_up(&cluster, "backup");
    drop(new);
    assert_refused(&cluster);
    let mut restore = as_replica("restore", &cluster, 1, &cluster.dir().join("restored"));
    expect_exit(with_old_binary(restore.arg(file)), 1, &complaint);

    let _new = [1, 2].map(|id| upgrade(&mut cluster, id));
    sample::assert_present(&mut cluster.client(1).unwrap(), "old:");
    databases::assert_present(&mut cluster.client(1).unwrap(), "new:");
}
