//! A node's log on standard error: one line each, with the time, the level and the node's name. It may be
//! JSON.

use std::fmt;
use std::time::SystemTime;

use anyhow::anyhow;
use serde_json::json;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::arguments::LogFormat;
use crate::text::escape_controls;

const FILTER_VARIABLE: &str = "MATCHPOINT_LOG";
/// The libraries repeat themselves at every retry, and what matters of it is reported as an event.
const DEFAULT_FILTER: &str = "matchpoint=info";

struct Line {
    node: String,
    format: LogFormat,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N>
    for Line
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        let (time, level) = (humantime::format_rfc3339_millis(SystemTime::now()), event.metadata().level());
        if self.format == LogFormat::Text {
            return writeln!(out, "{time} {level:5} {} {}", self.node, escape_controls(&message));
        }
        let target = event.metadata().target();
        let is_own = |(topic, _): &(&str, &str)| target.starts_with("matchpoint") && !topic.contains(' ');
        let (topic, message) = message.split_once(": ").filter(is_own).unwrap_or((target, &message));
        let line = json!({ "time": time.to_string(), "level": level.as_str(), "node": self.node, "topic": topic, "message": message });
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
