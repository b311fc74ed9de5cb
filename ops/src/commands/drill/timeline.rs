//! What the drill did, and what its nodes logged, in one order.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use matchpoint_engine::Mark;
use serde_json::{Value, json};

use crate::text::escape_controls;

const LOG: &str = "drill.log";
const PREVIOUS_LOG: &str = "drill.previous.log";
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
pub struct Timeline {
    /// When it began, and the events since.
    events: Arc<Mutex<(Instant, Vec<Event>)>>,
    log: Arc<Mutex<Option<File>>>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { events: Arc::new(Mutex::new((Instant::now(), Vec::new()))), log: Arc::default() }
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}

impl Timeline {
    /// Resets the clock and drops the events so far.
    pub fn restart(&self) {
        *lock(&self.events) = (Instant::now(), Vec::new());
    }

    /// From now on, writes the drill's notes and every line of the nodes' logs to a new file in `directory`. Only the
    /// file before it is kept.
    pub fn write_to(&self, directory: &Path) -> io::Result<()> {
        let mut log = lock(&self.log);
        if log.is_some() {
            fs::rename(directory.join(LOG), directory.join(PREVIOUS_LOG))?;
        }
        *log = Some(File::create(directory.join(LOG))?);
        Ok(())
    }

    fn write(&self, line: &str) {
        if let Some(log) = &mut *lock(&self.log) {
            // A log that cannot be written is no reason to stop the drill.
            _ = writeln!(log, "{line}");
        }
    }

    fn push(&self, who: &str, text: &str, mark: Option<Mark>) {
        let (start, events) = &mut *lock(&self.events);
        if events.len() < MAX_EVENTS {
            events.push(Event { at: start.elapsed(), who: who.into(), text: text.into(), mark });
        }
    }

    pub fn note(&self, text: impl AsRef<str>) {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        self.write(&json!({ "time": time, "node": "drill", "message": text.as_ref() }).to_string());
        self.push("drill", text.as_ref(), None);
    }

    /// Takes a line of a node's JSON log. A node that fails before its log starts prints plain text instead.
    pub fn hear(&self, node: &str, line: &str) {
        self.write(line);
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
        lock(&self.events).1.iter().any(|event| event.mark == Some(mark))
    }

    pub fn events(&self) -> Vec<Event> {
        lock(&self.events).1.clone()
    }
}
