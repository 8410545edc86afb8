//! What sessions are told about this replica: INFO, CONFIG GET and the cluster's nodes.

use std::fmt::Display;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::service::Redis;
use crate::config::{Durability, IoDriver, Limits, Secret, host_of, port_of};
use crate::lattice::{ReplicaIndex, ReplicaSet};
use crate::redis::commands::{Host, Node, REDIS_VERSION};
use crate::redis::keyspace::Db;
use crate::redis::keyspace::audience::Topic;
use crate::redis::lobby::Lobby;
use crate::replica::Phase;
use crate::runtime::access::Access;
use crate::runtime::{Seen, ShardStats, Shared, Station, host};

fn lines(fields: &[(&str, &dyn Display)]) -> String {
    fields.iter().map(|(name, value)| format!("{name}:{value}\r\n")).collect()
}

fn state_name(phase: Phase) -> &'static str {
    match phase {
        Phase::MajorityLost => "majority_lost",
        Phase::SeedMismatch => "backup_mismatch",
        Phase::Guest => "joining",
        Phase::Forming => "forming",
        Phase::Recovering => "recovering",
        Phase::Serving => "serving",
    }
}

fn usage() -> libc::rusage {
    // SAFETY: `rusage` is plain integers, and `getrusage` only writes to it.
    unsafe {
        let mut usage = std::mem::zeroed::<libc::rusage>();
        libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
        usage
    }
}

/// User and system time, in seconds.
fn cpu_seconds() -> [String; 2] {
    let usage = usage();
    [usage.ru_utime, usage.ru_stime].map(|time| format!("{}.{:06}", time.tv_sec, time.tv_usec))
}

fn human(bytes: u64) -> String {
    match (bytes | 1).ilog2().min(40) / 10 {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            ["K", "M", "G", "T"][power as usize - 1]
        ),
    }
}

fn keyspace(shards: &[ShardStats]) -> String {
    let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    let line = |db: usize| {
        let sizes = shards.iter().map(|it| it.data.portions[db]);
        let keys: usize = sizes.clone().map(|it| it.keys).sum();
        let expiring: usize = sizes.clone().map(|it| it.expiring).sum();
        let deadlines_ms: u128 = sizes.map(|it| it.deadlines_ms).sum();
        let ttl = deadlines_ms.checked_div(expiring as u128).unwrap_or(0).saturating_sub(now_ms);
        (keys > 0).then(|| format!("db{db}:keys={keys},expires={expiring},avg_ttl={ttl}\r\n"))
    };
    (0..Db::COUNT).filter_map(line).collect()
}

impl View<'_> {
    fn persistence(&self) -> String {
        let loading = self.stats.is_loading() || self.station.seating.phase() != Phase::Serving;
        let disk = self.stats.disk.as_ref().map(|disk| {
            lines(&[("larsm_disk_room", &disk.room()), ("larsm_disk_free", &disk.free())])
        });
        let is_logged = self.config.durability == Durability::Fsync;
        lines(&[("loading", &u8::from(loading)), ("aof_enabled", &u8::from(is_logged))])
            + &disk.unwrap_or_default()
    }

    fn port(&self) -> &str {
        self.own.client.as_deref().map_or("0", port_of)
    }

    fn durability(&self) -> &'static str {
        if self.config.durability == Durability::Fsync { "fsync" } else { "memory" }
    }

    fn ids(&self, replicas: ReplicaSet, separator: &str) -> String {
        replicas
            .iter()
            .take_while(|it| it.get() < self.replicas())
            .map(|it| self.station.seating.members[it.get()].to_string())
            .collect::<Vec<_>>()
            .join(separator)
    }

    /// Where each member takes clients, as far as that is known.
    fn addresses(&self) -> String {
        let members = self.station.seating.members.iter();
        let known = members.filter_map(|&id| Some(format!("{id}={}", self.stats.address(id)?)));
        known.collect::<Vec<_>>().join(",")
    }

    fn replication(&self, shards: &[ShardStats]) -> String {
        let sum = |figure: fn(&ShardStats) -> u64| shards.iter().map(figure).sum::<u64>();
        let state = |phase| match () {
            () if self.stats.is_loading() => "loading",
            () if self.stats.is_leaving() => "removed",
            () => state_name(phase),
        };
        let mut text = lines(&[
            ("role", &"master"),
            ("connected_slaves", &0),
            ("larsm_state", &state(self.station.seating.phase())),
            ("larsm_ready", &u8::from(self.stats.is_ready())),
            ("larsm_cluster_name", &self.config.cluster_name),
            ("larsm_replica_id", &self.own.id),
            ("larsm_era", &self.station.seating.era.0),
            ("larsm_members", &self.ids(ReplicaSet::all(self.replicas()), ",")),
            ("larsm_addresses", &self.addresses()),
            ("larsm_reachable", &self.ids(self.station.seating.serving(), ",")),
            ("larsm_durability", &self.durability()),
            ("larsm_read_only", &u8::from(self.service.read_only)),
            ("larsm_shards", &shards.len()),
            ("larsm_agreements", &sum(|it| it.counters.agreement_rounds.count())),
            ("larsm_rounds", &sum(|it| it.counters.agreement_rounds.sum)),
            ("larsm_barriers", &sum(|it| it.counters.barriers)),
            ("larsm_batches", &sum(|it| it.counters.batch_effects.count())),
            ("larsm_ordered", &sum(|it| it.counters.ordered)),
            ("larsm_marks", &sum(|it| it.counters.marks)),
            ("larsm_claims", &sum(|it| it.counters.claims)),
            ("larsm_cuts", &sum(|it| it.standing.digest.cuts)),
            ("larsm_fences", &sum(|it| it.standing.epoch.0)),
            ("larsm_voided", &sum(|it| it.counters.voided)),
            ("larsm_divergences", &sum(|it| it.counters.divergences)),
            ("larsm_payloads_sent", &sum(|it| it.counters.payloads_sent)),
            ("larsm_fetches", &sum(|it| it.counters.fetches)),
            ("larsm_transfers_received", &sum(|it| it.counters.transfers_received)),
            ("larsm_fsyncs", &sum(|it| it.fsync_us.count())),
            ("larsm_tombstones", &sum(|it| it.data.tombstones as u64)),
        ]);
        for (id, shard) in shards.iter().enumerate() {
            let (state, reachable) = (state(shard.phase), self.ids(shard.reachable, "+"));
            let (seq, keys, tombstones) = (shard.seq, shard.data.keys, shard.data.tombstones);
            text += &format!(
                "larsm_shard{id}:state={state},seq={seq},keys={keys},tombstones={tombstones},reachable={reachable}\r\n"
            );
        }
        text
    }
}

