//! The log, snapshot and backup readers.
//!
//! An input is three bytes, then length-prefixed pieces. The product's own writer seals each piece
//! as a group of the log or a block of the file, so that any piece gets past the checksums. If the
//! first byte is odd, a bit at the offset in the next two is then flipped, which must be noticed.

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use larsm::StateMachine;
use larsm::internals::base::codec::{Put, Reader};
use larsm::internals::base::rope::Rope;
use larsm::internals::redis::keyspace::{Store, read_backup};
use larsm::internals::replica::{Now, Phase};
use larsm::internals::storage::backup::BackupWriter;
use larsm::internals::storage::formats::{
    BlockWriter, Generation, Group, MANIFEST, Manifest, SNAPSHOT_MAGIC, encode_group,
};
use larsm::internals::storage::{self, Disk, Owner, Sectors, Space, Usage};

use super::cluster::{Node, START, Worded, blank, request, settings};
use super::resp::{DATA_COMMANDS, converse, lone_replica};

const FIRST: Generation = Generation(1);
const OWNER: Owner = Owner(1);

const EXERCISE: &str = "keys *\nhgetall h\nwatch a n\nsrem s m\ncounter.add n 1\nttl t\nmulti\n\
    incr a\nexec\nspop s\nhset wide f 1\nhrandfield wide\ncopy wide w\nswapdb 0 1\ndel a\nflushall\n";

type Pieces = Vec<Vec<u8>>;

struct Input {
    flip: Option<(usize, u8)>,
    pieces: Pieces,
}

impl Input {
    fn parse(input: &[u8]) -> Self {
        let mut reader = Reader(input);
        let [mode, low, high] = reader.array().unwrap_or_default();
        let offset = u16::from_le_bytes([low, high]).into();
        let pieces = std::iter::from_fn(|| Some(reader.bytes().ok()?.to_vec())).collect();
        Self { flip: (mode % 2 == 1).then_some((offset, 1 << (mode / 2 % 8))), pieces }
    }

    fn encode(mode: u8, pieces: &[Vec<u8>]) -> Vec<u8> {
        let mut input = vec![mode, 0, 0];
        pieces.iter().for_each(|piece| input.put_bytes(piece));
        input
    }

    /// Damages a sealed file if the input says so, and returns whether `read` took it.
    fn check(&self, mut file: Vec<u8>, read: impl FnOnce(Vec<u8>) -> bool) -> bool {
        if let Some((offset, bit)) = self.flip
            && let Some(at) = offset.checked_rem(file.len())
        {
            file[at] ^= bit;
        }
        let taken = read(file);
        assert!(!(taken && self.flip.is_some()), "a flipped bit went unnoticed");
        taken
    }
}

fn sealed_log(groups: &[Vec<u8>]) -> Vec<u8> {
    let (mut file, mut sectors) = (Vec::new(), Sectors::new());
    for (records, group) in groups.iter().zip(1..) {
        let mut rope = Rope::default();
        rope.own.clone_from(records);
        encode_group(&rope, Group(group), FIRST, file.len() as u64, &mut sectors);
        file.extend_from_slice(&sectors);
    }
    file
}

fn sealed_snapshot(chunks: &[Vec<u8>]) -> Vec<u8> {
    let mut file = Vec::new();
    let mut blocks = BlockWriter::start(SNAPSHOT_MAGIC, FIRST.0, &mut file);
    chunks.iter().for_each(|chunk| blocks.block(chunk, &mut file));
    blocks.end(&mut file);
    file
}

/// Files that are only read: whatever is written to them is dropped.
struct Files(BTreeMap<String, Vec<u8>>);

