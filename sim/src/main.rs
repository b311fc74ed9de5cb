//! A deterministic simulator. It runs whole groups of real nodes on a simulated network, disk and clock,
//! injects faults, and checks that nothing is lost. A seed decides everything, so any failure can be
//! replayed.
//!
//! From the top down:
//!
//! - [`sweep`]: runs many seeds, and reports.
//! - [`run`]: one run, from its settings to its verdict.
//! - [`settings`]: what a seed decides before its run starts.
//! - [`mode`]: which faults a run combines, and what it demands while they last.
//! - [`nemesis`]: picks the faults.
//! - [`world`]: the machines, the network and the passing of time.
//! - [`workloads`]: the clients.
//! - [`checks`]: the invariants.
//! - [`trace`]: the typed events of a run.
//! - [`clock`]: simulated time.

mod checks;
mod clock;
mod mode;
mod nemesis;
mod run;
mod settings;
mod sweep;
#[cfg(test)]
mod tests;
mod trace;
mod workloads;
mod world;

use std::num::NonZero;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::atomic::Ordering;

use clap::{ArgGroup, Parser};

/// Runs Matchpoint groups through random faults, and checks that nothing is lost.
#[derive(Parser)]
#[command(name = "matchpoint-sim", version, group = ArgGroup::new("which").required(true))]
struct Arguments {
    /// Replay one run
    #[arg(long, value_name = "N", group = "which", value_parser = clap::value_parser!(u64).range(..u64::MAX))]
    seed: Option<u64>,
    /// Run the seeds from A up to, but not including, B
    #[arg(long, value_name = "A..B", group = "which", value_parser = seeds)]
    seeds: Option<Range<u64>>,
    /// Run every seed in this mode [default: each seed draws one]
    #[arg(long)]
    mode: Option<mode::Mode>,
    /// Print one JSON object for each seed
    #[arg(long)]
    json: bool,
    /// Print every event of the run
    #[arg(long, conflicts_with_all = ["seeds", "json"])]
    trace: bool,
    /// Fail if the runs never reach one of the counted paths
    #[arg(long)]
    require_coverage: bool,
    /// How many seeds run at once [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
}

fn seeds(text: &str) -> Result<Range<u64>, String> {
    let bounds =
        text.split_once("..").and_then(|(a, b)| Some(a.trim().parse().ok()?..b.trim().parse().ok()?));
    bounds
        .filter(|range| !range.is_empty())
        .ok_or_else(|| "write A..B with A below B, such as 0..1000".into())
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if !cfg!(tokio_unstable) {
        eprintln!(
            "error: this build cannot replay a seed, because it lacks `--cfg tokio_unstable`; \
             build it inside the repository with RUSTFLAGS unset, or add that flag to RUSTFLAGS"
        );
        return ExitCode::from(2);
    }
    let seeds =
        arguments.seeds.clone().or(arguments.seed.map(|seed| seed..seed + 1)).expect("one is required");
    trace::ECHO.store(arguments.trace, Ordering::Relaxed);
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let run_seed = |seed| run::run_seed(seed, arguments.mode);
    match sweep::sweep(seeds, arguments.jobs.map_or(cores, usize::from), &arguments, run_seed) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: the sweep ended early, because its output cannot be written: {error}");
            ExitCode::FAILURE
        }
    }
}
