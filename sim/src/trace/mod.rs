//! The trace: everything that happened in the run on this thread, in order.
//!
//! An [`Event`] is either a line that a node logged, or something that the simulator did or saw. Its text is
//! for people, and for the hash that shows two runs to be the same. Code looks only at its marks.
//!
//! - [`marks`]: the types of events.
//! - [`counters`]: how often each rare path ran.

mod counters;
mod marks;

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::hash::{DefaultHasher, Hasher};
use std::io::Write as _;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use matchpoint_engine::Mark;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

pub use self::counters::Counters;
pub use self::marks::{Activity, AnyMark, SimMark};
use crate::clock;

/// Prints events as they happen, so that a run which hangs still shows how far it came.
pub static ECHO: AtomicBool = AtomicBool::new(false);

/// The name of a node, which is also its host's. Nodes are numbered from 0, and named from `n1`.
pub fn name(node: usize) -> String {
    format!("n{}", node + 1)
}

/// Whom an event happened to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// No machine in particular.
    World,
    Node(usize),
    Client(usize),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Simulated time since the start of the run.
    pub time: Duration,
    pub source: Source,
    /// Empty if no code looks for such events.
    pub marks: Vec<AnyMark>,
    /// The name of the member that a node's line is about, where its mark has one.
    pub member: Option<String>,
    text: String,
}

impl Event {
    pub fn is(&self, mark: impl Into<AnyMark>) -> bool {
        self.marks.contains(&mark.into())
    }

    pub fn is_any(&self, marks: &[Mark]) -> bool {
        marks.iter().any(|&mark| self.is(mark))
    }

    pub fn is_about(&self, node: usize) -> bool {
        self.member.as_ref().is_some_and(|member| *member == name(node))
    }

    fn new(source: Source) -> Self {
        Self { time: clock::elapsed(), source, marks: Vec::new(), member: None, text: String::new() }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:8.3} ", self.time.as_secs_f64())?;
        match self.source {
            Source::World => f.write_str("--")?,
            Source::Node(node) => f.write_str(&name(node))?,
            Source::Client(client) => write!(f, "c{client}")?,
        }
        write!(f, " {}", self.text)
    }
}

/// The last `count` of `events`, one on each line.
pub fn format_last(events: &[Event], count: usize) -> String {
    let last = &events[events.len().saturating_sub(count)..];
    last.iter().map(Event::to_string).collect::<Vec<_>>().join("\n")
}

#[derive(Default)]
pub struct Trace {
    pub events: Vec<Event>,
    pub counters: Counters,
    pub hasher: DefaultHasher,
    /// The node whose code is running, if any is.
    node: Option<usize>,
    panic: Option<String>,
}

thread_local! {
    static TRACE: RefCell<Option<Trace>> = const { RefCell::new(None) };
}

fn with<T>(change: impl FnOnce(&mut Trace) -> T) -> Option<T> {
    TRACE.with_borrow_mut(|trace| trace.as_mut().map(change))
}

/// Starts recording this thread's events, its nodes' log lines and its panics.
pub fn begin() {
    static HOOKS: Once = Once::new();
    HOOKS.call_once(|| {
        let filter = std::env::var("MATCHPOINT_LOG").ok().and_then(|text| text.parse::<Targets>().ok());
        // The run depends on the nodes' own lines, so the variable can only add to those.
        let adds =
            |(target, level): &(String, _)| !target.starts_with("matchpoint") || *level == LevelFilter::TRACE;
        let added = filter.into_iter().flatten().filter(adds);
        let filter = Targets::new().with_target("matchpoint", LevelFilter::DEBUG).with_targets(added);
        tracing_subscriber::registry().with(Recorder).with(filter).init();
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if with(|trace| _ = trace.panic.get_or_insert_with(|| panic.to_string())).is_none() {
                report(panic);
            }
        }));
    });
    TRACE.set(Some(Trace::default()));
}

pub fn end() -> Trace {
    TRACE.take().expect("the trace has begun")
}

pub fn set_running_node(node: Option<usize>) {
    with(|trace| trace.node = node);
}

/// The first panic so far. Nodes and tokio catch panics, so only the hook sees them all.
pub fn panic() -> Option<String> {
    with(|trace| trace.panic.clone()).flatten()
}

/// Calls `visit` with each event after the first `seen`, and returns how many there are now.
pub fn visit_new(seen: usize, visit: impl FnMut(&Event)) -> usize {
    with(|trace| {
        trace.events[seen..].iter().for_each(visit);
        trace.events.len()
    })
    .unwrap_or(seen)
}

/// Records an event that only people look for.
pub fn record(source: Source, text: impl fmt::Display) {
    record_marked(source, [], text);
}

pub fn record_marked(source: Source, marks: impl IntoIterator<Item = SimMark>, text: impl fmt::Display) {
    let marks = marks.into_iter().map(AnyMark::Sim).collect();
    push(Event { marks, text: text.to_string(), ..Event::new(source) });
}

fn echo(event: &Event) {
    if ECHO.load(Ordering::Relaxed) {
        _ = writeln!(std::io::stdout(), "{event}");
    }
}

fn push(event: Event) {
    echo(&event);
    with(|trace| {
        trace.hasher.write(event.to_string().as_bytes());
        trace.counters.count(&event.marks);
        trace.events.push(event);
    });
}

/// Fills an event from the fields of a log line.
impl Visit for Event {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            Mark::FIELD | Mark::DETAILS_FIELD => {
                let parse = |name| Mark::from_name(name).expect("a mark field holds the names of marks");
                self.marks.extend(value.split(' ').map(parse).map(AnyMark::Node));
            }
            Mark::MEMBER_FIELD => self.member = Some(value.into()),
            _ => self.record_debug(field, &value),
        }
    }

    fn record_debug(&mut self, _: &Field, value: &dyn fmt::Debug) {
        _ = write!(self.text, "{value:?}");
    }
}

/// Turns log lines into events of the node whose code is running.
struct Recorder;

impl<S: Subscriber> tracing_subscriber::Layer<S> for Recorder {
    fn on_event(&self, line: &tracing::Event<'_>, _: Context<'_, S>) {
        let running = with(|trace| trace.node).flatten();
        let mut event = Event::new(running.map_or(Source::World, Source::Node));
        line.record(&mut event);
        if line.metadata().target().starts_with("matchpoint") && *line.metadata().level() != Level::TRACE {
            push(event);
        } else {
            // This line is here only because `MATCHPOINT_LOG` asked for it, so it must not change the
            // run.
            echo(&event);
        }
    }
}