impl Disk for Files {
    type File = ();
    type Commit = std::future::Ready<(Sectors, io::Result<()>)>;

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.keys().cloned().collect())
    }

    fn forget_cache(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn claim(&self, claimed: u64) -> Space {
        Space { free: u64::MAX, claimed }
    }

    fn read(&self, name: &str) -> io::Result<impl io::Read> {
        self.0.get(name).map(Vec::as_slice).ok_or(io::ErrorKind::NotFound.into())
    }

    fn set_aside(&self) -> io::Result<String> {
        unreachable!("a cluster of one keeps its damaged files")
    }

    async fn create(&self, _: &str, _: Usage) -> io::Result<()> {
        Ok(())
    }

    async fn reopen(&self, _: &str, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn commit(&self, (): &(), _: u64, sectors: Sectors) -> Self::Commit {
        std::future::ready((sectors, Ok(())))
    }

    async fn write(&self, (): &(), _: u64, _: Vec<u8>) -> io::Result<()> {
        Ok(())
    }

    async fn remove(&self, _: &str) -> io::Result<()> {
        Ok(())
    }
}

/// Opens a shard from these files, and puts whatever comes of it to work.
fn open(snapshot: Vec<u8>, log: Vec<u8>) -> bool {
    let manifest = Manifest { owner: OWNER, snapshot: FIRST, log: FIRST, synced: Group(1) };
    let files = Files(BTreeMap::from([
        (MANIFEST.to_owned(), manifest.encode()),
        (FIRST.snapshot_name(), snapshot),
        (FIRST.log_name(), log),
    ]));
    let opening = storage::open(Rc::new(files), OWNER, 0, true, || blank(settings(0, 1, false), 1));
    futures_lite::future::block_on(opening).map(|(node, ..)| exercise(node)).is_ok()
}

/// A state that was taken must serve commands, and survive a snapshot of its own.
fn exercise(mut node: Node) {
    // It forms, upkeep gets a tick learned, and then frees what that expired, as a restore does.
    [10, 20, 30].into_iter().for_each(|monotonic_ms| node.advance(Now { monotonic_ms, ..START }));
    let mut copy = Store::empty();
    node.machine().snapshot().for_each(|chunk| copy.restore(&chunk).expect("its own snapshot"));
    let [ours, theirs] = [node.machine(), &copy].map(|it| it.query(&()));
    assert_eq!((ours.keys, ours.tombstones), (theirs.keys, theirs.tombstones));
    if node.phase() == Phase::Serving {
        let replies = converse(&mut [node], None, EXERCISE.as_bytes(), usize::MAX);
        assert_eq!(replies.len(), EXERCISE.lines().count());
    }
}

/// What a real replica wrote.
struct Written {
    /// The snapshot at its start, and the log that follows it.
    start: (Pieces, Pieces),
    /// The snapshot at its end, and the log that follows that.
    end: (Pieces, Pieces),
}

thread_local!(static WRITTEN: Written = write_files());

fn write_files() -> Written {
    let mut node = blank(settings(0, 1, true), 1);
    let drain = |node: &mut Node, (chunks, groups): &mut (Pieces, Pieces), checkpoint: bool| {
        node.advance(START);
        while let Some(write) = node.take_write(Rope::default(), checkpoint) {
            chunks.extend(write.checkpoint.into_iter().flat_map(|it| it.snapshot));
            groups.push(write.records.to_vec());
            node.synced(write.ticket);
            node.advance(START);
        }
    };
    let (mut start, mut end) = Default::default();
    drain(&mut node, &mut start, false);
    for (op, args) in [
        ("flushall", ""),
        ("mset", "a 1 b 2"),
        ("set", "t 1 px 9"),
        ("hset", "h f 1"),
        ("sadd", "s m n"),
        ("srem", "s n"),
        ("counter.add", "n 1"),
        ("counter.add", "n 2"),
        ("del", "b"),
        ("incr", "a"),
        ("expire", "h 100"),
        ("copy", "s s db 1"),
        ("hset", &format!("wide long {}", "x".repeat(300))),
    ] {
        node.submit(request(op, args), (), 0);
        drain(&mut node, &mut start, false);
    }
    node.submit(request("counter.add", "n 1"), (), 0);
    drain(&mut node, &mut end, true);
    Written { start, end }
}

pub fn log(input: &[u8]) -> bool {
    let (input, snapshot) = (Input::parse(input), WRITTEN.with(|it| sealed_snapshot(&it.start.0)));
    input.check(sealed_log(&input.pieces), |log| open(snapshot, log))
}

pub fn snapshot(input: &[u8]) -> bool {
    let (input, log) = (Input::parse(input), WRITTEN.with(|it| sealed_log(&it.end.1)));
    input.check(sealed_snapshot(&input.pieces), |snapshot| open(snapshot, log))
}

pub fn backup(input: &[u8]) -> bool {
    let (input, mut writer) = (Input::parse(input), BackupWriter::new(Vec::new(), 1));
    input.pieces.iter().for_each(|chunk| writer.chunk(chunk).unwrap());
    input.check(writer.finish().unwrap(), |file| {
        let mut shards = [Some(Store::empty()), None, Some(Store::empty())];
        let Ok(seed) = read_backup(file.as_slice(), &mut shards) else { return false };
        for store in shards.into_iter().flatten() {
            exercise(blank(settings(0, 1, false), 1).seeded(store, seed));
        }
        true
    })
}

/// A counter, a hash and a set, as `docs/storage.md` lays them out. Nothing writes these any more.
fn chunk_of_format_1() -> Vec<u8> {
    const STRING: u8 = 3;
    const COUNTER: u8 = 6;
    const FIELDS: u8 = 7;
    const MEMBERS: u8 = 8;
    const END_OF_RUN: u8 = 9;
    let put_head = |tag, name: &[u8], out: &mut Vec<u8>| {
        out.push(tag);
        [1, 0].into_iter().for_each(|half_of_stamp| out.put_u64(half_of_stamp));
        out.put_bytes(name);
    };
    let mut chunk = Vec::new();
    put_head(COUNTER, b"n", &mut chunk);
    chunk.put_u64(5);
    for (tag, key, value) in [(FIELDS, b"h", &b"1"[..]), (MEMBERS, b"s", b"")] {
        chunk.push(tag);
        chunk.put_bytes(key);
        put_head(STRING, b"m", &mut chunk);
        chunk.put_bytes(value);
        chunk.push(END_OF_RUN);
    }
    chunk
}

fn samples_of(pieces: &[Vec<u8>]) -> Vec<Vec<u8>> {
    vec![Input::encode(0, pieces), Input::encode(1, pieces)]
}

/// A sound log of one replica, followed by a last state that has these numbers.
#[cfg(test)]
pub fn log_ending_with(incarnation: u64, seq: u64) -> Vec<u8> {
    let mut groups = WRITTEN.with(|it| it.start.1.clone());
    let state = groups.last_mut().expect("a log is never empty");
    // After its tag and founder come these two, three sets of one entry each, and the last cut.
    let at = state.len() - 17 - 3 * (4 + 4 * 8) - 16;
    state[at..][..16].copy_from_slice([incarnation, seq].map(u64::to_le_bytes).as_flattened());
    Input::encode(0, &groups)
}

pub fn log_samples() -> Vec<Vec<u8>> {
    // The shorter ones end with a batch that is accepted, held, claimed or cut.
    let all = |groups: &Pieces| [3, 4, 5, 6, groups.len()].map(|end| samples_of(&groups[..end]));
    WRITTEN.with(|it| all(&it.start.1).concat())
}

pub fn snapshot_samples() -> Vec<Vec<u8>> {
    let with_old_keys = |chunks: &Pieces| [chunks.clone(), vec![chunk_of_format_1()]].concat();
    WRITTEN.with(|it| [samples_of(&it.end.0), samples_of(&with_old_keys(&it.end.0))].concat())
}

pub fn backup_samples() -> Vec<Vec<u8>> {
    let mut shards = [lone_replica()];
    converse(&mut shards, None, DATA_COMMANDS.concat().as_bytes(), usize::MAX);
    let chunks = Vec::from_iter(shards[0].machine().snapshot());
    [samples_of(&chunks), samples_of(&[chunk_of_format_1()])].concat()
}
