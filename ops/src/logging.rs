//! A node's log on standard error, as text or as JSON. Each line has the time, the level and the node's name.
//!
//! Some lines carry a [`Mark`], which names what happened whatever the wording. JSON shows it under the key
//! `event`. The text format leaves it out.

use std::error::Error;
use std::fmt;
use std::time::SystemTime;

use anyhow::anyhow;
use matchpoint_engine::Mark;
use serde_json::json;
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::field::VisitOutput;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{DefaultVisitor, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::arguments::LogFormat;
use crate::text::escape_controls;

const FILTER_VARIABLE: &str = "MATCHPOINT_LOG";
/// The libraries repeat themselves at every retry, and what matters of it is reported as an event.
const DEFAULT_FILTER: &str = "matchpoint=info";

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
        let (time, level) = (humantime::format_rfc3339_millis(SystemTime::now()), event.metadata().level());
        if self.format == LogFormat::Text {
            return writeln!(out, "{time} {level:5} {} {}", self.node, escape_controls(&message));
        }
        let target = event.metadata().target();
        let is_own = |(topic, _): &(&str, &str)| target.starts_with("matchpoint") && !topic.contains(' ');
        let (topic, message) = message.split_once(": ").filter(is_own).unwrap_or((target, &message));
        let mut line = json!({ "time": time.to_string(), "level": level.as_str(), "node": self.node, "topic": topic, "message": message });
        if let Some(mark) = mark {
            line["event"] = mark.name().into();
        }
        writeln!(out, "{line}")
    }
}

pub fn start(node: &str, format: LogFormat) -> anyhow::Result<()> {
    let filter = std::env::var(FILTER_VARIABLE).ok().filter(|text| !text.is_empty());
    let filter: Targets = filter.as_deref().unwrap_or(DEFAULT_FILTER).parse().map_err(|error| {
        anyhow!("{FILTER_VARIABLE} is unreadable ({error}); write it like matchpoint=info,openraft=debug")
    })?;
    // A closed standard error must not stop the node.
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    tracing_subscriber::registry()
        .with(lines.event_format(Line { node: node.into(), format }))
        .with(filter)
        .init();
    Ok(())
}
