//! The counters and histograms, which outlast the runs of a node. Gauges are read at each [scrape](super::scrape).

use futures_util::FutureExt;
use matchpoint_replication::{AlarmChange, AlarmKind, Event};
use matchpoint_syncup::Plan;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};
use tokio::time::Instant;

use super::etcd_counters::EtcdCounters;
use super::samples::Samples;
use crate::error::{Error, Kind};

pub(super) const WELL_FORMED: &str = "each metric has a name of its own, and its labels";
const PLANS: [&str; 5] = ["stream", "rollback", "restore", "rejoin", "refuse"];
/// Counters for these topics exist from the start. An alert on an increase would otherwise miss the first event.
const ALERTED_TOPICS: [&str; 3] = ["damage", "mismatch", "rejoin"];

/// Times the reads or the writes of either API.
pub(crate) struct Operations {
    pub(super) latency: Histogram,
    overloads: IntCounter,
    /// Absent for reads.
    failed_proposals: Option<IntCounter>,
}

impl Operations {
    pub fn note(&self, started: Instant, count: usize) {
        let seconds = started.elapsed().as_secs_f64();
        if count == 1 {
            return self.latency.observe(seconds);
        }
        // It is added to the shared one as it is dropped.
        let local = self.latency.local();
        (0..count).for_each(|_| local.observe(seconds));
    }

    /// Times `operation`. It is not an `async fn`, whose future would hold `operation` twice.
    pub fn time<T>(
        &self,
        operation: impl Future<Output = Result<T, Error>>,
    ) -> impl Future<Output = Result<T, Error>> {
        let started = Instant::now();
        operation.inspect(move |result| {
            self.note(started, 1);
            match (result.as_ref().map_err(Error::kind), &self.failed_proposals) {
                (Err(Kind::Busy), _) => self.overloads.inc(),
                (Err(Kind::NoMaster | Kind::OutcomeUnknown), Some(failures)) => failures.inc(),
                _ => {}
            }
        })
    }
}

pub(crate) struct Metrics {
    pub(super) registry: Registry,
    pub reads: Operations,
    pub writes: Operations,
    pub syncs: Histogram,
    pub failed_logins: IntCounter,
    pub overloads: IntCounter,
    calls: HistogramVec,
    failed_calls: IntCounterVec,
    events: IntCounterVec,
    alarms: IntCounterVec,
    syncups: IntCounterVec,
    elections: IntCounter,
    pub(super) master_changes: IntCounter,
    rollbacks: IntCounter,
    restores: IntCounter,
    pub samples: Samples,
    pub etcd: EtcdCounters,
}

pub(super) fn named(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("matchpoint")
}

pub(super) fn register<T: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<T>,
) -> T {
    metric.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric)).expect(WELL_FORMED)
}

impl Default for Metrics {
    fn default() -> Self {
        let registry = Registry::new();
        let count = |name, help| register(&registry, IntCounter::with_opts(named(name, help)));
        let count_by = |name, help, label, first: &[&str]| {
            let counters = register(&registry, IntCounterVec::new(named(name, help), &[label]));
            first.iter().for_each(|value| _ = counters.with_label_values(&[value]));
            counters
        };
        // From 50 µs to 13 s.
        let buckets = prometheus::exponential_buckets(50e-6, 2.0, 19).expect(WELL_FORMED);
        let latency = |name, help| HistogramOpts::from(named(name, help)).buckets(buckets.clone());
        let time_by =
            |name, help, label| register(&registry, HistogramVec::new(latency(name, help), &[label]));
        let requests = time_by(
            "request_duration_seconds",
            "Reads and writes of either API, those inside streams included.",
            "kind",
        );
        let overloads =
            count("overload_refusals_total", "Requests that were turned away because a limit was reached.");
        let alarm_kinds: Vec<_> = AlarmKind::ALL.iter().map(|kind| kind.name()).collect();
        let etcd = EtcdCounters::new(&registry);
        let operations = |kind, failed_proposals| Operations {
            latency: requests.with_label_values(&[kind]),
            overloads: overloads.clone(),
            failed_proposals,
        };
        Self {
            reads: operations("read", None),
            writes: operations("write", Some(etcd.failed_proposals.clone())),
            etcd,
            syncs: register(
                &registry,
                Histogram::with_opts(latency("fsync_duration_seconds", "Syncs of files.")),
            ),
            failed_logins: count("failed_logins_total", "Log-ins with a wrong user or password."),
            calls: time_by(
                "call_duration_seconds",
                "From a call's start to the start of its response.",
                "call",
            ),
            failed_calls: count_by(
                "failed_calls_total",
                "Calls whose response starts with an error.",
                "call",
                &[],
            ),
            events: count_by("events_total", "Events in the journal.", "topic", &ALERTED_TOPICS),
            alarms: count_by(
                "alarms_raised_total",
                "Alarms that have started, by kind.",
                "kind",
                &alarm_kinds,
            ),
            syncups: count_by("syncups_total", "Syncups on either side, by their plan.", "plan", &PLANS),
            elections: count("elections_total", "Elections in which this node has stood."),
            master_changes: count(
                "master_changes_total",
                "Masters that this node has followed or been, one for each term.",
            ),
            rollbacks: count("rollbacks_total", "Rollbacks of this node's log."),
            restores: count("restores_total", "Network restores that this node has swapped in."),
            samples: Samples::default(),
            overloads,
            registry,
        }
    }
}

impl Metrics {
    pub fn note_call(&self, call: &str, started: Instant, has_failed: bool) {
        self.calls.with_label_values(&[call]).observe(started.elapsed().as_secs_f64());
        if has_failed {
            self.failed_calls.with_label_values(&[call]).inc();
        }
    }

    /// Counts `refusal` if it is for overload, and returns it. [`Operations::time`] counts those of reads and writes.
    pub fn note_refusal(&self, refusal: Error) -> Error {
        self.overloads.inc_by((refusal.kind() == Kind::Busy).into());
        refusal
    }

    pub fn note_topic(&self, topic: &str) {
        self.events.with_label_values(&[topic]).inc();
    }

    pub fn note_alarm(&self, change: &AlarmChange) {
        self.note_topic(AlarmChange::TOPIC);
        if let AlarmChange::Raised(alarm) = change {
            self.alarms.with_label_values(&[alarm.kind.name()]).inc();
        }
    }

    pub fn note_event(&self, event: &Event) {
        self.note_topic(event.topic());
        match event {
            Event::Candidate { .. } => self.elections.inc(),
            Event::Elected { .. } => self.master_changes.inc(),
            Event::Rollback(_) => self.rollbacks.inc(),
            Event::Recovered { recovery, .. } if recovery.restored => self.restores.inc(),
            Event::Syncup { plan, .. } => {
                let [stream, rollback, restore, rejoin, refuse] = PLANS;
                let plan = match plan {
                    Plan::Stream { .. } => stream,
                    Plan::RollBack { .. } => rollback,
                    Plan::Restore { .. } => restore,
                    Plan::Rejoin { .. } => rejoin,
                    Plan::Refuse { .. } => refuse,
                };
                self.syncups.with_label_values(&[plan]).inc();
            }
            _ => {}
        }
    }
}
