//! What happened in the run on this thread: its events, their hash, and how often each rare path ran.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::hash::{DefaultHasher, Hasher};
use std::io::Write as _;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};

use matchpoint_engine::Mark;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

use crate::clock;

/// Each counter, with the texts that an event must all contain to count. A change to a node's wording
/// leaves a counter at zero, which fails the sweep.
const COUNTED: &[(&str, &[&str])] = &[
    ("elections", &["election: standing for"]),
    ("rollbacks", &["rollback: back to"]),
    ("nested_rollbacks", &["audit: found a nested rollback"]),
    ("rollbacks_finished_by_recovery", &["; finished the rollback"]),
    ("torn_tails", &["; cut off a torn tail"]),
    ("refused_proposals", &["proposal: refused"]),
    ("writes_put_off_for_the_disk", &["sequencer: a write is put off"]),
    ("catch_ups_from_files", &["catches up from files"]),
    ("void_forwarded_calls", &["came to nothing"]),
    ("checkpoints", &["checkpoint: complete"]),
    ("crashes", &["crash:"]),
    ("crashes_during_recovery", &["while it starts"]),
    ("halts_on_failed_writes", &["exit: cannot write", "injected failure"]),
    ("halts_on_failed_syncs", &["exit: cannot sync"]),
    ("halts_on_full_disks", &["exit:", "no storage space"]),
    ("compactions_by_age", &["retention:", "by age"]),
    ("compactions_for_room", &["retention:", "outgrown"]),
    ("cleanings", &["cleaner: moved"]),
    ("deleted_files", &["cleaner: deleted"]),
    ("head_truncations", &["purge: through"]),
    ("revoked_guards", &["has to let go"]),
    ("restores", &["swapped in the restored log"]),
    ("resumed_files", &["restore:", "resumes file"]),
    ("shed_logs", &["the outdated log is deleted"]),
    ("damage_found_by_scrubs", &["scrub: found damage"]),
    ("set_asides", &["are set aside in"]),
    ("rejoins", &["rejoin:", "votes as node"]),
    ("hand_overs", &["handed over to"]),
    ("masters_found_gone", &["contact: the master", "is gone"]),
    ("moved_masters", &["mastership is with"]),
    ("refused_moves", &["mastership stays"]),
    ("hung_masters", &["disk: a sync does not finish"]),
    ("joins", &["members:", "is added at"]),
    ("removals", &["exit:", "has been removed"]),
    ("promotions", &["members:", "is promoted"]),
    ("moved_members", &["members:", "is moved to"]),
    ("recorded_addresses", &["members:", "is found at"]),
    ("agreed_protocols", &["members: every member speaks"]),
    ("changes_refused_for_the_quorum", &["denied as CostsQuorum"]),
    ("crashes_during_changes", &["crash:", "during a change of members"]),
    ("content_comparisons", &["compare: all members"]),
    ("backups", &["backup: holds revision"]),
    ("crashes_during_cleaning", &["crash:", "during cleaning"]),
    ("crashes_during_head_truncation", &["crash:", "during head truncation"]),
    ("crashes_during_restores", &["crash:", "during a restore"]),
    ("crashes_during_swaps", &["crash:", "during a swap"]),
    ("crashes_during_rejoins", &["crash:", "during a rejoin"]),
    ("streamed_reads", &["read: a range is streamed"]),
    ("watch_responses", &["has events up to"]),
    ("watch_fragments", &["in a fragment"]),
    ("watch_progress_responses", &["watch progress is at"]),
    ("watches_behind_the_horizon", &["watch: one is cancelled, having"]),
    ("watch_streams_without_a_master", &["watch stream to", "no leader"]),
    ("renewed_leases", &["lease", "is renewed"]),
    ("expired_leases", &["lease:", "expires"]),
    ("locks", &["holds the lock"]),
    ("waiters_whose_lease_ended", &["lost its place in line"]),
    ("imported_keys", &["owns an imported key"]),
    ("thorough_passes", &["a thorough pass is complete"]),
    ("transfers", &["transfer => Done"]),
    ("additions", &["additions => Done"]),
    ("declined_additions", &["overdraft => Done"]),
    ("audits", &["audit => Done"]),
    ("list_appends", &["lists => Done"]),
    ("increments", &["increment => Done"]),
    ("conflicts", &["teller:", "has changed meanwhile"]),
    ("lock_waits", &["lock: a transaction waits"]),
    ("deadlocks", &["lock: a deadlock"]),
    ("lost_locks", &["teller:", "has lost its locks"]),
    ("writers_held_off_by_prepared", &["teller:", "prepared under the id"]),
    ("recovered_prepared", &["recovery of", "=> Done"]),
    ("replayed_results", &["request: one is answered from"]),
    ("rolled_back_tokens", &["token", "is RolledBack"]),
    ("too_few_replicas", &["teller:", "too few replicas"]),
    ("expiries", &["expiry: records expire"]),
    ("truncated_databases", &["truncate => Done"]),
    ("users_let_in", &["warden:", "is let in"]),
    ("users_shut_out", &["warden:", "is shut out"]),
    ("revoked_watches", &["watch: one is cancelled for want"]),
    ("acknowledged_writes", &["=> wrote"]),
    ("answered_reads", &[" get ", "=> saw"]),
    ("unknown_writes", &["=> unknown write"]),
];

