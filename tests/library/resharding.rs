//! Changing the shard count of a machine whose `split` or `restore` goes wrong.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use larsm::{Effects, Failure, Handle, Parts, Shards, Snapshot, Stamp, StateMachine};

use crate::cluster::{Cluster, DISK, eventually, serving};

#[derive(Clone, Copy, PartialEq)]
enum Quirk {
    None,
    RefusesTwoShards,
    RefusesOnceWritten,
    NamesNoShard,
    RefusesItsChunks,
    SplitsSlowly,
    AnswersSlowly,
}

static HAS_ANSWERED: AtomicBool = AtomicBool::new(false);

/// Counts the steps of updates. An update is the number of steps that it has left.
struct Tally {
    steps: u64,
    quirk: Quirk,
}

impl StateMachine for Tally {
    type Update = u64;
    type Query = ();
    type Answer = u64;

    fn prepare(&self, left: &mut u64, effects: &mut Effects<'_>) {
        effects.push(&[]);
        *left -= 1;
        if *left > 0 {
            effects.resume_when_applied();
        }
    }

    fn rewind(&self, left: &mut u64) {
        *left += 1;
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn apply(&mut self, _: &[u8], _: Stamp) {
        self.steps += 1;
    }

    fn query(&self, (): &()) -> u64 {
        self.steps
    }

    fn snapshot(&self) -> Snapshot {
        Box::new(std::iter::once(self.steps.to_le_bytes().to_vec()))
    }

    fn restore(&mut self, chunk: &[u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.steps += u64::from_le_bytes(chunk.try_into()?);
        Ok(())
    }

    fn split(&self, shards: Shards) -> Option<Parts> {
        let (mut shard, mut chunk) = (shards.of_key(KEY), self.steps.to_le_bytes().to_vec());
        match self.quirk {
            Quirk::RefusesTwoShards if shards.count() == 2 => return None,
            Quirk::RefusesOnceWritten if self.steps > 0 => return None,
            Quirk::NamesNoShard => shard = shards.count(),
            Quirk::RefusesItsChunks => chunk.clear(),
            Quirk::AnswersSlowly if shards.count() == 1 => {
                std::thread::sleep(Duration::from_millis(500));
                HAS_ANSWERED.store(true, Ordering::SeqCst);
            }
            _ => {}
        }
        let pause = Duration::from_secs(u64::from(self.quirk == Quirk::SplitsSlowly));
        let part = move || {
            std::thread::sleep(pause);
            (shard, chunk)
        };
        Some(Box::new(std::iter::once_with(part)))
    }
}

const KEY: &[u8] = b"tally";

fn start(cluster: &Cluster, quirk: Quirk) -> Handle<Tally> {
    let [replica] =
        serving([cluster.builder_of(0, move || Tally { steps: 0, quirk }).start().unwrap()]);
    replica
}

/// Leaves the command to end by itself.
fn ask_for_two_shards(cluster: &mut Cluster, settings: &str) {
    cluster.edit_config(0..1, &format!("{settings}\nshards = 2"));
    let config = cluster.config.clone();
    std::thread::spawn(move || larsm::reconfigure(&config));
}

#[test]
fn a_machine_that_refuses_some_count_is_not_resharded() {
    let mut cluster = Cluster::new(1, DISK);
    let replica = start(&cluster, Quirk::RefusesTwoShards);
    cluster.edit_config(0..1, &format!("{DISK}\nshards = 2"));
    let refusal = larsm::reconfigure(&cluster.config).unwrap_err().to_string();
    assert!(refusal.contains("has no `split`"), "{refusal}");
    assert_eq!(replica.update(KEY, 1).wait(), Ok(0));
}

/// It asks whether the machine can split, and may then still fail for want of a descriptor.
#[test]
fn a_replica_has_not_started_before_its_steward_has() {
    let cluster = Cluster::new(1, DISK);
    let builder = cluster.builder_of(0, || Tally { steps: 0, quirk: Quirk::AnswersSlowly });
    let _replica = builder.start().unwrap();
    assert!(HAS_ANSWERED.load(Ordering::SeqCst));
}

#[test]
fn a_split_that_fails_stops_the_replica_and_goes_on_once_the_program_is_mended() {
    for (quirk, cause) in [
        (Quirk::RefusesOnceWritten, "`split` gave `None`"),
        (Quirk::NamesNoShard, "a shard that does not exist"),
        (Quirk::RefusesItsChunks, "`restore` refused"),
    ] {
        let mut cluster = Cluster::new(1, DISK);
        let flawed = start(&cluster, quirk);
        flawed.update(KEY, 3).wait().unwrap();
        ask_for_two_shards(&mut cluster, DISK);
        eventually(|| flawed.error().is_some());
        let error = flawed.stop().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");

        let mended = start(&cluster, Quirk::None);
        eventually(|| cluster.data.path().join("0/layout-1/shard-1").exists());
        assert_eq!(mended.query(KEY, ()).wait(), Ok(3));
    }
}

#[test]
fn an_update_that_fails_after_its_first_step_is_not_told_that_nothing_changed() {
    const HASTY: &str = "request_timeout_ms = 700";
    let mut cluster = Cluster::new(1, HASTY);
    let replica = start(&cluster, Quirk::SplitsSlowly);
    let endless = replica.update(KEY, u64::MAX);
    eventually(|| replica.query(KEY, ()).wait().is_ok_and(|steps| steps > 0));
    ask_for_two_shards(&mut cluster, HASTY);
    assert_eq!(endless.wait(), Err(Failure::Timeout));
}
