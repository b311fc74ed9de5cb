//! A node's log on standard error, as text or as JSON. Each line has the time, the level and the node's name.
//!
//! Some lines carry a [`Mark`], which names what happened whatever the wording. JSON shows it under the key
//! `event`. The text format leaves it out.

use std::error::Error;
use std::fmt;
use std::sync::Mutex;
use std::time::{Duration, Instant, SystemTime};

use anyhow::anyhow;
use matchpoint_engine::Mark;
use serde_json::json;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::field::VisitOutput;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{DefaultVisitor, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::arguments::LogFormat;
use crate::text::escape_controls;

const FILTER_VARIABLE: &str = "MATCHPOINT_LOG";

/// Refusals that only a library sees: its target, a piece of its line, and what to say before that line.
const REFUSALS: [(&str, &str, &str); 3] = [
    (
        "h2::server",
        "malformed authority",
        "connections: a call is refused for its :authority, which etcd's Go client 3.5.0 gets wrong, and 3.4 if an endpoint starts with http://; use a later client",
    ),
    (
        "tonic::transport::server",
        "error detected",
        "connections: one on the peer port is closed for breaking HTTP/2",
    ),
    (
        "tonic::transport::server",
        "keep-alive timed out",
        "connections: one on the peer port is closed for its silence",
    ),
];
const REFUSAL_INTERVAL: Duration = Duration::from_secs(10);
const MAX_REFUSAL_CHARS: usize = 300;

/// Takes an event's mark out of its fields, and formats the other fields as its message.
struct Fields<'a> {
    message: DefaultVisitor<'a>,
    mark: Option<Mark>,
}

impl Visit for Fields<'_> {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            Mark::FIELD => self.mark = Mark::from_name(value),
            Mark::DETAILS_FIELD | Mark::MEMBER_FIELD => {}
            _ => self.message.record_str(field, value),
        }
    }

    fn record_error(&mut self, field: &Field, value: &(dyn Error + 'static)) {
        self.message.record_error(field, value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.message.record_debug(field, value);
    }
}

struct Line {
    node: String,
    format: LogFormat,
    /// What the operator has asked for. Any other event is here only since it may be one of [`REFUSALS`].
    wanted: Targets,
    /// When each of those was last logged.
    refused_at: Mutex<[Option<Instant>; REFUSALS.len()]>,
}

impl Line {
    /// The warning to log for a library's `message`, if one is due.
    fn refusal(&self, target: &str, message: &str) -> Option<String> {
        let index = REFUSALS.iter().position(|(own, piece, _)| *own == target && message.contains(piece))?;
        let last = &mut self.refused_at.lock().ok()?[index];
        last.is_none_or(|at| at.elapsed() >= REFUSAL_INTERVAL).then(|| {
            *last = Some(Instant::now());
            format!("{} ({})", REFUSALS[index].2, String::from_iter(message.chars().take(MAX_REFUSAL_CHARS)))
        })
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N>
    for Line
{
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let mut message = String::new();
        let mut fields = Fields { message: DefaultVisitor::new(Writer::new(&mut message), true), mark: None };
        event.record(&mut fields);
        let mark = fields.mark;
        fields.message.finish()?;
        let (mut target, mut level) = (event.metadata().target(), event.metadata().level());
        if !self.wanted.would_enable(target, level) {
            let Some(refusal) = self.refusal(target, &message) else { return Ok(()) };
            (target, level, message) = (module_path!(), &Level::WARN, refusal);
        }
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        if self.format == LogFormat::Text {
            return writeln!(out, "{time} {level:5} {} {}", self.node, escape_controls(&message));
        }
        let is_own = |(topic, _): &(&str, &str)| target.starts_with("matchpoint") && !topic.contains(' ');
        let (topic, message) = message.split_once(": ").filter(is_own).unwrap_or((target, &message));
        let mut line = json!({ "time": time.to_string(), "level": level.as_str(), "node": self.node, "topic": topic, "message": message });
        if let Some(mark) = mark {
            line["event"] = mark.name().into();
        }
        writeln!(out, "{line}")
    }
}

/// Only Matchpoint's own lines are logged at `level`. The libraries repeat themselves at every retry, and what matters
/// of it is reported as an event.
pub fn start(node: &str, format: LogFormat, level: &str) -> anyhow::Result<()> {
    let filter = std::env::var(FILTER_VARIABLE).ok().filter(|text| !text.is_empty());
    let wanted: Targets = filter.unwrap_or(format!("matchpoint={level}")).parse().map_err(|error| {
        anyhow!("{FILTER_VARIABLE} is unreadable ({error}); write it like matchpoint=info,openraft=debug")
    })?;
    let mut filter = wanted.clone();
    if wanted.would_enable(module_path!(), &Level::WARN) {
        let unwanted = REFUSALS.iter().filter(|(target, ..)| !wanted.would_enable(target, &Level::DEBUG));
        filter.extend(unwanted.map(|(target, ..)| (*target, Level::DEBUG)));
    }
    // A closed standard error must not stop the node.
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    tracing_subscriber::registry()
        .with(lines.event_format(Line { node: node.into(), format, wanted, refused_at: Mutex::default() }))
        .with(filter)
        .init();
    Ok(())
}
