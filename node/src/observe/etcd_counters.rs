//! The counters and histograms that etcd's alerts and dashboard read, under etcd's names.

use std::collections::BTreeMap;
use std::sync::Arc;

use http_body_util::BodyExt;
use matchpoint_replication::Observation;
use parking_lot::RwLock;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};
use prost_reflect::MethodDescriptor;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::{Code, Status};

use super::metrics::{WELL_FORMED, register};

const CALL_LABELS: [&str; 3] = ["grpc_type", "grpc_service", "grpc_method"];
/// etcd's label for a peer that it cannot name. Bytes are not counted by member here.
const ANY_PEER: [&str; 1] = ["0"];

/// A gRPC method, by the values of [`CALL_LABELS`].
#[derive(Clone)]
pub(crate) struct Method {
    number: usize,
    labels: [String; 3],
}

impl Method {
    /// No two methods have the same `number`.
    pub fn new(number: usize, method: &MethodDescriptor) -> Self {
        let kind = match (method.is_client_streaming(), method.is_server_streaming()) {
            (false, false) => "unary",
            (false, true) => "server_stream",
            (true, false) => "client_stream",
            (true, true) => "bidi_stream",
        };
        Self { number, labels: [kind, method.parent_service().full_name(), method.name()].map(String::from) }
    }
}

/// The series of one method, so that a call need not look them up by their labels.
struct MethodSeries {
    labels: [String; 3],
    started: IntCounter,
    succeeded: IntCounter,
    handled: IntCounterVec,
    /// Only a call that is no stream is timed.
    duration: Option<Histogram>,
}

/// Counts a call as handled when it is dropped. Unless it has been told of an end, the client has left.
pub(crate) struct CallRecord {
    series: Arc<MethodSeries>,
    started: Instant,
    code: Code,
}

impl CallRecord {
    /// Takes the `code` that the response starts with, if it has one. A stream ends only with its `body`.
    pub fn follow(mut self, code: Option<Code>, body: Body) -> Body {
        if code.is_some() || self.series.duration.is_some() {
            self.code = code.unwrap_or(Code::Ok);
            return body;
        }
        Body::new(body.map_frame(move |frame| {
            frame
                .trailers_ref()
                .and_then(Status::from_header_map)
                .into_iter()
                .for_each(|status| self.end(status.code()));
            frame
        }))
    }

    fn end(&mut self, code: Code) {
        self.code = code;
    }
}

impl Drop for CallRecord {
    fn drop(&mut self) {
        let MethodSeries { labels: [kind, service, method], succeeded, handled, duration, .. } =
            &*self.series;
        match self.code {
            Code::Ok => succeeded.inc(),
            // The other names are the same in Go.
            Code::Cancelled => handled.with_label_values(&[kind, service, method, "Canceled"]).inc(),
            code => handled.with_label_values(&[kind, service, method, &format!("{code:?}")]).inc(),
        }
        duration.iter().for_each(|duration| duration.observe(self.started.elapsed().as_secs_f64()));
    }
}

/// The bytes that some connections have carried, inside any TLS.
#[derive(Clone)]
pub(crate) struct Traffic {
    pub received: IntCounter,
    pub sent: IntCounter,
}

pub(crate) struct EtcdCounters {
    pub clients: Traffic,
    pub peers: Traffic,
    pub(super) failed_proposals: IntCounter,
    started: IntCounterVec,
    handled: IntCounterVec,
    handling: HistogramVec,
    methods: RwLock<BTreeMap<usize, Arc<MethodSeries>>>,
    round_trips: HistogramVec,
    failed_heartbeats: IntCounterVec,
    checkpoint_steps: Histogram,
}

impl EtcdCounters {
    pub(super) fn new(registry: &Registry) -> Self {
        let count = |name, help| register(registry, IntCounter::new(name, help));
        let count_by = |name, help, labels: &[&str]| {
            register(registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        // From 100 µs to 3.3 s.
        let buckets = prometheus::exponential_buckets(100e-6, 2.0, 16).expect(WELL_FORMED);
        let time_by = |name, help, labels: &[&str]| {
            register(
                registry,
                HistogramVec::new(HistogramOpts::new(name, help).buckets(buckets.clone()), labels),
            )
        };
        let no_labels: [&str; 0] = [];
        Self {
            clients: Traffic {
                received: count(
                    "etcd_network_client_grpc_received_bytes_total",
                    "From clients, by gRPC or HTTP.",
                ),
                sent: count("etcd_network_client_grpc_sent_bytes_total", "To clients, by gRPC or HTTP."),
            },
            peers: Traffic {
                received: count_by(
                    "etcd_network_peer_received_bytes_total",
                    "From all other members.",
                    &["From"],
                )
                .with_label_values(&ANY_PEER),
                sent: count_by("etcd_network_peer_sent_bytes_total", "To all other members.", &["To"])
                    .with_label_values(&ANY_PEER),
            },
            failed_proposals: count(
                "etcd_server_proposals_failed_total",
                "Writes that found no master, or whose outcome is unknown.",
            ),
            started: count_by("grpc_server_started_total", "Calls that have begun.", &CALL_LABELS),
            handled: count_by(
                "grpc_server_handled_total",
                "Calls that have ended.",
                &[&CALL_LABELS[..], &["grpc_code"]].concat(),
            ),
            handling: time_by(
                "grpc_server_handling_seconds",
                "From a call's start to the start of its response.",
                &CALL_LABELS,
            ),
            methods: RwLock::default(),
            round_trips: time_by(
                "etcd_network_peer_round_trip_time_seconds",
                "Of this master's heartbeats.",
                &["To"],
            ),
            failed_heartbeats: count_by(
                "etcd_network_peer_sent_failures_total",
                "Heartbeats of this master that were refused or not answered.",
                &["To"],
            ),
            checkpoint_steps: time_by(
                "etcd_disk_backend_commit_duration_seconds",
                "Steps of checkpoints, with their syncs.",
                &no_labels,
            )
            .with_label_values(&no_labels),
        }
    }

    pub fn start_call(&self, method: &Method) -> CallRecord {
        let known = self.methods.read().get(&method.number).cloned();
        let series = known.unwrap_or_else(|| {
            let labels = &method.labels;
            let series = Arc::new(MethodSeries {
                started: self.started.with_label_values(labels),
                succeeded: self.handled.with_label_values(&[&labels[..], &["OK".into()]].concat()),
                handled: self.handled.clone(),
                duration: (labels[0] == "unary").then(|| self.handling.with_label_values(labels)),
                labels: labels.clone(),
            });
            self.methods.write().insert(method.number, series.clone());
            series
        });
        series.started.inc();
        CallRecord { series, started: Instant::now(), code: Code::Cancelled }
    }

    pub(super) fn observe(&self, observation: Observation) {
        let label = |node: matchpoint_vlsn::NodeId| [format!("{:x}", node.0)];
        match observation {
            Observation::RoundTrip(node, time) => {
                self.round_trips.with_label_values(&label(node)).observe(time.as_secs_f64())
            }
            Observation::HeartbeatFailed(node) => {
                self.failed_heartbeats.with_label_values(&label(node)).inc()
            }
            Observation::CheckpointStep(time) => self.checkpoint_steps.observe(time.as_secs_f64()),
            _ => {}
        }
    }
}