/// Prints events as they happen, so that a run which hangs still shows how far it came.
pub static ECHO: AtomicBool = AtomicBool::new(false);

#[derive(Clone)]
pub struct Counters([u64; COUNTED.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; COUNTED.len()])
    }
}

impl Counters {
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        COUNTED.iter().map(|(name, _)| *name).zip(self.0)
    }

    pub fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(total, count)| *total += count);
    }
}

#[derive(Default)]
pub struct Trace {
    pub events: Vec<String>,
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
        // The run depends on the nodes' own lines, so the variable can only add those of libraries.
        let libraries = filter.into_iter().flatten().filter(|(target, _)| !target.starts_with("matchpoint"));
        let filter = Targets::new().with_targets(libraries).with_target("matchpoint", LevelFilter::DEBUG);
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
pub fn visit_new(seen: usize, visit: impl FnMut(&String)) -> usize {
    with(|trace| {
        trace.events[seen..].iter().for_each(visit);
        trace.events.len()
    })
    .unwrap_or(seen)
}

/// The node that an event happened to.
pub fn node_of(event: &str) -> Option<usize> {
    event.split_whitespace().nth(1)?.strip_prefix('n')?.parse::<usize>().ok()?.checked_sub(1)
}

pub fn record(who: impl fmt::Display, what: impl fmt::Display) {
    push(who, what, true);
}

fn push(who: impl fmt::Display, what: impl fmt::Display, counts: bool) {
    let event = format!("{:8.3} {who} {what}", clock::elapsed().as_secs_f64());
    if ECHO.load(Ordering::Relaxed) {
        _ = writeln!(std::io::stdout(), "{event}");
    }
    with(|trace| {
        if counts {
            trace.hasher.write(event.as_bytes());
            for (count, (_, texts)) in trace.counters.0.iter_mut().zip(COUNTED) {
                *count += u64::from(texts.iter().all(|text| event.contains(text)));
            }
            trace.events.push(event);
        }
    });
}

struct Recorder;

impl<S: Subscriber> tracing_subscriber::Layer<S> for Recorder {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            if ![Mark::FIELD, Mark::DETAILS_FIELD, Mark::MEMBER_FIELD].contains(&field.name()) {
                _ = write!(text, "{value:?}");
            }
        });
        let who = with(|trace| trace.node).flatten().map_or("--".into(), crate::world::name);
        // Lines that `MATCHPOINT_LOG` adds are only echoed.
        push(who, text, event.metadata().target().starts_with("matchpoint"));
    }
}
