//! Makes the fixtures, for when there is a new format. Those of a released one must not change.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, thread};

use larsm::internals::storage::FORMAT;
use larsm::internals::tools::client::Reply;
use larsm::internals::tools::harness::{Cluster, ClusterSpec, Shape};

use crate::backup::back_up;
use crate::support::*;
use crate::upgrade::FORMAT_1_BINARY;
use crate::{databases, in_flight, sample, structures};

/// On each link, so that there is time to kill between an acceptance and its answer.
const DELAY: Duration = Duration::from_millis(400);

struct Maker {
    binary: PathBuf,
    format: u32,
    out: PathBuf,
}

impl Maker {
    fn launch(&self, replicas: u32) -> Cluster {
        let binary = self.binary.clone();
        launch(ClusterSpec { binary, shards: 1, proxied: true, ..spec(replicas) })
    }

    fn keep(&self, cluster: &Cluster, name: &str) {
        for id in cluster.ids().filter(|&id| cluster.data_dir(id).exists()) {
            let copy = self.out.join(name).join(format!("replica-{id}"));
            copy_dir(&cluster.data_dir(id), &copy);
            ["lock", "reserve"].iter().for_each(|name| _ = fs::remove_file(copy.join(name)));
            let layout = files(&copy, "layout-").pop().unwrap_or(copy);
            for log in files(&layout.join("shard-0"), "log-") {
                fs::write(&log, read_trimmed(&log)).unwrap();
            }
        }
    }

    fn write_samples(&self, cluster: &Cluster, id: u32, prefix: &str) {
        let client = &mut cluster.client(id).unwrap();
        sample::write(client, prefix);
        if self.format > 1 {
            databases::write(client, prefix);
        }
    }

    /// A cluster of one, with a flush in its log.
    fn flushed(&self) {
        let mut alone = self.launch(1);
        write_and_flush(&alone);
        self.write_samples(&alone, 1, "log:");
        stop(&mut alone, 1);
        self.keep(&alone, "flushed");
    }

    /// Replicas 1 and 2 hold the samples in the snapshot and again in the log. Replica 3 is empty.
    fn cluster_and_backup(&self) {
        let mut cluster = self.launch(3);
        cluster.wipe(3).unwrap();
        write_and_flush(&cluster);
        self.write_samples(&cluster, 1, "snapshot:");
        force_snapshots(&cluster);
        self.write_samples(&cluster, 2, "log:");
        if self.format > 1 {
            wait_until("a fence frees them", || figure(&cluster, 2, "larsm_tombstones") == 0);
        }
        fs::copy(back_up(&cluster, "backup"), self.out.join("backup")).unwrap();
        [1, 2].into_iter().for_each(|id| stop(&mut cluster, id));
        cluster.start(3).unwrap();
        wait_for_state(&cluster, 3, "forming");
        stop(&mut cluster, 3);
        self.keep(&cluster, "cluster");
    }

    /// The other types, in the snapshots of replicas 1 and 2 and again in their logs.
    fn structures(&self) {
        let mut cluster = self.launch(3);
        cluster.kill(3);
        structures::write(&mut cluster.client(1).unwrap(), "snapshot:");
        force_snapshots(&cluster);
        structures::write(&mut cluster.client(2).unwrap(), "log:");
        fs::copy(back_up(&cluster, "backup"), self.out.join("structures-backup")).unwrap();
        [1, 2].into_iter().for_each(|id| stop(&mut cluster, id));
        self.keep(&cluster, "structures");
    }

    /// Resharded, and then without replica 3. The logs hold the end of one era and the start of the next.
    fn changed(&self) {
        let mut cluster = launch(ClusterSpec { binary: self.binary.clone(), ..spec(3) });
        for (prefix, members) in [("first:", &[1, 2, 3][..]), ("second:", &[1, 2])] {
            self.write_samples(&cluster, 1, prefix);
            cluster.set_shape(members, 1).unwrap();
            cluster.reconfigure().unwrap();
        }
        self.write_samples(&cluster, 2, "third:");
        cluster.wipe(3).unwrap();
        [1, 2].into_iter().for_each(|id| stop(&mut cluster, id));
        self.keep(&cluster, "changed");
    }

