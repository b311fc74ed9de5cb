//! The text of `/metrics`. The route needs no login, so it must reveal no key and no user.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use matchpoint_engine::{FileSpace, FileState, Space};
use matchpoint_replication::{AlarmKind, Member};
use prometheus::{Gauge, GaugeVec, IntCounter, Registry, TextEncoder};

use super::journal::micros;
use super::metrics::{WELL_FORMED, named, register};
use super::status::{ROLES, describe_node, role_name};
use super::{Health, Metrics, etcd_gauges};
use crate::config::EtcdConfig;

/// The gauges that come from the layers above this one.
pub(crate) struct ServerGauges {
    pub etcd: EtcdConfig,
    /// Since the node last knew that it had every committed write.
    pub staleness: Option<Duration>,
    pub open_calls: usize,
    pub request_bytes: usize,
    pub client_memory_bytes: usize,
    pub client_memory_capacity_bytes: usize,
    pub watches: usize,
    pub open_transactions: usize,
    pub lock_waits: usize,
    /// By the name of the port.
    pub certificate_expiries: Vec<(&'static str, SystemTime)>,
    /// Absent until the node has read its access rules.
    pub is_authentication_enabled: Option<bool>,
}

/// The figures of one moment.
#[derive(Default)]
struct Readings(Registry);

impl Readings {
    fn gauges<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        values: impl IntoIterator<Item = ([String; N], f64)>,
    ) {
        let gauges = register(&self.0, GaugeVec::new(named(name, help), &labels));
        values.into_iter().for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
    }

    fn gauge(&self, name: &str, help: &str, value: impl Into<u64>) {
        self.gauges(name, help, [], [([], value.into() as f64)]);
    }

    fn counter(&self, name: &str, help: &str, value: u64) {
        register(&self.0, IntCounter::with_opts(named(name, help))).inc_by(value);
    }

    fn add_alarms(&self, raised: &[AlarmKind]) {
        self.gauge("alarms", "The alarms that `matchpoint status` shows.", raised.len() as u64);
        let kinds =
            AlarmKind::ALL.iter().map(|kind| ([kind.name().into()], f64::from(raised.contains(kind))));
        self.gauges("alarm_active", "1 while an alarm of this kind stands.", ["kind"], kinds);
    }

    fn add_space(&self, space: &Space) {
        let bytes_of = |counts: fn(&FileSpace) -> bool| {
            space.files.iter().filter(|file| counts(file)).map(|file| file.bytes).sum::<u64>()
        };
        self.gauge(
            "active_bytes",
            "Files that the tree or the last checkpoint needs.",
            bytes_of(|file| file.state == FileState::Active),
        );
        self.gauge(
            "reserved_bytes",
            "Files that are cleaned, and not deleted yet.",
            bytes_of(|file| file.state != FileState::Active),
        );
        let protected = bytes_of(|file| file.state != FileState::Active && !file.holders.is_empty());
        self.gauge("protected_bytes", "Reserved files that somebody keeps from being deleted.", protected);
        let mut held = BTreeMap::new();
        for file in space.files.iter().filter(|file| file.state != FileState::Active) {
            file.holders
                .iter()
                .for_each(|holder| *held.entry([holder.to_string()]).or_default() += file.bytes as f64);
        }
        self.gauges(
            "held_bytes",
            "Reserved files that each holder protects. A file may have several.",
            ["holder"],
            held,
        );
        self.gauge("capacity_bytes", "What the log may grow to.", space.capacity_bytes);
    }

    fn add_replication(&self, member: &Member, staleness: Option<Duration>) {
        let member_status = *member.watch_status().borrow();
        let status = describe_node(member);
        let group = member.group().map(|group| group.to_string()).unwrap_or_default();
        self.gauges(
            "info",
            "Always 1.",
            ["name", "group", "version"],
            [([status.name, group, status.version], 1.0)],
        );
        self.gauges(
            "role",
            "1 for the node's role.",
            ["role"],
            ROLES.map(|role| ([role.into()], f64::from(role == role_name(member_status)))),
        );
        self.gauge(
            "has_master",
            "1 while it is in touch with a master, or as master with a quorum.",
            member_status.master.is_some(),
        );
        self.gauge("restoring", "1 while it receives a network restore.", member.is_restoring());
        self.add_alarms(&member.raised_alarms().iter().map(|alarm| alarm.kind).collect::<Vec<_>>());
        self.gauge("term", "Rises with each election.", status.term);
        self.gauge("revision", "The last that it has applied.", status.revision);
        self.gauge(
            "commit_vlsn",
            "The last entry that it knows to be committed.",
            status.group_commit_vlsn.unwrap_or(0),
        );
        self.gauge("applied_vlsn", "The last entry that it has applied.", status.applied_vlsn.unwrap_or(0));
        let age = staleness.map(|lag| ([], lag.as_secs_f64()));
        self.gauges("staleness_seconds", "Since it last knew that it had every committed write.", [], age);
        let feeders = member.feeders();
        let lags =
            feeders.iter().filter_map(|feeder| Some(([feeder.replica.clone()], feeder.known_lag()? as f64)));
        self.gauges(
            "replica_lag_entries",
            "On the master: the entries that each replica lacks.",
            ["replica"],
            lags,
        );
        let answers = feeders.iter().map(|feeder| ([feeder.replica.clone()], f64::from(feeder.answers)));
        self.gauges(
            "replica_up",
            "On the master: 1 for each replica that answers heartbeats.",
            ["replica"],
            answers,
        );
    }

