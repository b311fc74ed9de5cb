//! Disk, memory, backups, watches and failover on real processes: `cargo bench -p matchpoint --bench space [-- NAME...]`.
//!
//! Each case prints what it measured beside its goal, and the run fails if a goal is missed.
//! `MATCHPOINT_BENCH_DIVISOR=N` divides the data and the durations by N, to try the cases out. The goals
//! are meant for the full size.

mod backup;
mod bad_byte;
mod cap;
mod check_perf;
mod failover;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/group/harness/mod.rs"]
mod harness;
mod load;
mod memory;
mod million;
mod reclaim;
mod refill;
mod replica_down;
mod report;
mod rig;
mod scaling;
mod watchers;

use std::process::ExitCode;
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use crate::report::Report;

type Case = fn(&mut Report) -> LocalBoxFuture<'_, ()>;

const CASES: [(&str, Case); 13] = [
    ("refill", |report| refill::run(report).boxed_local()),
    ("replica-down", |report| replica_down::run(report).boxed_local()),
    ("cap", |report| cap::run(report).boxed_local()),
    ("reclaim", |report| reclaim::run(report).boxed_local()),
    ("memory", |report| memory::run(report).boxed_local()),
    ("scaling", |report| scaling::run(report).boxed_local()),
    ("backup", |report| backup::run(report).boxed_local()),
    ("bad-byte", |report| bad_byte::run(report).boxed_local()),
    ("watchers", |report| watchers::run(report).boxed_local()),
    ("million", |report| million::run(report).boxed_local()),
    ("check-perf", |report| check_perf::run(report).boxed_local()),
    ("failover", |report| failover::run(report).boxed_local()),
    ("no-election", |report| failover::under_load(report).boxed_local()),
];

#[tokio::main]
async fn main() -> ExitCode {
    let (flags, names): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|word| word.starts_with('-'));
    // Only `cargo bench` passes this, and `cargo test --all-targets` must not write gigabytes.
    if !flags.iter().any(|flag| flag == "--bench") {
        return ExitCode::SUCCESS;
    }
    let known = CASES.map(|(name, _)| name);
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        eprintln!("there is no case {name:?}; choose from {}", known.join(", "));
        return ExitCode::FAILURE;
    }
    let mut missed = Vec::new();
    for (name, case) in CASES {
        if names.is_empty() || names.iter().any(|chosen| chosen == name) {
            println!("{name}");
            let (mut report, started) = (Report::default(), Instant::now());
            // A case that gives up has said why, and the others are still worth running.
            let ended = std::panic::AssertUnwindSafe(case(&mut report)).catch_unwind().await;
            report.note("the case took", format!("{:.0?}", started.elapsed()));
            missed.extend((ended.is_err() || report.has_missed()).then_some(name));
        }
    }
    if missed.is_empty() {
        return ExitCode::SUCCESS;
    }
    println!("MISSED: {}", missed.join(", "));
    ExitCode::FAILURE
}