    /// Replica 3 is behind by more than the others keep. They were killed with some writes on both
    /// their disks and some on the second's alone, and had learned none of those.
    fn killed(&self) {
        let mut cluster = self.launch(3);
        let mut clients = [1, 2, 3].map(|id| cluster.client(id).unwrap());
        sample::write(&mut clients[2], "early:");
        assert_eq!(call(&mut clients[2], "SADD doomed member"), Reply::Integer(1));
        in_flight::write_before(&mut clients[2], "on-both:");
        cluster.kill(3);
        assert_eq!(call(&mut clients[0], "DEL doomed"), Reply::Integer(1));
        sample::write(&mut clients[0], "missed:");
        force_snapshots(&cluster);
        in_flight::write_before(&mut clients[1], "on-second:");

        slow_down(&cluster);
        let on_both = in_flight::send(&mut clients[0], "on-both:");
        thread::sleep(DELAY / 2);
        let on_second = in_flight::send(&mut clients[1], "on-second:");
        kill_once_both(&mut cluster, |cluster, id| has_logged(cluster, id, &on_both));
        assert!(has_logged(&cluster, 2, &on_second) && !has_logged(&cluster, 1, &on_second));
        self.keep(&cluster, "killed");
    }

    /// Replicas 1 and 2 were killed with a flush accepted, and not learned.
    fn killed_flushing(&self) {
        let mut cluster = self.launch(3);
        let mut client = cluster.client(1).unwrap();
        sample::write(&mut cluster.client(3).unwrap(), "early:");
        cluster.kill(3);
        sample::write(&mut client, "missed:");
        slow_down(&cluster);
        let before = [1, 2].map(|id| logged(&cluster, id).len());
        client.queue(&["FLUSHALL"]);
        client.flush().unwrap();
        kill_once_both(&mut cluster, |it, id| logged(it, id).len() > before[id as usize - 1]);
        self.keep(&cluster, "killed-flushing");
    }
}

fn write_and_flush(cluster: &Cluster) {
    assert_eq!(ask(cluster, 1, "SET flushed value"), Reply::ok());
    assert_eq!(ask(cluster, 1, "FLUSHALL"), Reply::ok());
}

/// Overwrites a key until replicas 1 and 2 have replaced their first logs.
fn force_snapshots(cluster: &Cluster) {
    let mut client = cluster.client(1).unwrap();
    let shards = [1, 2].map(|id| cluster.data_dir(id).join("shard-0"));
    let length = || fs::metadata(shards[0].join("log-00000001")).unwrap().len();
    let mut overwrite = |bytes| {
        assert_eq!(call(&mut client, &format!("SET filler {}", "f".repeat(bytes))), Reply::ok());
    };
    // The last values are small, since the fixture keeps them.
    while length() < 29 << 20 {
        overwrite(1 << 20);
    }
    while shards.iter().any(|shard| !shard.join("log-00000002").exists()) {
        overwrite(2000);
    }
    wait_until("the first logs go", || shards.iter().all(|it| files(it, "").len() == 3));
    assert_eq!(call(&mut client, "DEL filler"), Reply::Integer(1));
}

fn slow_down(cluster: &Cluster) {
    // Upkeep must end first, and the links then settle.
    thread::sleep(5 * DELAY);
    cluster.links().shape(Shape { delay: DELAY, ..Shape::default() });
    thread::sleep(3 * DELAY);
}

fn logged(cluster: &Cluster, id: u32) -> Vec<u8> {
    let log = read_trimmed(&files(&cluster.data_dir(id).join("shard-0"), "log-").pop().unwrap());
    log.chunks(512).flat_map(|sector| sector.iter().take(496)).copied().collect()
}

fn has_logged(cluster: &Cluster, id: u32, bytes: &[u8]) -> bool {
    logged(cluster, id).windows(bytes.len()).any(|window| window == bytes)
}

fn kill_once_both(cluster: &mut Cluster, has_accepted: impl Fn(&Cluster, u32) -> bool) {
    wait_until("both have accepted", || [1, 2].iter().all(|&id| has_accepted(cluster, id)));
    [1, 2].into_iter().for_each(|id| cluster.kill(id));
}

#[test]
#[ignore = "writes fixtures under target/tmp: of format 1 if LARSM_FORMAT_1_BINARY is set"]
fn write_fixtures() {
    let (binary, format) =
        env::var_os(FORMAT_1_BINARY).map_or((LARSM.into(), FORMAT), |it| (it, 1));
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("format-{format}"));
    let _ = fs::remove_dir_all(&out);
    let maker = Maker { binary: binary.into(), format, out };
    maker.flushed();
    maker.cluster_and_backup();
    maker.killed();
    maker.killed_flushing();
    if format > 1 {
        maker.structures();
        maker.changed();
    }
}
