//! The metrics, read from `Stats` at each scrape. Labels come only from the config and the members.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::{MetricType, TypedMetric};

use crate::config::Config;
use crate::lattice::ReplicaIndex;
use crate::replica::{Histogram, Phase};
use crate::runtime::host::{self, stderr};
use crate::runtime::{Seating, ShardStats, Stats};

const MICROSECONDS_PER_SECOND: f64 = 1e6;

pub struct Families {
    stats: Arc<Stats>,
    cluster_name: String,
    max_memory: u64,
}

impl Families {
    pub fn new(stats: Arc<Stats>, config: &Config) -> Self {
        let (cluster_name, max_memory) = (config.cluster_name.clone(), config.max_memory);
        Self { stats, cluster_name, max_memory: max_memory.unwrap_or(0) }
    }

    fn replica(&self, page: &mut Page<'_, '_>) -> fmt::Result {
        let (stats, seating) = (&*self.stats, page.seating);
        let identity = [
            ("cluster", &*self.cluster_name),
            ("replica", &seating.id.to_string()),
            ("version", env!("CARGO_PKG_VERSION")),
        ];
        (page.encoder.encode_descriptor(
            "larsm_replica_info",
            "Who this is.",
            None,
            MetricType::Gauge,
        )?)
        .encode_family(&identity)?
        .encode_gauge(&1u64)?;
        for (name, help, value) in [
            ("larsm_ready", "1 while /readyz succeeds.", stats.is_ready().into()),
            ("larsm_uptime_seconds", "Time since start.", stats.started.elapsed().as_secs()),
            ("larsm_clients", "Open client connections.", stats.clients.load(Relaxed) as u64),
            ("larsm_data_bytes", "The memory that max_memory limits.", seating.data_bytes() as u64),
            ("larsm_era", "Changes of members or shards so far.", seating.era.0.into()),
            ("larsm_max_memory_bytes", "max_memory, or 0 without one.", self.max_memory),
            ("process_resident_memory_bytes", "Resident memory.", host::resident_bytes()),
        ] {
            page.single(name, help, ConstGauge::new(value))?;
        }
        if let Some(disk) = &stats.disk {
            let help = "What new data may still take of the disk. At 0 it is refused.";
            page.single("larsm_disk_room_bytes", help, ConstGauge::new(disk.room()))?;
            let help = "Free space on the data directory's file system.";
            page.single("larsm_disk_free_bytes", help, ConstGauge::new(disk.free()))?;
        }
        let (received, rejected) = (&stats.connections_received, &stats.connections_rejected);
        for (name, help, value) in [
            ("larsm_commands", "Commands received from clients.", stats.commands()),
            ("larsm_connections", "Client connections accepted.", received.load(Relaxed)),
            ("larsm_connections_rejected", "Connections over max_clients.", rejected.load(Relaxed)),
            (
                "larsm_clients_dropped",
                "Clients dropped for stalling or hoarding.",
                stats.clients_dropped.load(Relaxed),
            ),
            ("larsm_log_lines_dropped", "Lines that stderr did not take.", stderr::dropped_lines()),
        ] {
            page.single(name, help, ConstCounter::new(value))?;
        }
        Ok(())
    }

    fn peers(&self, page: &mut Page<'_, '_>) -> fmt::Result {
        let (Seating { members, me, .. }, shards) = (page.seating, page.shards);
        let peers = || members.iter().map(|it| it.0).enumerate().filter(|&(i, _)| i != me.get());
        let reachable = peers().map(|(index, id)| {
            let hears = |shard: &ShardStats| shard.reachable.contains(ReplicaIndex(index as u8));
            (id, ConstGauge::new(u64::from(shards.iter().all(hears))))
        });
        page.family(
            "larsm_peer_up",
            "1 while the peer keeps up in every shard.",
            "peer",
            reachable,
        )?;
        let lag = peers().map(|(index, id)| {
            let worst = shards.iter().map(|shard| shard.peer_lag[index]).max();
            (id, ConstGauge::new(worst.unwrap_or(0)))
        });
        let help = "How far the peer is behind, in its worst shard.";
        page.family("larsm_peer_lag_sequences", help, "peer", lag)?;
        let differing = peers().map(|(index, id)| {
            let differs = |shard: &ShardStats| shard.differing.contains(ReplicaIndex(index as u8));
            (id, ConstGauge::new(u64::from(shards.iter().any(differs))))
        });
        let help = "1 while the peer's ordered commands have given other results, in any shard.";
        page.family("larsm_peer_digest_differs", help, "peer", differing)
    }
}

type Figure = fn(&ShardStats) -> u64;

const SHARD_GAUGES: [(&str, &str, Figure); 5] = [
    ("larsm_shard_serving", "1 once it has its state.", |it| (it.phase == Phase::Serving).into()),
    ("larsm_shard_sequence", "The sequence number of its next agreement.", |it| it.seq),
    ("larsm_keys", "Live keys.", |it| it.data.keys as u64),
    ("larsm_tombstones", "Expired keys that wait for a fence.", |it| it.data.tombstones as u64),
    ("larsm_payload_bytes", "Writes held for agreement and peers.", |it| it.payload_bytes as u64),
];

