//! Runs seeds on several threads, and reports them in order.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde_json::json;

use crate::Arguments;
use crate::mode::Mode;
use crate::run::Report;
use crate::trace::{self, Counters};

/// A sweep stops after this many failed seeds.
const MAX_FAILURES: u64 = 10;
const SHOWN_EVENTS: usize = 40;
/// How often progress is printed where no bar can be drawn.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
/// In real time. A run takes well under a second, unless it loops or deadlocks inside one step.
const HANG_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Default)]
struct Totals {
    seeds: u64,
    failures: u64,
    simulated: Duration,
    counters: Counters,
}

/// Returns whether every seed passed.
pub fn sweep(
    seeds: Range<u64>,
    jobs: usize,
    arguments: &Arguments,
    run_seed: impl Fn(u64) -> Report + Copy + Send,
) -> io::Result<bool> {
    let (started, count) = (Instant::now(), seeds.end - seeds.start);
    let jobs = jobs.min(usize::try_from(count).unwrap_or(usize::MAX));
    let bar = if count > 1 { ProgressBar::new(count) } else { ProgressBar::hidden() };
    bar.set_style(
        ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left").expect("it is valid"),
    );
    let (mut totals, mut last_progress) = (Totals::default(), started);
    let (remaining, running) = (Mutex::new(seeds.clone()), &Mutex::new(BTreeMap::new()));

    std::thread::scope(|scope| {
        let (sender, reports) = mpsc::sync_channel(jobs);
        for _ in 0..jobs {
            let (sender, next_seed) = (sender.clone(), || remaining.lock().next());
            scope.spawn(move || {
                std::iter::from_fn(next_seed).try_for_each(|seed| {
                    running.lock().insert(seed, Instant::now());
                    let mut report = run_seed(seed);
                    running.lock().remove(&seed);
                    report.events = report.events.split_off(report.events.len().saturating_sub(SHOWN_EVENTS));
                    sender.send((seed, report)).ok()
                })
            });
        }
        drop(sender);
        let mut early = BTreeMap::new();
        loop {
            match reports.recv_timeout(PROGRESS_INTERVAL) {
                Ok((seed, report)) => {
                    early.insert(seed, report);
                    bar.inc(1);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            if let Some((&seed, _)) = running.lock().iter().find(|(_, since)| since.elapsed() > HANG_TIMEOUT)
            {
                eprintln!(
                    "\nseed {seed} has hung for {HANG_TIMEOUT:?}\n{}",
                    replay_advice(seed, arguments.mode)
                );
                // Its thread cannot be stopped, so the sweep could never return.
                std::process::exit(1);
            }
            while let Some(report) = early.remove(&(seeds.start + totals.seeds)) {
                bar.suspend(|| print(seeds.start + totals.seeds, &report, arguments))?;
                totals.seeds += 1;
                totals.failures += u64::from(report.violation.is_some());
                totals.simulated += report.simulated;
                totals.counters.add(&report.counters);
            }
            if totals.failures >= MAX_FAILURES {
                break;
            }
            if !io::stderr().is_terminal() && last_progress.elapsed() >= PROGRESS_INTERVAL {
                eprintln!("{} of {count} seeds, {} failed", totals.seeds, totals.failures);
                last_progress = Instant::now();
            }
        }
        io::Result::Ok(())
    })?;
    bar.finish_and_clear();
    summarize(&totals, started.elapsed(), jobs, arguments)
}

fn print(seed: u64, report: &Report, arguments: &Arguments) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let (trace_hash, violation) = (format!("{:016x}", report.trace_hash), report.violation.as_ref());
    if arguments.json {
        let line = json!({
            "seed": seed,
            "mode": report.mode.name(),
            "trace_hash": trace_hash,
            "simulated_seconds": report.simulated.as_secs_f64(),
            "counters": report.counters.iter().collect::<BTreeMap<_, _>>(),
            "violation": violation.map(|v| json!({ "invariant": v.invariant.to_string(), "detail": v.detail })),
        });
        writeln!(out, "{line}")?;
    } else if arguments.seed.is_some() {
        writeln!(out, "seed {seed}: trace_hash {trace_hash}")?;
    }
    describe_failure(seed, report).map_or(Ok(()), |text| writeln!(io::stderr(), "{text}"))
}

pub fn describe_failure(seed: u64, report: &Report) -> Option<String> {
    let violation = report.violation.as_ref()?;
    let events = trace::format_last(&report.events, SHOWN_EVENTS);
    let advice = replay_advice(seed, Some(report.mode));
    Some(format!(
        "\nseed {seed} broke the invariant that {violation}\nthe last events:\n{events}\n{advice}\n"
    ))
}

fn replay_advice(seed: u64, mode: Option<Mode>) -> String {
    let program = std::env::args().next().unwrap_or_else(|| "matchpoint-sim".into());
    let mode = mode.map(|mode| format!(" --mode {}", mode.name())).unwrap_or_default();
    format!("replay it with: {program} --seed {seed} --trace{mode}")
}

fn summarize(totals: &Totals, elapsed: Duration, jobs: usize, arguments: &Arguments) -> io::Result<bool> {
    let (simulated, elapsed) = (totals.simulated.as_secs_f64(), elapsed.as_secs_f64());
    let mut out: Box<dyn Write> =
        if arguments.json { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
    totals.counters.iter().try_for_each(|(name, count)| writeln!(out, "{count:>12}  {name}"))?;
    let rate = simulated / elapsed / jobs as f64;
    writeln!(
        out,
        "{simulated:.0} simulated seconds in {elapsed:.1} s: {rate:.0} a second on each of {jobs} threads"
    )?;
    writeln!(out, "seeds: {} passed, {} failed", totals.seeds - totals.failures, totals.failures)?;

    let unreached: Vec<_> =
        totals.counters.iter().filter(|(_, count)| *count == 0).map(|(name, _)| name).collect();
    let lacks_coverage = arguments.require_coverage && !unreached.is_empty();
    if lacks_coverage {
        eprintln!("error: no run reached {}", unreached.join(", "));
    }
    Ok(totals.failures == 0 && !lacks_coverage)
}
