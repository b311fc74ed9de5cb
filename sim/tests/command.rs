//! The simulator as people run it.

use std::process::{Command, Output};

use serde_json::Value;

fn simulate(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_matchpoint-sim")).args(arguments).output().unwrap()
}

fn reports(arguments: &[&str]) -> Vec<Value> {
    let output = simulate(&[arguments, &["--json"]].concat());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
#[ignore = "takes minutes"]
fn the_fixed_seeds_pass_and_reach_every_counted_path() {
    let reports = reports(&["--seeds", "0..380", "--require-coverage"]);
    assert!(reports.iter().map(|report| report["seed"].as_u64().unwrap()).eq(0..380));
}

#[test]
fn a_seed_gives_one_trace_hash_in_two_processes_and_inside_a_sweep() {
    let swept = reports(&["--seeds", "1000..1016", "--jobs", "4"]);
    for (seed, report) in (1000..).zip(&swept) {
        for _ in 0..2 {
            assert_eq!(reports(&["--seed", &seed.to_string()]), std::slice::from_ref(report));
        }
        assert!(report["simulated_seconds"].as_f64() > Some(5.0));
        assert_eq!(swept.iter().filter(|other| other["trace_hash"] == report["trace_hash"]).count(), 1);
    }
}

#[test]
fn the_log_filter_adds_lines_to_a_trace_but_does_not_change_the_run() {
    let traced = |filter| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_matchpoint-sim"));
        let output =
            command.args(["--seed", "10", "--trace"]).env("MATCHPOINT_LOG", filter).output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        (text.lines().count(), text.lines().find(|line| line.contains("trace_hash")).unwrap().to_owned())
    };
    let (plain, filtered) = (traced("off"), traced("matchpoint_replication=warn,openraft=info"));
    assert!(plain.0 < filtered.0 && plain.1 == filtered.1, "{plain:?} {filtered:?}");
}

#[test]
fn a_sweep_that_misses_a_counted_path_fails_if_coverage_is_required() {
    let output = simulate(&["--seeds", "0..1", "--require-coverage"]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("error: no run reached"));
}

#[test]
fn a_bad_range_of_seeds_is_explained() {
    for seeds in ["5..5", "9..1", "1-5", "..9"] {
        let output = simulate(&["--seeds", seeds]);
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains("write A..B"));
    }
}
