//! What a node shows of itself: metrics, the last minutes as samples, and whether it is ready.

mod metrics;
mod pulse;
mod readiness;
mod samples;
mod scrape;
mod survey;

pub(crate) use self::metrics::Metrics;
pub(crate) use self::pulse::{Pulse, WatchedDisk};
pub(crate) use self::samples::keep_samples;
pub(crate) use self::scrape::{role_name, scrape_damaged};
pub(crate) use self::survey::Survey;
