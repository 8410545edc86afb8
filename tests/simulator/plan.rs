//! What a seed decides before it starts: the cluster's shape and caps, its load and its faults.

use std::ops::RangeInclusive;

use fastrand::Rng;
use larsm::internals::lattice::ReplicaIndex;
use larsm::internals::membership::Patience;
use larsm::internals::replica::Settings;

use crate::clocks::{MS, Micros};
use crate::commands::{COMMANDS, Family};
use crate::faults::Fault;

const MAX_MACHINES: usize = 8;

#[derive(Clone, Debug)]
pub struct Plan {
    pub seed: u64,
    pub traces: bool,
    pub counts_payloads: bool,
    /// Whether to stop at a stale replica or a forgotten vote, before any client has seen it.
    pub checks_early: bool,
    /// Whether to stop at once where replicas get different results from an ordered command.
    pub checks_digests: bool,

    /// The machines. All but the last `spares` found the cluster, with so many shards.
    pub replicas: usize,
    pub spares: usize,
    pub shards: usize,
    /// Without it no steward runs, and the members and shards stay as they are.
    pub patience: Option<Patience>,
    pub has_disk: bool,
    pub request_timeout_ms: u64,
    pub history_bytes: usize,
    pub unlearned_bytes: usize,
    pub transmit_bytes: usize,
    pub crowd: usize,
    pub bystander_ms: u64,
    pub bulk_bytes: usize,
    pub tally_ticks: u64,
    pub min_log_bytes: u64,

    pub latency: RangeInclusive<Micros>,
    pub disk_latency: RangeInclusive<Micros>,
    /// How long mail may wait for its shard's turn.
    pub max_lag: Micros,
    pub max_dial: Micros,
    /// Unlike TCP, delivers frames of an old connection on a new one.
    pub frames_outlive_links: bool,

    /// Of the stormy phase.
    pub duration: Micros,
    pub clients: usize,
    /// That each client sends.
    pub pipelines: u64,
    pub max_pipeline: usize,
    pub keys: u8,
    pub commands: Vec<(&'static str, Family)>,
    /// Keys that are written first and then left alone. Hundreds make snapshots of many chunks.
    pub ballast: usize,
    pub has_long_values: bool,
    pub has_floods: bool,

    /// To draw from, with repeats for weight.
    pub faults: Vec<Fault>,
    pub fault_count: u64,
    pub longest_fault: Micros,
}

fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

impl Plan {
    /// One shard with the shipped caps, on a good network, without load or faults.
    pub fn healthy(replicas: usize, has_disk: bool) -> Self {
        let shipped = Settings::new(ReplicaIndex(0), replicas, has_disk, 2000);
        Self {
            seed: 0,
            traces: std::env::var_os("LARSM_TRACE").is_some(),
            counts_payloads: false,
            checks_early: true,
            checks_digests: true,
            replicas,
            spares: 0,
            shards: 1,
            patience: None,
            has_disk,
            request_timeout_ms: shipped.request_timeout_ms,
            history_bytes: shipped.history_bytes,
            unlearned_bytes: shipped.unlearned_bytes,
            transmit_bytes: shipped.transmit_bytes,
            crowd: shipped.crowd,
            bystander_ms: shipped.bystander_ms,
            bulk_bytes: shipped.bulk_bytes,
            tally_ticks: shipped.tally_ticks,
            min_log_bytes: 64 << 10,
            latency: 100..=400,
            disk_latency: 300..=1500,
            max_lag: 20,
            max_dial: 5 * MS,
            frames_outlive_links: false,
            duration: 0,
            clients: 0,
            pipelines: 0,
            max_pipeline: 1,
            keys: 2,
            commands: COMMANDS.to_vec(),
            ballast: 0,
            has_long_values: false,
            has_floods: false,
            faults: Vec::new(),
            fault_count: 0,
            longest_fault: 0,
        }
    }

    /// Half of the seeds change the members and the shards too, among their other faults.
    pub fn draw(seed: u64) -> Self {
        let (plan, random) = (Self::draw_theme(seed), &mut Rng::with_seed(!seed));
        if random.bool() {
            return plan;
        }
        let spares = random.usize(..=3).min(MAX_MACHINES - plan.replicas);
        let changes = std::iter::repeat_n(Fault::Reconfigure, 1 + plan.faults.len() / 3);
        let traps = std::iter::repeat_n(Fault::AmbushChange, random.usize(..3));
        let (newcomer_ms, straggler_ms) =
            (pick(random, &[0, 20, 5000]), pick(random, &[0, 5, 100]));
        Self {
            replicas: plan.replicas + spares,
            spares,
            patience: Some(Patience { newcomer_ms, straggler_ms }),
            faults: plan.faults.iter().copied().chain(changes).chain(traps).collect(),
            fault_count: plan.fault_count + 4,
            ..plan
        }
    }

