//! What the drill did, and what its nodes logged, in one order.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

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

    fn push(&self, who: &str, text: &str) {
        let (start, events) = &mut *lock(&self.0);
        if events.len() < MAX_EVENTS {
            events.push(Event { at: start.elapsed(), who: who.into(), text: text.into() });
        }
    }

    pub fn note(&self, text: impl AsRef<str>) {
        self.push("drill", text.as_ref());
    }

    /// A line of a node's log starts with the time, the level and the name. Its last error has none of those.
    pub fn hear(&self, node: &str, line: &str) {
        let text = line
            .split_once(&format!(" {node} "))
            .filter(|_| !line.starts_with("error:"))
            .map_or(line, |(_, text)| text);
        if TOPICS.iter().any(|topic| text.starts_with(topic)) {
            self.push(node, text);
        }
    }

    pub fn has(&self, part: &str) -> bool {
        lock(&self.0).1.iter().any(|event| event.text.contains(part))
    }

    pub fn events(&self) -> Vec<Event> {
        lock(&self.0).1.clone()
    }
}
