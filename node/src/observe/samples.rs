//! The last minutes, second by second, for the console's plots.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_replication::{Halt, Member};
use parking_lot::Mutex;
use prometheus::Histogram;
use prometheus::core::Metric;
use serde_json::{Map, Value, json};
use tokio::time::{Instant, sleep};

use super::Metrics;
use super::journal::micros;

const INTERVAL: Duration = Duration::from_secs(1);
const MAX_SAMPLES: usize = 300;

/// What one histogram has observed over some time.
#[derive(Clone)]
struct Counts {
    total: u64,
    /// Each bucket's upper bound in seconds, and how many were no more than that.
    buckets: Vec<(f64, u64)>,
}

impl Counts {
    fn of(histogram: &Histogram) -> Self {
        let metric = histogram.metric();
        let buckets = metric
            .get_histogram()
            .get_bucket()
            .iter()
            .map(|bucket| (bucket.upper_bound(), bucket.cumulative_count()));
        Self { total: metric.get_histogram().get_sample_count(), buckets: buckets.collect() }
    }

    fn since(&self, earlier: &Self) -> Self {
        let buckets =
            self.buckets.iter().zip(&earlier.buckets).map(|((bound, now), (_, then))| (*bound, now - then));
        Self { total: self.total - earlier.total, buckets: buckets.collect() }
    }

    /// Interpolated within its bucket, as Prometheus does.
    fn quantile_ms(&self, share: f64) -> Option<f64> {
        let rank = share * self.total as f64;
        let mut lower_bound = 0.0;
        let mut lower_count = 0;
        for &(bound, count) in &self.buckets {
            if count as f64 >= rank && count > 0 {
                return Some(
                    1e3 * (lower_bound
                        + (bound - lower_bound) * (rank - lower_count as f64) / (count - lower_count) as f64),
                );
            }
            lower_bound = bound;
            lower_count = count;
        }
        (self.total > 0).then_some(1e3 * lower_bound)
    }
}

struct Sample {
    taken: Instant,
    /// By the wall clock.
    at_ms: u64,
    /// Of reads, writes and syncs: how many a second, and the median and the 99th percentile.
    rates: [(f64, Option<f64>, Option<f64>); 3],
    lags: Vec<(String, u64)>,
}

#[derive(Default)]
pub(crate) struct Samples(Mutex<VecDeque<Sample>>);

impl Samples {
    pub fn of_last(&self, period: Duration) -> Value {
        let describe = |Sample { taken, at_ms, rates, lags }: &Sample| {
            let rounded = |number: f64| (number * 1e3).round() / 1e3;
            let [reads, writes, syncs] = rates.map(|(rate, median, worst)| {
                json!({ "per_s": rounded(rate), "p50_ms": median.map(rounded), "p99_ms": worst.map(rounded) })
            });
            let lags: Map<_, _> =
                lags.iter().map(|(name, entries)| (name.clone(), (*entries).into())).collect();
            json!({ "at_ms": at_ms, "age_ms": taken.elapsed().as_millis() as u64, "reads": reads, "writes": writes, "syncs": syncs, "lag_entries": lags })
        };
        self.0.lock().iter().filter(|sample| sample.taken.elapsed() <= period).map(describe).collect()
    }
}

pub(crate) async fn keep_samples(member: Arc<Member>, metrics: Arc<Metrics>) -> Result<(), Halt> {
    let look = || {
        (Instant::now(), [&metrics.reads.latency, &metrics.writes.latency, &metrics.syncs].map(Counts::of))
    };
    let (mut then, mut earlier) = look();
    loop {
        sleep(INTERVAL).await;
        let (taken, counts) = look();
        let rates = std::array::from_fn(|index| {
            let counts = counts[index].since(&earlier[index]);
            (
                counts.total as f64 / (taken - then).as_secs_f64(),
                counts.quantile_ms(0.5),
                counts.quantile_ms(0.99),
            )
        });
        let lags = member
            .feeders()
            .iter()
            .filter_map(|feeder| Some((feeder.replica.clone(), feeder.known_lag()?)))
            .collect();
        let samples = &mut *metrics.samples.0.lock();
        samples.push_back(Sample { taken, at_ms: micros(member.host().wall_time()) / 1000, rates, lags });
        samples.drain(..samples.len().saturating_sub(MAX_SAMPLES));
        (then, earlier) = (taken, counts);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_of_what_was_observed_since_the_last_look() {
        let histogram = Metrics::default().syncs;
        (0..1000).for_each(|_| histogram.observe(5.0));
        let earlier = Counts::of(&histogram);
        assert_eq!(earlier.since(&earlier).quantile_ms(0.5), None);
        (0..100).for_each(|count| histogram.observe(if count < 95 { 0.001 } else { 0.1 }));
        let counts = Counts::of(&histogram).since(&earlier);
        assert!((0.8..=1.6).contains(&counts.quantile_ms(0.5).unwrap()));
        assert!((51.2..=102.4).contains(&counts.quantile_ms(0.99).unwrap()));
    }
}
