//! What a node shows of itself to its operator.
//!
//! | File | Job |
//! |---|---|
//! | `metrics` | Counters and histograms |
//! | `scrape` | The text of `/metrics` |
//! | `etcd_counters`, `etcd_gauges` | The series that have etcd's names |
//! | `metered_host` | Counts what goes over the network |
//! | `samples` | The last five minutes of rates and latencies, for the console's plots |
//! | `status` | The node's role and its positions in the log |
//! | `health` | Whether the node should be sent requests |
//! | `alarms` | The node's alarms, for the journal and under etcd's names |
//! | `disk_monitor`, `cached_check` | Whether the disk answers, and how fast |
//! | `journal` | The node's own history of events |
//!
//! The layers that are measured import this one, so it imports none of them. It is handed their figures.

mod alarms;
mod cached_check;
mod disk_monitor;
mod etcd_counters;
mod etcd_gauges;
mod health;
pub(crate) mod journal;
mod metered_host;
mod metrics;
mod samples;
mod scrape;
mod status;

pub(crate) use self::alarms::{etcd_alarms, journal_alarms, no_space_alarm};
pub(crate) use self::disk_monitor::{DiskMonitor, MonitoredDisk};
pub(crate) use self::etcd_counters::{Method, Traffic};
pub(crate) use self::health::Health;
pub(crate) use self::metered_host::MeteredHost;
pub(crate) use self::metrics::Metrics;
pub(crate) use self::samples::keep_samples;
pub(crate) use self::scrape::{ServerGauges, scrape, scrape_damaged};
pub(crate) use self::status::{describe_node, role_name};
