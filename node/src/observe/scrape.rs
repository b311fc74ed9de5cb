//! `/metrics`. It tells nothing of keys or users.

use std::collections::BTreeMap;

use matchpoint_engine::{FileSpace, FileState, Space};
use matchpoint_replication::{Role, Standing};
use prometheus::{GaugeVec, IntCounter, Registry, TextEncoder};

use super::journal::micros;
use super::metrics::{WELL_FORMED, named, register};
use crate::server::Api;

const ROLES: [&str; 7] = ["forming", "joining", "read-replica", "replica", "candidate", "master", "isolated"];

pub(crate) fn role_name(standing: Standing) -> &'static str {
    let [forming, joining, read_replica, replica, candidate, master, isolated] = ROLES;
    match standing.role {
        Role::Forming => forming,
        Role::Joining => joining,
        Role::ReadReplica => read_replica,
        Role::Replica => replica,
        Role::Candidate => candidate,
        // It may have been replaced already.
        Role::Master if standing.master.is_none() => isolated,
        Role::Master => master,
    }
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

    fn add_alarms(&self, count: usize) {
        self.gauge(
            "alarms",
            "Damage, mismatches and a full disk, as `matchpoint status` shows them.",
            count as u64,
        );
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
}

/// All that a node shows while it waits to be healed.
pub(crate) fn scrape_damaged() -> String {
    let readings = Readings::default();
    readings.add_alarms(1);
    TextEncoder.encode_to_string(&readings.0.gather()).expect(WELL_FORMED)
}

impl Api {
    fn read_standing(&self, readings: &Readings) {
        let (member, standing, status) =
            (&self.member, *self.member.standing().borrow(), self.describe_node());
        let group = member.group().map(|group| group.to_string()).unwrap_or_default();
        readings.gauges(
            "info",
            "Always 1.",
            ["name", "group", "version"],
            [([status.name, group, status.version], 1.0)],
        );
        readings.gauges(
            "role",
            "1 for the node's role.",
            ["role"],
            ROLES.map(|role| ([role.into()], f64::from(role == role_name(standing)))),
        );
        readings.gauge(
            "has_master",
            "1 while it is in touch with a master, or as master with a quorum.",
            standing.master.is_some(),
        );
        readings.gauge("restoring", "1 while it receives a network restore.", member.is_restoring());
        readings.add_alarms(status.alarms.len());
        readings.gauge("term", "Rises with each election.", status.term);
        readings.gauge("revision", "The last that it has applied.", status.revision);
        readings.gauge(
            "commit_vlsn",
            "The last entry that it knows to be committed.",
            status.group_commit_vlsn.unwrap_or(0),
        );
        readings.gauge(
            "applied_vlsn",
            "The last entry that it has applied.",
            status.applied_vlsn.unwrap_or(0),
        );
        let age = self.reads.lag().map(|lag| ([], lag.as_secs_f64()));
        readings.gauges(
            "staleness_seconds",
            "Since it last knew that it had every committed write.",
            [],
            age,
        );
        let feeders = member.feeders();
        let lags =
            feeders.iter().filter_map(|feeder| Some(([feeder.replica.clone()], feeder.known_lag()? as f64)));
        readings.gauges(
            "replica_lag_entries",
            "On the master: the entries that each replica lacks.",
            ["replica"],
            lags,
        );
        let answers = feeders.iter().map(|feeder| ([feeder.replica.clone()], f64::from(feeder.answers)));
        readings.gauges(
            "replica_up",
            "On the master: 1 for each replica that answers heartbeats.",
            ["replica"],
            answers,
        );
    }

    fn read_storage(&self, readings: &Readings) {
        let (statistics, log) = (self.member.engine().statistics(), self.member.engine().log_state());
        readings.gauge("log_bytes", "The size of the log's files.", log.size_bytes);
        readings.gauge("live_bytes", "How much of the log the tree needs.", log.live_bytes);
        readings.gauge(
            "writable_bytes",
            "How much can still be put without freeing anything live.",
            self.member.engine().room().fitting_bytes,
        );
        readings.gauge(
            "cleaner_backlog_bytes",
            "What the cleaner would free from files that are used less than its target.",
            statistics.cleaner_backlog_bytes,
        );
        readings.gauge("cache_bytes", "Tree nodes in the cache.", statistics.cached_bytes);
        readings.gauge(
            "cache_capacity_bytes",
            "The share of --cache-size for those.",
            statistics.cache_capacity_bytes,
        );
        readings.counter(
            "cache_hits_total",
            "Tree nodes that were found in the cache.",
            statistics.cache_hits,
        );
        readings.counter(
            "cache_misses_total",
            "Tree nodes that were read from the log.",
            statistics.cache_misses,
        );
        readings.counter(
            "appended_bytes_total",
            "What has been added to the log.",
            statistics.appended_bytes,
        );
        let wait = [([], self.pulse.longest_wait().as_secs_f64())];
        readings.gauges(
            "disk_wait_seconds",
            "How long the oldest write or sync has been under way.",
            [],
            wait,
        );
    }

    fn read_clients(&self, readings: &Readings) {
        readings.gauge("open_calls", "Calls and streams that need a log-in.", self.gate.open_calls() as u64);
        readings.gauge(
            "request_bytes",
            "The memory of requests that are being received or answered.",
            self.gate.intake_bytes() as u64,
        );
        readings.gauge(
            "watches",
            "Open watches. A waiter for a lock or an election counts as two.",
            self.hub.watch_count() as u64,
        );
        readings.gauge(
            "open_transactions",
            "Interactive transactions on this node.",
            self.roster.len() as u64,
        );
        readings.gauge(
            "lock_waits",
            "On the master: transactions that wait for a lock.",
            self.locks.waits(0).0 as u64,
        );
        let ports = [("client", &self.security.clients), ("peer", &self.security.peers)].into_iter();
        let expiries = ports.filter_map(|(port, tls)| {
            Some(([port.into()], (micros(tls.as_ref()?.expires_at()?) / 1_000_000) as f64))
        });
        readings.gauges(
            "certificate_expiry_timestamp_seconds",
            "When each port's certificate expires.",
            ["port"],
            expiries,
        );
        if let Some(rules) = self.pass.guard.last_rules() {
            readings.gauge("authentication_enabled", "1 while callers have to log in.", rules.is_enabled());
        }
    }

    /// What needs the disk is left out if that does not answer.
    pub(crate) async fn scrape(self) -> String {
        let (space, readings) = (self.survey_space().await, Readings::default());
        space.inspect(|space| readings.add_space(space));
        self.read_standing(&readings);
        self.read_storage(&readings);
        self.read_clients(&readings);
        let families = [self.metrics.registry.gather(), readings.0.gather()].concat();
        TextEncoder.encode_to_string(&families).expect(WELL_FORMED)
    }
}