/// The replica as one connection sees it. It lends the password and the shards, which can change.
pub struct View<'a> {
    shared: &'a Shared<Redis>,
    access: Seen<Access>,
    pub station: Seen<Station<Redis>>,
}

impl<'a> View<'a> {
    pub fn new(shared: &'a Shared<Redis>) -> Self {
        Self { shared, access: shared.access.get(), station: shared.station.get() }
    }

    #[inline]
    pub fn refresh(&mut self) {
        self.shared.access.refresh(&mut self.access);
        self.shared.station.refresh(&mut self.station);
    }
}

impl Deref for View<'_> {
    type Target = Shared<Redis>;

    fn deref(&self) -> &Shared<Redis> {
        self.shared
    }
}

impl Host for View<'_> {
    fn shards(&self) -> u16 {
        self.station.layout.shards()
    }

    fn replicas(&self) -> usize {
        self.station.seating.members.len()
    }

    fn lobby(&self) -> &Lobby {
        &self.station.layout.ground
    }

    fn uptime(&self) -> Duration {
        self.stats.started.elapsed()
    }

    fn unix_time(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn limits(&self) -> &Limits {
        &self.config.limits
    }

    fn password(&self) -> Option<&Secret> {
        self.access.password.as_ref()
    }

    fn is_read_only(&self) -> bool {
        self.service.read_only
    }

    fn is_out_of_memory(&self) -> bool {
        self.config.max_memory.is_some_and(|limit| self.station.seating.data_bytes() as u64 > limit)
    }

    fn is_out_of_disk(&self) -> bool {
        self.stats.is_out_of_disk()
    }

    fn can_log_deletes(&self) -> bool {
        !self.stats.disk.as_ref().is_some_and(|disk| disk.is_exhausted())
    }

    fn loading_reason(&self) -> &'static str {
        self.stats.loading_reason()
    }

    fn info(&self) -> Vec<(&'static str, String)> {
        let (stats, shards, [user, system]) =
            (&self.stats, self.station.seating.shards(), cpu_seconds());
        let server = lines(&[
            ("redis_version", &REDIS_VERSION),
            ("redis_mode", &"standalone"),
            ("larsm_version", &env!("CARGO_PKG_VERSION")),
            ("process_id", &std::process::id()),
            ("os", &"Linux"),
            ("arch_bits", &usize::BITS),
            ("run_id", &format_args!("{:040x}", self.boot)),
            ("tcp_port", &self.port()),
            ("server_time_usec", &self.unix_time().as_micros()),
            ("uptime_in_seconds", &self.uptime().as_secs()),
            ("uptime_in_days", &(self.uptime().as_secs() / 86_400)),
            ("larsm_executors", &self.station.layout.executors),
            ("multiplexing_api", &self.io.driver().name()),
            ("larsm_io", &self.io.driver().name()),
        ]);
        let (used, resident, most) = (
            self.station.seating.data_bytes() as u64,
            host::resident_bytes(),
            self.config.max_memory.unwrap_or(0),
        );
        let scripts = self.lobby().audiences.iter().map(|it| it.scripts.load(Relaxed));
        let peak = 1024 * usage().ru_maxrss as u64;
        let memory = lines(&[
            ("used_memory", &used),
            ("used_memory_human", &human(used)),
            ("used_memory_rss", &resident),
            ("used_memory_rss_human", &human(resident)),
            ("used_memory_peak", &peak),
            ("used_memory_peak_human", &human(peak)),
            ("maxmemory", &most),
            ("maxmemory_human", &human(most)),
            ("maxmemory_policy", &"noeviction"),
            (
                "mem_fragmentation_ratio",
                &format_args!("{:.2}", resident as f64 / used.max(1) as f64),
            ),
            ("used_memory_lua", &0),
            ("number_of_cached_scripts", &scripts.max().unwrap_or(0)),
            ("larsm_payload_bytes", &shards.iter().map(|it| it.payload_bytes).sum::<usize>()),
        ]);
        let totals = lines(&[
            ("total_connections_received", &stats.connections_received.load(Relaxed)),
            ("total_commands_processed", &stats.commands()),
            ("rejected_connections", &stats.connections_rejected.load(Relaxed)),
            ("evicted_keys", &0),
            ("pubsub_channels", &self.lobby().audiences.count_names(Topic::Channel)),
            ("pubsub_patterns", &self.lobby().audiences.count_names(Topic::Pattern)),
            ("pubsubshard_channels", &self.lobby().audiences.count_names(Topic::ShardChannel)),
            ("larsm_log_lines_dropped", &host::stderr::dropped_lines()),
        ]);
        let clients = lines(&[
            ("connected_clients", &stats.clients.load(Relaxed)),
            ("blocked_clients", &self.lobby().blocked_clients()),
            ("maxclients", &self.service.max_clients),
            ("larsm_client_buffer_bytes", &stats.client_buffer_bytes.load(Relaxed)),
            ("larsm_clients_dropped", &stats.clients_dropped.load(Relaxed)),
        ]);
        vec![
            ("Server", server),
            ("Clients", clients),
            ("Memory", memory),
            ("Persistence", self.persistence()),
            ("Stats", totals),
            ("Replication", self.replication(&shards)),
            ("CPU", lines(&[("used_cpu_user", &user), ("used_cpu_sys", &system)])),
            ("Cluster", lines(&[("cluster_enabled", &1)])),
            ("Keyspace", keyspace(&shards)),
        ]
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        let (config, limits) = (&self.config, &self.config.limits);
        let max_memory = config.max_memory.unwrap_or(0);
        let settings: [(_, &dyn Display); _] = [
            ("cluster_name", &config.cluster_name),
            ("shards", &self.shards()),
            ("durability", &self.durability()),
            ("io", &config.io.map_or("auto", IoDriver::name)),
            ("request_timeout_ms", &config.request_timeout.as_millis()),
            ("max_memory", &max_memory),
            ("max_clients", &self.service.max_clients),
            ("max_client_buffers", &config.max_client_buffers),
            ("max_key_size", &limits.max_key_size),
            ("max_value_size", &limits.max_value_size),
            ("max_request_size", &limits.max_request_size),
            ("max_arguments", &limits.max_arguments),
            ("max_reply_size", &limits.max_reply_size),
            ("max_script_steps", &limits.max_script_steps),
            ("max_script_memory", &limits.max_script_memory),
            ("max_subscriber_buffer", &limits.max_subscriber_buffer),
            ("max_subscriptions", &limits.max_subscriptions),
            ("max_blocked_keys", &limits.max_blocked_keys),
            ("slow_request_ms", &config.slow_request.as_millis()),
            // Redis's names, for the tools that ask by them.
            ("save", &""),
            ("appendonly", &if config.durability == Durability::Fsync { "yes" } else { "no" }),
            ("appendfsync", &"always"),
            ("timeout", &0),
            ("notify-keyspace-events", &""),
            ("slowlog-log-slower-than", &config.slow_request.as_micros()),
            ("databases", &Db::COUNT),
            ("maxmemory", &max_memory),
            ("maxmemory-policy", &"noeviction"),
            ("maxclients", &self.service.max_clients),
        ];
        settings.map(|(name, value)| (name, value.to_string())).into()
    }

    fn nodes(&self) -> Vec<Node> {
        let serving =
            if self.stats.is_ready() { self.station.seating.serving() } else { ReplicaSet::EMPTY };
        let node = |replica: ReplicaIndex| {
            let id = self.station.seating.members[replica.get()];
            let address = self.stats.address(id)?;
            let (host, port) = (host_of(&address).to_owned(), port_of(&address).parse().ok()?);
            Some(Node { id: id.0, host, port, is_me: id.0 == self.own.id })
        };
        serving.iter().filter_map(node).collect()
    }
}
