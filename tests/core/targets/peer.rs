//! Frames into serving replicas. The input is a script that runs a cluster of three and alters
//! frames on their way, so that each is wrong in a few bytes and otherwise fits the conversation.

use larsm::internals::base::codec::Reader;
use larsm::internals::lattice::ReplicaIndex;
use larsm::internals::replica::Settings;
use larsm::internals::replica::frames::{Body, Deframer};
use larsm::internals::replica::message::{self, ArchivedMessage};

use super::cluster::{self, Cluster, TIMEOUT_MS, blank, request};

const SUBMIT: u8 = 0;
const CARRY: u8 = 1;
const SWEEP: u8 = 2;
const WAIT: u8 = 3;
const LOSE: u8 = 4;
const WIPE: u8 = 5;
/// Then the number of frames to let by, an offset of two bytes, and eight bytes to XOR there.
/// With an odd choice, only ordered batches and marks count, and the offset is in the batch.
const ALTER: u8 = 6;
/// Then a length, and a whole body.
const FORGE: u8 = 7;

const LINKS: [(usize, usize); 6] = [(0, 1), (1, 0), (0, 2), (2, 0), (1, 2), (2, 1)];
const COMMANDS: [(&str, &str); 10] = [
    ("set", "a 1"),
    ("get", "a"),
    ("del", "a s"),
    ("sadd", "s m"),
    ("counter.add", "n 1"),
    ("set", "t 1 px 20"),
    ("incr", "a"),
    ("del", "n"),
    ("spop", "s 2"),
    ("setrange", "b 9 x"),
];

/// With room for so little history, a replica that falls behind soon needs a state transfer.
fn settings(me: usize) -> Settings {
    Settings { history_bytes: 300, ..cluster::settings(me, 3, false) }
}

struct Alteration {
    is_for_order: bool,
    frames_before: u8,
    offset: usize,
    mask: [u8; 8],
}

struct Run {
    cluster: Cluster,
    alterations: Vec<Alteration>,
    took_altered: bool,
    unfinished: [usize; 3],
    wipes: u64,
}

/// Gives a body the header that a peer would, checksum included.
fn sealed(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), &crc32fast::hash(body).to_le_bytes(), body].concat()
}

/// The length of the ordered batch or the mark that a frame begins with, if it does.
fn order_in(body: &[u8]) -> Option<usize> {
    let ArchivedMessage::Payload { batch, .. } = &message::access(body).ok()?.message else {
        return None;
    };
    let kind = u64::from_le_bytes(*batch.first_chunk()?);
    (u64::MAX - 3..u64::MAX).contains(&kind).then_some(batch.len())
}

impl Run {
    fn carry(&mut self, (from, to): (usize, usize)) {
        let now = self.cluster.now;
        self.cluster.carry(from, to, |node, sent| {
            let mut body = sent.to_vec();
            self.alterations.retain_mut(|it| {
                let length = if it.is_for_order { order_in(sent) } else { Some(sent.len()) };
                let Some(length) = length else { return true };
                if it.frames_before == 0 {
                    let place = &mut body[it.offset % length..length];
                    place.iter_mut().zip(it.mask).for_each(|(byte, mask)| *byte ^= mask);
                }
                it.frames_before.checked_sub(1).map(|left| it.frames_before = left).is_some()
            });
            let (mut frames, from) = (Deframer::default(), ReplicaIndex(from as u8));
            let frame = sealed(&body);
            let feed = |piece| frames.feed(piece, |body| node.receive(from, body, now));
            let taken = frame.chunks(100).try_for_each(feed).is_ok();
            self.took_altered |= taken && body != sent;
        });
    }

