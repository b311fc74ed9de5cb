//! The gauges that etcd's alerts and dashboard read, under etcd's names, and those of the process.

use matchpoint_replication::{Member, Role};
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{Gauge, Opts, Registry};

use super::metrics::register;
use super::{Metrics, ServerGauges};

/// The same figures under another name.
fn renamed(metric: &impl Collector, name: &str) -> Vec<MetricFamily> {
    let mut families = metric.collect();
    families.iter_mut().for_each(|family| family.set_name(name.into()));
    families
}

#[cfg(target_os = "linux")]
fn of_process() -> Vec<MetricFamily> {
    use prometheus::process_collector::ProcessCollector;
    static PROCESS: std::sync::LazyLock<ProcessCollector> =
        std::sync::LazyLock::new(ProcessCollector::for_self);
    PROCESS.collect()
}

#[cfg(not(target_os = "linux"))]
fn of_process() -> Vec<MetricFamily> {
    Vec::new()
}

/// `keys` is absent if they could not be counted.
pub(super) fn gather(
    member: &Member,
    metrics: &Metrics,
    server: &ServerGauges,
    keys: Option<u64>,
) -> Vec<MetricFamily> {
    let (status, view, log) =
        (*member.watch_status().borrow(), member.engine().view(), member.engine().log_state());
    let applied = view.applied();
    let [last, committed, last_applied] =
        [log.last, log.committed, applied.entry].map(|id| id.map_or(0, |id| id.vlsn.0));
    let is_learner = matches!(status.role, Role::Joining | Role::ReadReplica);
    let plain = [
        ("etcd_server_has_leader", "1 while it has a master.", status.master.is_some().into()),
        ("etcd_server_is_leader", "1 while it is a master with a quorum.", member.leads().into()),
        ("etcd_server_is_learner", "1 while it has no vote.", is_learner.into()),
        (
            "etcd_server_proposals_committed_total",
            "The last committed entry. One holds many writes.",
            committed,
        ),
        ("etcd_server_proposals_applied_total", "The last applied entry.", last_applied),
        (
            "etcd_server_proposals_pending",
            "Entries that are not known to be committed.",
            last.saturating_sub(committed),
        ),
        (
            "etcd_server_quota_backend_bytes",
            "What the log may grow to.",
            member.engine().headroom().capacity_bytes,
        ),
        ("etcd_mvcc_db_total_size_in_bytes", "The size of the log's files.", log.size_bytes),
        ("etcd_mvcc_db_total_size_in_use_in_bytes", "How much of the log the tree needs.", log.live_bytes),
        ("etcd_debugging_mvcc_current_revision", "The last revision that it has applied.", applied.revision),
        ("etcd_debugging_mvcc_compact_revision", "The oldest revision that can be read.", applied.horizon),
        ("etcd_debugging_mvcc_watcher_total", "Open watches.", server.watches as u64),
    ];
    let keys = keys.map(|keys| ("etcd_debugging_mvcc_keys_total", "The keys of the default database.", keys));
    let cluster_version = server.etcd.cluster_version();
    let labelled = [
        ("etcd_server_id", "server_id", format!("{:x}", member.id().0)),
        ("etcd_server_version", "server_version", server.etcd.version.clone()),
        (
            "etcd_cluster_version",
            "cluster_version",
            cluster_version.strip_suffix(".0").unwrap_or_default().into(),
        ),
    ];
    let registry = Registry::new();
    for (name, help, value) in plain.into_iter().chain(keys) {
        register(&registry, Gauge::new(name, help)).set(value as f64);
    }
    for (name, label, value) in labelled {
        register(&registry, Gauge::with_opts(Opts::new(name, "Always 1.").const_label(label, value)))
            .set(1.0);
    }
    let syncs = renamed(&metrics.syncs, "etcd_disk_wal_fsync_duration_seconds");
    let master_changes = renamed(&metrics.master_changes, "etcd_server_leader_changes_seen_total");
    [registry.gather(), syncs, master_changes, of_process()].concat()
}
