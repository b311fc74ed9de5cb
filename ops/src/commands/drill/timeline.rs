//! What the drill did, and what its nodes logged, in one order.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use matchpoint_engine::Mark;
use serde_json::Value;

use crate::text::escape_controls;

/// A group that flaps could log without end.
const MAX_EVENTS: usize = 2000;
/// Only the nodes' log lines that start with one of these go into the timeline.
const TOPICS: [&str; 10] = [
    "election:",
    "contact:",
    "syncup:",
    "rollback:",
    "restore:",
    "rejoin:",
    "damage:",
    "mismatch:",
    "space:",
    "error:",
];

#[derive(Clone)]
pub struct Event {
    pub at: Duration,
    pub who: String,
    pub text: String,
    mark: Option<Mark>,
}

#[derive(Clone)]
pub struct Timeline(Arc<Mutex<(Instant, Vec<Event>)>>);

impl Default for Timeline {
    fn default() -> Self {
        Self(Arc::new(Mutex::new((Instant::now(), Vec::new()))))
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}

impl Timeline {
    /// Resets the clock and drops the events so far, which only show the group forming.
    pub fn restart(&self) {
        *lock(&self.0) = (Instant::now(), Vec::new());
    }

    fn push(&self, who: &str, text: &str, mark: Option<Mark>) {
        let (start, events) = &mut *lock(&self.0);
        if events.len() < MAX_EVENTS {
            events.push(Event { at: start.elapsed(), who: who.into(), text: text.into(), mark });
        }
    }

    pub fn note(&self, text: impl AsRef<str>) {
        self.push("drill", text.as_ref(), None);
    }

    /// Takes a line of a node's JSON log. A node that fails before its log starts prints plain text instead.
    pub fn hear(&self, node: &str, line: &str) {
        let json: Value = serde_json::from_str(line).unwrap_or_default();
        let text = match (json["topic"].as_str(), json["message"].as_str()) {
            (Some("stop"), Some(cause)) if json["level"] == "ERROR" => format!("error: {cause}"),
            (Some(topic), Some(message)) => format!("{topic}: {message}"),
            _ => line.to_owned(),
        };
        if TOPICS.iter().any(|topic| text.starts_with(topic)) {
            self.push(node, &escape_controls(&text), json["event"].as_str().and_then(Mark::from_name));
        }
    }

    /// Whether a node has logged `mark` under one of the [`TOPICS`].
    pub fn has(&self, mark: Mark) -> bool {
        lock(&self.0).1.iter().any(|event| event.mark == Some(mark))
    }

    pub fn events(&self) -> Vec<Event> {
        lock(&self.0).1.clone()
    }
}
