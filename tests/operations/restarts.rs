//! Stopping replicas on purpose.

use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use larsm::internals::tools::client::{Client, Options, Reply};
use larsm::internals::tools::harness::{Cluster, ClusterSpec};

use crate::support::*;

#[test]
fn sigterm_answers_the_request_under_way() {
    let mut cluster = launch(ClusterSpec { proxied: true, ..spec(3, "") });
    let (mut writer, idle) = (cluster.client(1).unwrap(), connect(&cluster.client_address(1)));
    let commands = metric(&cluster, 1, "larsm_commands_total");
    cluster.links().stall(2, 1);
    cluster.links().stall(3, 1);
    writer.queue(&["SET", "key", "in flight"]);
    writer.flush().unwrap();
    eventually("the write is taken", || metric(&cluster, 1, "larsm_commands_total") > commands);

    // SAFETY: `kill` takes no pointer, and the harness has not reaped this child.
    assert_eq!(unsafe { libc::kill(cluster.pid(1).unwrap() as i32, libc::SIGTERM) }, 0);
    assert_eq!(read_until_closed(idle), "");
    assert_eq!(http_get(&cluster, 1, "/readyz"), (503, "this replica is stopping\n".into()));
    assert!(TcpStream::connect(cluster.client_address(1)).is_err());

    cluster.links().heal();
    assert_eq!(writer.receive().unwrap(), Reply::ok());
    assert_eq!(cluster.wait_for_exit(1).unwrap().code(), Some(0));
    assert_eq!(cluster.client(2).unwrap().call(&["GET", "key"]).unwrap(), Reply::bulk("in flight"));
}

#[test]
fn a_rolling_restart_on_disk_loses_no_acknowledged_write() {
    roll_under_load(launch(on_disk(spec(3, ""))));
}

#[test]
fn a_rolling_restart_in_memory_loses_no_acknowledged_write() {
    roll_under_load(launch(spec(3, "")));
}

#[derive(Default)]
struct Load {
    acknowledged: AtomicUsize,
    over: AtomicBool,
}

impl Load {
    /// Writes new keys, moving to the next replica on any failure. Returns those acknowledged.
    fn write(&self, addresses: &[String], writer: usize) -> Vec<String> {
        let mut keys = (0u64..).map(|number| format!("{writer}:{number}"));
        let mut written = Vec::new();
        for address in
            addresses.iter().cycle().skip(writer).take_while(|_| !self.over.load(Relaxed))
        {
            let Ok(mut client) = Client::connect(address, &Options::default()) else { continue };
            for key in keys.by_ref().take(50) {
                match client.call(&["SET", &key, &key]) {
                    Ok(reply) if reply == Reply::ok() => written.push(key),
                    Ok(reply) => {
                        assert_eq!(reply.error_code(), Some("LOADING"), "{reply:?}");
                        break;
                    }
                    Err(_) => break,
                }
                self.acknowledged.fetch_add(1, Relaxed);
            }
        }
        written
    }

    fn wait_for_progress(&self) {
        let before = self.acknowledged.load(Relaxed);
        eventually("more writes succeed", || self.acknowledged.load(Relaxed) > before + 100);
    }
}

fn roll_under_load(mut cluster: Cluster) {
    let load = std::sync::Arc::new(Load::default());
    let writers = [0, 1, 2].map(|writer| {
        let (load, addresses) = (load.clone(), cluster.client_addresses());
        thread::spawn(move || load.write(&addresses, writer))
    });
    for id in cluster.ids() {
        load.wait_for_progress();
        assert_eq!(cluster.terminate(id).unwrap().code(), Some(0));
        load.wait_for_progress();
        cluster.start(id).unwrap();
        let mut status = larsm(&["status", "--all", "--wait", "60s", "--config"]);
        let (status, report) = run(status.arg(cluster.config_path(id)));
        assert_eq!(status, 0, "{report}");
    }
    load.wait_for_progress();
    load.over.store(true, Relaxed);

    let keys: Vec<_> = writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect();
    for id in cluster.ids() {
        let values = cluster.client(id).unwrap().pipeline(keys.iter().map(|key| ["GET", key]));
        for (key, value) in keys.iter().zip(values.unwrap()) {
            assert_eq!(value, Reply::bulk(key), "on replica {id}");
        }
    }
}