    fn add_storage(&self, member: &Member, disk_wait: Duration) {
        let statistics = member.engine().statistics();
        let log = member.engine().log_state();
        self.gauge("log_bytes", "The size of the log's files.", log.size_bytes);
        self.gauge("live_bytes", "How much of the log the tree needs.", log.live_bytes);
        self.gauge(
            "writable_bytes",
            "How much can still be put without freeing anything live.",
            member.engine().headroom().fitting_bytes,
        );
        self.gauge(
            "cleaner_backlog_bytes",
            "What the cleaner would free from files that are used less than its target.",
            statistics.cleaner_backlog_bytes,
        );
        self.gauge(
            "tombstones",
            "Ranges that large deletes have left for the cleaner to work off.",
            member.engine().tombstones() as u64,
        );
        self.gauge("cache_bytes", "Tree nodes in the cache.", statistics.cached_bytes);
        self.gauge(
            "cache_capacity_bytes",
            "The share of --cache-size for those.",
            statistics.cache_capacity_bytes,
        );
        self.counter("cache_hits_total", "Tree nodes that were found in the cache.", statistics.cache_hits);
        self.counter(
            "cache_misses_total",
            "Tree nodes that were read from the log.",
            statistics.cache_misses,
        );
        self.counter("appended_bytes_total", "What has been added to the log.", statistics.appended_bytes);
        let wait = [([], disk_wait.as_secs_f64())];
        self.gauges("disk_wait_seconds", "How long the oldest write or sync has been under way.", [], wait);
    }

    fn add_clients(&self, server: &ServerGauges) {
        self.gauge("open_calls", "Calls and streams that need a log-in.", server.open_calls as u64);
        self.gauge(
            "request_bytes",
            "The memory of requests that are being received or answered.",
            server.request_bytes as u64,
        );
        self.gauge(
            "client_memory_bytes",
            "The memory of all requests, responses and streams that need a log-in.",
            server.client_memory_bytes as u64,
        );
        self.gauge(
            "client_memory_capacity_bytes",
            "The budget for that.",
            server.client_memory_capacity_bytes as u64,
        );
        self.gauge(
            "watches",
            "Open watches. A waiter for a lock or an election counts as two.",
            server.watches as u64,
        );
        self.gauge(
            "open_transactions",
            "Interactive transactions on this node.",
            server.open_transactions as u64,
        );
        self.gauge(
            "lock_waits",
            "On the master: transactions that wait for a lock.",
            server.lock_waits as u64,
        );
        let expiries = server
            .certificate_expiries
            .iter()
            .map(|&(port, at)| ([port.into()], (micros(at) / 1_000_000) as f64));
        self.gauges(
            "certificate_expiry_timestamp_seconds",
            "When each port's certificate expires.",
            ["port"],
            expiries,
        );
        if let Some(is_enabled) = server.is_authentication_enabled {
            self.gauge("authentication_enabled", "1 while callers have to log in.", is_enabled);
        }
    }
}

/// All that a node shows while it waits to be healed.
pub(crate) fn scrape_damaged() -> String {
    let readings = Readings::default();
    readings.add_alarms(&[AlarmKind::Damage]);
    register(&readings.0, Gauge::new("etcd_server_has_leader", "1 while it has a master."));
    TextEncoder.encode_to_string(&readings.0.gather()).expect(WELL_FORMED)
}

/// Renders every metric. Those that need the disk are left out if it does not answer.
///
/// `server` is called after the wait for the disk, so that all the gauges are of one moment.
pub(crate) async fn scrape(
    member: &Member,
    metrics: &Metrics,
    health: &Health,
    server: impl FnOnce() -> ServerGauges,
) -> String {
    let readings = Readings::default();
    let (space, keys) = tokio::join!(biased; health.space(), health.keys());
    if let Some(space) = space {
        readings.add_space(&space);
    }
    let server = server();
    readings.add_replication(member, server.staleness);
    readings.add_storage(member, health.disk_wait());
    readings.add_clients(&server);
    let families =
        [metrics.registry.gather(), readings.0.gather(), etcd_gauges::gather(member, metrics, &server, keys)]
            .concat();
    TextEncoder.encode_to_string(&families).expect(WELL_FORMED)
}