const SHARD_COUNTERS: [(&str, &str, Figure); 11] = [
    ("larsm_requests_timed_out", "Requests that ended in TIMEOUT.", |it| it.timeouts),
    ("larsm_requests_unavailable", "Requests that ended in CLUSTERDOWN.", |it| it.unavailable),
    ("larsm_barriers", "Round trips that order reads and writes.", |it| it.counters.barriers),
    ("larsm_state_transfers", "States copied from peers.", |it| it.counters.transfers_received),
    ("larsm_ordered_requests", "Ordered requests proposed here.", |it| it.counters.ordered),
    ("larsm_marks", "Cuts and claims proposed here.", |it| it.counters.marks),
    ("larsm_claims", "Bids made here to take over the marking.", |it| it.counters.claims),
    ("larsm_cuts", "Cuts at which the shard has run commands.", |it| it.standing.digest.cuts),
    ("larsm_fences", "Fences that the shard has passed.", |it| it.standing.epoch.0),
    ("larsm_voided_requests", "Requests that a fence made start again.", |it| it.counters.voided),
    ("larsm_divergences", "States dropped for a wrong digest.", |it| it.counters.divergences),
];

fn shards(page: &mut Page<'_, '_>) -> fmt::Result {
    let numbered = (0..).zip(page.shards);
    for (name, help, figure) in SHARD_GAUGES {
        let values = numbered.clone().map(|(id, shard)| (id, ConstGauge::new(figure(shard))));
        page.family(name, help, "shard", values)?;
    }
    for (name, help, figure) in SHARD_COUNTERS {
        let values = numbered.clone().map(|(id, shard)| (id, ConstCounter::new(figure(shard))));
        page.family(name, help, "shard", values)?;
    }
    Ok(())
}

fn histograms(page: &mut Page<'_, '_>) -> fmt::Result {
    let help = "Time to answer a request: one connection's pipelined commands for one shard.";
    let per_second = MICROSECONDS_PER_SECOND;
    page.histogram("larsm_request_duration_seconds", help, per_second, |it| &it.latency_us)?;
    let help = "Time to write and sync one group commit.";
    page.histogram("larsm_fsync_duration_seconds", help, per_second, |it| &it.fsync_us)?;
    let help = "Rounds for each agreement proposed here.";
    page.histogram("larsm_agreement_rounds", help, 1.0, |it| &it.counters.agreement_rounds)?;
    let help = "Writes in each batch issued here.";
    page.histogram("larsm_batch_size", help, 1.0, |it| &it.counters.batch_effects)
}

impl Collector for Families {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let seating = self.stats.seating();
        let figures = seating.shards();
        let mut page = Page { encoder, seating: &seating, shards: &figures };
        self.replica(&mut page)?;
        self.peers(&mut page)?;
        shards(&mut page)?;
        histograms(&mut page)
    }
}

impl fmt::Debug for Families {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Families").finish_non_exhaustive()
    }
}

struct Page<'a, 'e> {
    encoder: DescriptorEncoder<'e>,
    seating: &'a Seating,
    shards: &'a [ShardStats],
}

impl Page<'_, '_> {
    fn single(&mut self, name: &str, help: &str, metric: impl EncodeMetric) -> fmt::Result {
        metric.encode(self.encoder.encode_descriptor(name, help, None, metric.metric_type())?)
    }

    fn family<M: EncodeMetric + TypedMetric>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        mut metrics: impl Iterator<Item = (u32, M)>,
    ) -> fmt::Result {
        let mut family = self.encoder.encode_descriptor(name, help, None, M::TYPE)?;
        metrics.try_for_each(|(id, metric)| metric.encode(family.encode_family(&[(label, id)])?))
    }

    /// Summed over the shards, so that their number does not multiply the buckets.
    fn histogram(
        &mut self,
        name: &str,
        help: &str,
        divisor: f64,
        of: fn(&ShardStats) -> &Histogram,
    ) -> fmt::Result {
        let mut total = Histogram::default();
        for part in self.shards.iter().map(of) {
            total.buckets.iter_mut().zip(part.buckets).for_each(|(sum, count)| *sum += count);
            total.sum = total.sum.wrapping_add(part.sum);
        }
        let finite = (0..total.buckets.len() - 1).map(|power| (1u64 << power) as f64 / divisor);
        let buckets: Vec<_> = finite.chain([f64::MAX]).zip(total.buckets).collect();
        (self.encoder.encode_descriptor(name, help, None, MetricType::Histogram)?)
            .encode_histogram::<NoLabelSet>(
                total.sum as f64 / divisor,
                total.count(),
                &buckets,
                None,
            )
    }
}
