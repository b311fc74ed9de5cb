//! What a node shows of itself: metrics, the last minutes as samples, and whether it is ready.

mod disk_monitor;
pub(crate) mod journal;
mod metrics;
mod readiness;
mod samples;
mod scrape;
mod space_cache;

pub(crate) use self::disk_monitor::{Pulse, WatchedDisk};
pub(crate) use self::metrics::Metrics;
pub(crate) use self::samples::keep_samples;
pub(crate) use self::scrape::{role_name, scrape_damaged};
pub(crate) use self::space_cache::Survey;
