//! The two formats of a node's log.

use serde_json::{Value, json};

use crate::harness::*;

/// Runs a new node until it is master, and returns its log.
async fn log_of_a_start(format: &str) -> String {
    let mut group = Group::new(1).await.with_arguments(&["--log-format", format]).started().await;
    group.tells_the_user(0, "n1 is master of term").await;
    group.stop(0).await;
    group.raw_log(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_text_format_leaves_marks_out() {
    let log = log_of_a_start("text").await;
    let line = log.lines().find(|line| line.contains("is master of term")).unwrap();
    let (_time, rest) = line.split_once(' ').unwrap();
    let (words, term) = rest.rsplit_once(' ').unwrap();
    assert_eq!(words, "INFO  n1 election: n1 is master of term");
    assert!(term.parse::<u64>().is_ok(), "{line}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_json_format_has_an_event_only_on_lines_with_a_mark() {
    let log = log_of_a_start("json").await;
    let mut lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    for line in &mut lines {
        assert!(line.as_object_mut().unwrap().remove("time").is_some());
    }
    let elected = lines.iter().find(|line| line["event"] == "elected").unwrap();
    assert_eq!(elected["topic"], "election");
    assert!(elected["message"].as_str().unwrap().starts_with("n1 is master of term "), "{elected}");
    let stopped =
        json!({ "level": "INFO", "node": "n1", "topic": "stop", "message": "everything is checkpointed" });
    assert!(lines.contains(&stopped), "{log}");
}
