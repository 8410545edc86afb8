//! Real replicas of a user's machine, through `Builder` and `Handle`.

use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use larsm::internals::lattice::ShardId;
use larsm::{Builder, Failure, Handle, Pending};

use crate::cluster::{Cluster, DISK, MEMORY, PATIENCE, eventually, serving};
use crate::machines::{Flaw, Map, Put};

impl Cluster {
    fn builder(&self, id: u32) -> Builder<Map> {
        self.builder_of(id, Map::default)
    }

    fn start<const N: usize>(&self, ids: [u32; N]) -> [Handle<Map>; N] {
        serving(ids.map(|id| self.builder(id).start().unwrap()))
    }
}

fn put(replica: &Handle<Map>, key: u8, value: impl Into<Vec<u8>>) -> Pending<Put> {
    replica.update([key], Put::new(key, value))
}

fn get(replica: &Handle<Map>, key: u8) -> Result<Option<Vec<u8>>, Failure> {
    replica.query([key], key).wait()
}

#[test]
fn threads_and_tasks_see_each_others_updates() {
    fn is_shareable(_: &(impl Clone + Send + Sync + 'static)) {}
    let cluster = Cluster::new(3, &format!("{MEMORY}\nshards = 4"));
    let replicas = cluster.start([0, 1, 2]);
    is_shareable(&replicas[0]);
    let threads = [0, 1, 2, 3, 4, 5].map(|key: u8| {
        let replicas = replicas.clone();
        let task = async move {
            for turn in 0..30u8 {
                let at = |offset: u8| &replicas[usize::from(key + turn + offset) % 3];
                let done = put(at(0), key, [turn]).await.unwrap();
                assert_eq!(done.previous, turn.checked_sub(1).map(|last| vec![last]));
                assert_eq!(at(2).query([key], key).await, Ok(Some(vec![turn])));
            }
        };
        std::thread::spawn(|| futures_lite::future::block_on(task))
    });
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

#[test]
fn a_key_picks_its_shard_as_a_redis_slot_does() {
    let cluster = Cluster::new(1, &format!("{MEMORY}\nshards = 4"));
    let [replica] = cluster.start([0]);
    replica.update("user", Put::new(0, "here")).wait().unwrap();
    let sees_it = |key: &str| replica.query(key, 0).wait().unwrap().is_some();
    assert!(sees_it("scores:{user}"));
    let shard = |key: &str| ShardId::of_key(key.as_bytes(), 4);
    for key in (0..40).map(|number| number.to_string()) {
        assert_eq!(sees_it(&key), shard(&key) == shard("user"), "{key}");
    }
}

#[test]
fn a_whole_cluster_restarts_from_disk_while_old_handles_live() {
    let cluster = Cluster::new(3, &format!("{DISK}\nshards = 2"));
    let old = cluster.start([0, 1, 2]);
    let puts: Vec<_> = (0..100).map(|key| put(&old[usize::from(key) % 3], key, [key])).collect();
    puts.into_iter().for_each(|put| drop(put.wait().unwrap()));
    old.iter().for_each(|replica| replica.stop().unwrap());

    let [_other, replica] = cluster.start([1, 2]);
    (0..100).for_each(|key| assert_eq!(get(&replica, key), Ok(Some(vec![key]))));
    assert_eq!(get(&old[2], 0), Err(Failure::Stopped));
}

#[test]
fn a_stopped_replica_leaves_no_file_open() {
    let cluster = Cluster::new(1, &format!("{DISK}\nshards = 2"));
    let data = cluster.data.path().canonicalize().unwrap();
    let open_files = || {
        let descriptors = std::fs::read_dir("/proc/self/fd").unwrap();
        let paths = descriptors.filter_map(|it| it.ok()?.path().read_link().ok());
        paths.filter(|path| path.starts_with(&data)).count()
    };
    let [replica] = cluster.start([0]);
    put(&replica, 0, "value").wait().unwrap();
    assert!(open_files() > 0);
    drop(replica);
    eventually(|| open_files() == 0);
}

#[test]
fn a_replica_that_lost_its_disk_gets_a_snapshot_and_keeps_it() {
    let cluster = Cluster::new(3, DISK);
    let [first, second, third] = cluster.start([0, 1, 2]);
    drop(third);
    std::fs::remove_dir_all(cluster.data.path().join("2")).unwrap();
    (0..4).for_each(|key| drop(put(&first, key, vec![key; 300_000]).wait().unwrap()));
    drop(cluster.start([2]));
    drop((first, second));

    // One peer is too few to recover from again, so this comes from its own disk.
    let [_other, third] = cluster.start([0, 2]);
    (0..4).for_each(|key| assert_eq!(get(&third, key), Ok(Some(vec![key; 300_000]))));
}

#[test]
fn failures_say_why_a_replica_cannot_serve() {
    let cluster = Cluster::new(2, "durability = 'memory'\nrequest_timeout_ms = 50");
    let first = cluster.builder(0).start().unwrap();
    assert_eq!(first.wait_until_serving(Duration::from_millis(20)), Err(Failure::Loading));
    assert_eq!(get(&first, 0), Err(Failure::Loading));

    let [first, second] = serving([first, cluster.builder(1).start().unwrap()]);
    drop(second);
    assert_eq!(put(&first, 0, "lost").wait().err(), Some(Failure::Unavailable));
    eventually(|| first.wait_until_serving(Duration::ZERO) == Err(Failure::Unavailable));

    first.stop().unwrap();
    assert_eq!(first.wait_until_serving(Duration::MAX), Err(Failure::Stopped));
    assert!(first.error().is_none());
}

#[test]
fn dropped_operations_still_count_towards_the_limit() {
    let cluster = Cluster::new(2, DISK);
    let limited = cluster.builder(0).max_in_flight(3).start().unwrap();
    let [limited, second] = serving([limited, cluster.builder(1).start().unwrap()]);
    for _ in 0..100 {
        let full = [0, 1, 2].map(|key| limited.query([key], key));
        full.into_iter().for_each(|query| assert_eq!(query.wait(), Ok(None)));
    }
    drop(second);
    (0..3).for_each(|key| drop(put(&limited.clone(), key, "kept")));
    assert_eq!(put(&limited, 3, "refused").wait().err(), Some(Failure::Busy));

    let [second] = cluster.start([1]);
    eventually(|| get(&limited, 2).is_ok_and(|value| value.is_some()));
    assert_eq!(get(&second, 3), Ok(None));
}

#[test]
fn stopping_under_load_answers_everything_and_loses_nothing_acknowledged() {
    let cluster = Cluster::new(1, &format!("{DISK}\nshards = 2"));
    for _ in 0..5 {
        let [replica] = cluster.start([0]);
        let (busy, all_busy) = mpsc::channel();
        let writers = [0, 1, 2, 3].map(|key| {
            let (replica, busy) = (replica.clone(), busy.clone());
            std::thread::spawn(move || {
                for count in 0u32.. {
                    let reads: Vec<_> = (0..20).map(|_| replica.query([key], key)).collect();
                    let written = put(&replica, key, count.to_be_bytes()).wait();
                    let mut failures = reads.into_iter().filter_map(|read| read.wait().err());
                    assert!(failures.all(|failure| failure == Failure::Stopped));
                    if let Err(failure) = written {
                        assert_eq!(failure, Failure::Stopped);
                        return count;
                    } else if count == 3 {
                        busy.send(()).unwrap();
                    }
                }
                unreachable!()
            })
        });
        writers.iter().for_each(|_| all_busy.recv_timeout(PATIENCE).unwrap());
        replica.stop().unwrap();
        let unconfirmed = writers.map(|writer| writer.join().unwrap());

        let [replica] = cluster.start([0]);
        for (key, count) in (0..).zip(unconfirmed) {
            let stored =
                u32::from_be_bytes(get(&replica, key).unwrap().unwrap().try_into().unwrap());
            assert!(stored == count || stored == count - 1, "{stored} after {count}");
        }
    }
}

#[test]
fn dropping_the_last_handle_fails_what_is_waiting() {
    let cluster = Cluster::new(2, MEMORY);
    let [first, second] = cluster.start([0, 1]);
    drop(second);
    let stuck: Vec<_> = (0..50).map(|key| put(&first, key, "stuck")).collect();
    drop(first);
    stuck.into_iter().for_each(|put| assert_eq!(put.wait().err(), Some(Failure::Stopped)));
}

#[test]
fn a_waker_may_own_the_last_handle() {
    struct Task(Mutex<Option<Handle<Map>>>);
    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            drop(self.0.lock().unwrap().take());
        }
    }
    let cluster = Cluster::new(2, DISK);
    let [first, second] = cluster.start([0, 1]);
    drop(second);
    let mut query = std::pin::pin!(first.query([0], 0));
    let waker = Waker::from(Arc::new(Task(Mutex::new(Some(first)))));
    assert!(query.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());

    // The answer wakes the task on the first replica's own thread, which then has to stop itself.
    let _second = cluster.builder(1).start().unwrap();
    eventually(|| cluster.builder(0).start().is_ok());
}

#[test]
fn a_replica_that_stops_by_itself_says_why() {
    let cluster = Cluster::new(3, DISK);
    drop(cluster.start([0, 1, 2]));
    let (stale, own) = (cluster.data.path().join("stale"), cluster.data.path().join("0"));
    std::fs::rename(&own, &stale).unwrap();
    for id in ["1", "2"] {
        std::fs::remove_dir_all(cluster.data.path().join(id)).unwrap();
    }
    let [first, _second, _third] = cluster.start([0, 1, 2]);
    drop(first);

    let foreign = cluster.builder(0).data_dir(stale).start().unwrap();
    eventually(|| foreign.wait_until_serving(Duration::ZERO) == Err(Failure::Stopped));
    assert!(foreign.error().unwrap().to_string().contains("another cluster"));
    assert_eq!(get(&foreign, 0), Err(Failure::Stopped));
    assert!(foreign.stop().is_err());
}

#[test]
fn a_start_that_cannot_work_says_why() {
    let cluster = Cluster::new(2, DISK);
    let refuses = |builder: Builder<Map>, cause: &str| {
        let error = builder.start().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    };
    refuses(cluster.builder(7), "no replica with id 7");
    refuses(cluster.builder(0).max_in_flight(0), "max_in_flight");
    refuses(Builder::new(cluster.config.clone(), 0, Map::default), "Builder::data_dir");

    let running = cluster.builder(0).start().unwrap();
    let taken = cluster.data.path().join("0");
    refuses(cluster.builder(0), &cluster.ports[0].address().to_string());
    refuses(cluster.builder(1).data_dir(&taken), taken.to_str().unwrap());
    drop(running);
    refuses(cluster.builder(1).data_dir(&taken), "belongs to replica 0");
}

#[test]
fn embedded_replicas_change_members_and_shards_and_keep_their_handles() {
    let mut cluster = Cluster::new(4, DISK);
    cluster.edit_config(0..3, &format!("{DISK}\nshards = 1"));
    let [leaver, stayer, _other] = cluster.start([0, 1, 2]);
    (0..50).for_each(|key| drop(put(&leaver, key, [key]).wait().unwrap()));
    cluster.edit_config(1..4, &format!("{DISK}\nshards = 3"));
    let newcomer = cluster.builder(3).start().unwrap();
    assert_eq!(get(&newcomer, 0), Err(Failure::Loading));

    larsm::reconfigure(&cluster.config).unwrap();
    for key in 0..50 {
        assert_eq!(put(&stayer, key, "new").wait().unwrap().previous, Some(vec![key]));
        assert_eq!(get(&newcomer, key), Ok(Some(b"new".into())));
    }
    eventually(|| leaver.error().is_some_and(|it| it.to_string().contains("has been removed")));
    assert_eq!(get(&leaver, 0), Err(Failure::Stopped));
}

#[test]
fn a_machine_that_cannot_split_keeps_its_shard_count() {
    let mut cluster = Cluster::new(1, &format!("{MEMORY}\nshards = 1"));
    let [replica] =
        serving([cluster.builder_of(0, || Map::with(Flaw::CannotSplit)).start().unwrap()]);
    cluster.edit_config(0..1, &format!("{MEMORY}\nshards = 2"));
    let refusal = larsm::reconfigure(&cluster.config).unwrap_err().to_string();
    assert!(refusal.contains("has no `split`"), "{refusal}");
    put(&replica, 0, "value").wait().unwrap();
}