    fn step(&mut self, script: &mut Reader<'_>) -> Option<()> {
        let byte = script.u8().ok()?;
        let (kind, choice) = (byte % 8, usize::from(byte / 8));
        let (at, link, now) = (choice % 3, LINKS[choice % 6], self.cluster.now);
        match kind {
            SUBMIT => {
                let (op, args) = COMMANDS[choice / 3 % COMMANDS.len()];
                self.cluster.nodes[at].submit(request(op, args), (), now.monotonic_ms);
                self.cluster.nodes[at].advance(now);
                self.unfinished[at] += 1;
            }
            CARRY => self.carry(link),
            SWEEP => LINKS.into_iter().for_each(|link| self.carry(link)),
            WAIT => self.cluster.advance(5 + 10 * choice as u64),
            LOSE => drop(self.cluster.carry(link.0, link.1, |_, _| {})),
            WIPE => {
                self.wipes += 1;
                self.cluster.nodes[at] = blank(settings(at), 2 + self.wipes);
                self.unfinished[at] = 0;
            }
            ALTER => self.alterations.push(Alteration {
                is_for_order: choice % 2 == 1,
                frames_before: script.u8().ok()? % 16,
                offset: u16::from_le_bytes(script.array().ok()?).into(),
                mask: script.array().ok()?,
            }),
            FORGE.. => {
                let body = script.bytes().ok()?;
                let _ = Deframer::default().feed(body, |_| Ok(()));
                let body = Body::InPlace(body);
                let _ = self.cluster.nodes[link.1].receive(ReplicaIndex(link.0 as u8), body, now);
            }
        }
        Some(())
    }
}

/// Whatever the peers say, each operation must end exactly once.
pub fn run(input: &[u8]) -> bool {
    let mut run = Run {
        cluster: Cluster::formed((0..3).map(settings)),
        alterations: Vec::new(),
        took_altered: false,
        unfinished: [0; 3],
        wipes: 0,
    };
    let mut script = Reader(input);
    while run.step(&mut script).is_some() {}
    run.cluster.advance(2 * TIMEOUT_MS);
    for (node, unfinished) in run.cluster.nodes.iter_mut().zip(run.unfinished) {
        assert_eq!(std::iter::from_fn(|| node.poll_completion()).count(), unfinished);
    }
    run.took_altered
}

/// Writes of both kinds, a replica that falls behind, one that recovers, and one that takes over the
/// marking, each altered at many points.
pub fn samples() -> Vec<Vec<u8>> {
    let step = |kind: u8, choice: u8| kind + 8 * choice;
    let calm = [SWEEP, SWEEP, step(WAIT, 20), SWEEP];
    let writes: Vec<u8> = [0, 10, 14, 16, 6, 4, 19, 13, 23, 24, 28]
        .into_iter()
        .flat_map(|choice| [step(SUBMIT, choice), SWEEP, SWEEP, WAIT, SWEEP])
        .collect();
    let without_the_third =
        [SUBMIT, step(LOSE, 2), CARRY, step(CARRY, 1), step(LOSE, 2), CARRY, step(CARRY, 1)];
    let (incr_at_first, incr_at_third) = (step(SUBMIT, 18), step(SUBMIT, 20));
    let without_the_first = [incr_at_third, step(CARRY, 5), step(CARRY, 4), step(WAIT, 2)];
    let marked_by_first =
        [incr_at_first, SWEEP, SWEEP, SWEEP, incr_at_first, CARRY, step(CARRY, 1)];
    let scripts = [
        [marked_by_first.to_vec(), without_the_first.repeat(6), calm.repeat(3)].concat(),
        [writes.clone(), calm.repeat(3)].concat(),
        [without_the_third.repeat(4), calm.repeat(3), writes.clone()].concat(),
        [writes.clone(), vec![step(WIPE, 1)], calm.repeat(6), writes].concat(),
    ];
    let altered = |script: &[u8], at: usize| {
        let alter = step(ALTER, at as u8 % 2);
        let alteration = [alter, at as u8 / 2, 4 * (at % 61) as u8, 0, 1, 0, 0, 0, 0, 0, 0, 0];
        [&script[..at], &alteration, &script[at..]].concat()
    };
    let variants =
        |script: Vec<u8>| (0..script.len()).step_by(3).map(move |at| altered(&script, at));
    scripts.into_iter().flat_map(variants).collect()
}