    /// Half of the seeds dwell on one part of the protocol, whose bugs take several faults that
    /// would seldom meet by chance.
    fn draw_theme(seed: u64) -> Self {
        use Fault::*;
        let random = &mut Rng::with_seed(seed);
        let mut plan = Self::draw_any(seed, random);
        let theme = random.u8(..12);
        if theme >= 6 || plan.has_floods {
            return plan;
        }
        let mut commands = COMMANDS.to_vec();
        commands.retain(|(name, _)| {
            #[rustfmt::skip]
            let is_drawn = matches!(
                *name,
                "set" | "psetex" | "mget" | "sadd" | "srem" | "smembers" | "del" | "incr" | "set if" | "pexpire" | "exec" | "watch"
            );
            matches!(*name, "get" | "counter.add" | "counter.get") || is_drawn && random.bool()
        });
        plan = Self {
            commands,
            shards: 1,
            ballast: 0,
            replicas: pick(random, &[3, 3, 3, 4, 5, 5]),
            max_pipeline: 2,
            ..plan
        };
        match theme {
            // Recovery, while votes are on their way.
            0..3 => Self {
                faults: vec![
                    Wipe,
                    Wipe,
                    Wipe,
                    Ambush,
                    Ambush,
                    PartialPartition,
                    StalledLinks,
                    StalledLinks,
                    SlowLinks,
                    Reordering,
                ],
                latency: pick(random, &[10..=100, 20..=500]),
                disk_latency: 10..=300,
                max_lag: 20,
                max_dial: MS,
                frames_outlive_links: random.bool(),
                pipelines: 3,
                duration: 60 * MS,
                fault_count: 20,
                longest_fault: 40 * MS,
                ..plan
            },
            // Collection and retirement, which take lulls with every replica up.
            3..5 => Self {
                faults: vec![
                    Kill,
                    PowerCut,
                    Ambush,
                    StalledLinks,
                    SlowLinks,
                    StalledDisk,
                    Pause,
                    OneWayPartition,
                ],
                keys: pick(random, &[2, 4, 6]),
                clients: 3,
                pipelines: 2,
                duration: 1800 * MS,
                fault_count: 6,
                longest_fault: 400 * MS,
                ..plan
            },
            // Agreements that overlap, with replicas in different sequences.
            _ => Self {
                faults: vec![SlowLinks, StalledLinks, Reordering, Loss, PartialPartition],
                latency: 10..=3000,
                request_timeout_ms: 2000,
                clients: 6,
                keys: 6,
                pipelines: 20,
                duration: 80 * MS,
                fault_count: 10,
                longest_fault: 40 * MS,
                ..plan
            },
        }
    }

    /// Leaves out a different share of the faults and commands each time, since one that is always
    /// there can hide what the others would do.
    fn draw_any(seed: u64, random: &mut Rng) -> Self {
        let replicas = pick(random, &[1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 3, 4, 4, 5, 5, 5, 5, 5, 6, 7]);
        let healthy = Self::healthy(replicas, random.u8(..3) > 0);
        let (is_long, is_heavy) = (random.u8(..150) == 0, random.u8(..250) == 0);
        let duration = if is_long { 4000 } else { pick(random, &[30, 100, 300, 800]) } * MS;
        let ballast = if is_heavy { 600 } else { pick(random, &[0, 0, 0, 5]) };
        let mut commands = COMMANDS.to_vec();
        let (families, rarity) =
            ([(); 5].map(|()| random.u8(..3) > 0), pick(random, &[1, 2, 4, 12]));
        commands.retain(|&(name, family)| {
            let is_drawn = families[family as usize] && random.u8(..rarity) == 0;
            matches!(name, "set" | "get")
                || is_drawn && (ballast == 0 || !name.starts_with("flush"))
        });
        let share = pick(random, &[15, 30, 70]);
        let mut faults = Vec::new();
        for fault in Fault::ALL {
            if random.u8(..100) < share {
                faults.extend(std::iter::repeat_n(fault, random.usize(1..=4)));
            }
        }
        if random.bool() {
            faults.extend(std::iter::repeat_n(Fault::Ambush, 1 + faults.len() / 4));
        }
        let disk_latency: RangeInclusive<Micros> =
            pick(random, &[10..=100, 200..=2000, 100..=8000]);
        // An ordered command takes two syncs in a row, each of which may wait for another.
        let shortest_timeout_ms = 20.max(5 * disk_latency.end() / MS);
        Self {
            seed,
            shards: pick(random, &[1, 1, 1, 1, 1, 1, 2, 2, 3]),
            request_timeout_ms: pick(random, &[shortest_timeout_ms, 50, 150, 2000]),
            history_bytes: pick(random, &[0, 300, 300, 2000, healthy.history_bytes]),
            unlearned_bytes: pick(random, &[1, 400, healthy.unlearned_bytes]),
            transmit_bytes: pick(random, &[1, 400, healthy.transmit_bytes]),
            crowd: [1, 2, healthy.crowd][seed as usize % 3],
            bystander_ms: [0, 20, healthy.bystander_ms][seed as usize / 3 % 3],
            bulk_bytes: [0, 400, healthy.bulk_bytes][seed as usize / 9 % 3],
            tally_ticks: [1, 3, healthy.tally_ticks][seed as usize / 27 % 3],
            min_log_bytes: pick(random, &[0, 2000, 8000, 70_000]),
            latency: pick(random, &[100..=100, 50..=500, 10..=3000, 1000..=2000]),
            disk_latency,
            max_lag: pick(random, &[0, 50, 1000]),
            max_dial: pick(random, &[MS, 30 * MS]),
            frames_outlive_links: random.u8(..4) == 0,
            duration,
            clients: random.usize(2..=5),
            pipelines: if is_long { 80 } else { random.u64(3..=10) },
            max_pipeline: pick(random, &[1, 2, 4, 6]),
            keys: pick(random, &[1, 2, 2, 4, 6]),
            commands,
            ballast,
            has_long_values: random.u8(..3) == 0,
            has_floods: is_heavy,
            faults,
            fault_count: if is_long { 60 } else { random.u64(..=20) },
            longest_fault: duration * pick(random, &[1, 2, 4]) / 2,
            ..healthy
        }
    }
}
