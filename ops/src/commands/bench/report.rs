//! A run's result, as a table or as JSON.

use clap::ValueEnum;
use serde_json::{Map, json};

use super::pace::Tally;
use crate::arguments::Bench;
use crate::text::table;

const QUANTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().expect("no value is hidden").get_name().into()
}

pub fn describe(arguments: &Bench, prefix: &str, tally: &Tally) -> String {
    let (Tally { latencies_us, elapsed, failures, .. }, per_second) = (tally, tally.per_second());
    let (workload, api, operations) = (name(arguments.workload), name(arguments.api()), latencies_us.len());
    let latencies_ms = QUANTILES.map(|(name, share)| {
        (name, (operations > 0).then(|| latencies_us.value_at_quantile(share) as f64 / 1e3))
    });
    if arguments.connection.json {
        let latency_ms: Map<_, _> =
            latencies_ms.into_iter().map(|(name, ms)| (name.into(), ms.into())).collect();
        return json!({
            "workload": workload,
            "api": api,
            "prefix": prefix,
            "clients": arguments.clients,
            "rate": arguments.rate,
            "seconds": elapsed.as_secs_f64(),
            "operations": operations,
            "failures": failures,
            "per_second": per_second,
            "latency_ms": latency_ms,
        })
        .to_string();
    }
    let counts = [workload, api, operations.to_string(), failures.to_string(), format!("{per_second:.0}")];
    let times = latencies_ms.map(|(_, ms)| ms.map_or("-".into(), |ms| format!("{ms:.2} ms")));
    let header = ["WORKLOAD", "API", "OPERATIONS", "FAILED", "A SECOND", "P50", "P90", "P99", "P99.9", "MAX"];
    table(&header, [counts.into_iter().chain(times)])
}
