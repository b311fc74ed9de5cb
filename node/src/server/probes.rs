//! The routes that a load balancer or kubelet asks: `/health`, `/livez`, `/readyz` and `/version`, in etcd's forms.
//!
//! Of the alarms that follow from a node's state, only a full disk fails a probe, and `?exclude=NOSPACE` overlooks
//! that. A node with any other goes on serving, and a load balancer that dropped it would turn a small fault into an
//! outage.

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use matchpoint_client::etcd::AlarmType;
use matchpoint_replication::Role;
use serde_json::json;

use super::shared::Backend;
use super::shared::http::json_response;
use crate::observe::{Health, no_space_alarm};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Check {
    /// The node answers. A restart would mend nothing else that can be wrong.
    Alive,
    LinearizableRead,
    SerializableRead,
    DataCorruption,
    NoSpace,
    NonLearner,
}

/// Each probe with its checks, by etcd's names. A check also has a path of its own, below the probe's.
const PROBES: [(&str, &[(&str, Check)]); 2] = [
    ("/livez", &[("serializable_read", Check::Alive)]),
    (
        "/readyz",
        &[
            ("linearizable_read", Check::LinearizableRead),
            ("serializable_read", Check::SerializableRead),
            ("data_corruption", Check::DataCorruption),
            ("NOSPACE", Check::NoSpace),
            ("non_learner", Check::NonLearner),
        ],
    ),
];

/// A load balancer asks these under any name, and must get its answer from a node that is overloaded.
pub(super) fn paths() -> impl Iterator<Item = String> {
    let checks = PROBES
        .iter()
        .flat_map(|(probe, checks)| checks.iter().map(move |(name, _)| format!("{probe}/{name}")));
    ["/health", "/version"].into_iter().chain(PROBES.map(|(probe, _)| probe)).map(String::from).chain(checks)
}

pub(super) struct Probes {
    pub backend: Arc<Backend>,
    pub health: Arc<Health>,
}

impl Probes {
    pub fn add_to(self, router: Router) -> Router {
        let probes = Arc::new(self);
        let handler = get(async move |uri: Uri| match uri.path() {
            "/health" => probes.health(&uri).await,
            "/version" => probes.version(),
            _ => probes.probe(&uri).await,
        });
        paths().fold(router, |router, path| router.route(&path, handler.clone()))
    }

    /// What the alarm says, if it stands.
    fn alarm(&self, kind: AlarmType) -> Option<String> {
        let is_raised = self.backend.policy.last_rules().is_some_and(|rules| rules.has_alarm(kind));
        let own = no_space_alarm(&self.backend.member).filter(|_| kind == AlarmType::Nospace);
        own.or(is_raised.then(|| "it was raised by hand".into()))
    }

    /// A node is healthy if no disk is full and it could serve a linearizable read. `?serializable=true` leaves
    /// out the read.
    async fn health(&self, uri: &Uri) -> Response {
        for kind in [AlarmType::Nospace, AlarmType::Corrupt] {
            if self.alarm(kind).is_some() && !is_excluded(uri, kind.as_str_name()) {
                // Scripts match on etcd's reason.
                return unhealthy_response(&format!("ALARM {}", kind.as_str_name()));
            }
        }
        let is_local = values_of(uri, "serializable").next() == Some("true");
        let checked = if is_local { Ok(()) } else { self.backend.reads.linearize().await };
        match checked {
            Ok(()) => json_response(StatusCode::OK, json!({ "health": "true", "reason": "" })),
            Err(error) => unhealthy_response(&error.detail),
        }
    }

    fn version(&self) -> Response {
        let (etcd, ours) = (&self.backend.etcd, env!("CARGO_PKG_VERSION"));
        let cluster = etcd.cluster_version();
        let versions = json!({ "etcdserver": etcd.version, "etcdcluster": cluster, "storage": cluster, "matchpoint": ours });
        json_response(StatusCode::OK, versions)
    }

    async fn run(&self, check: Check) -> Result<(), String> {
        let quiet = |kind: AlarmType| {
            self.alarm(kind).map_or(Ok(()), |text| Err(format!("ALARM {}: {text}", kind.as_str_name())))
        };
        let role = self.backend.member.watch_status().borrow().role;
        match check {
            Check::LinearizableRead => self.health.check_readiness(self.backend.reads.linearize()).await,
            Check::SerializableRead => self.health.check_own_copy().await,
            Check::DataCorruption => quiet(AlarmType::Corrupt),
            Check::NoSpace => quiet(AlarmType::Nospace),
            Check::NonLearner if matches!(role, Role::Joining | Role::ReadReplica) => {
                Err("the node has no vote".into())
            }
            Check::NonLearner | Check::Alive => Ok(()),
        }
    }

    /// `/livez`, `/readyz` or one check of either. With `?verbose`, a line for each check comes first.
    async fn probe(&self, uri: &Uri) -> Response {
        let found = PROBES.iter().find_map(|(probe, checks)| Some((checks, uri.path().strip_prefix(probe)?)));
        let (checks, rest) = found.expect("only the probes' paths lead here");
        let is_due = |&&(name, check): &&(&str, Check)| match (rest.strip_prefix('/'), check) {
            (Some(chosen), _) => chosen == name,
            // A read replica is ready for its clients.
            (None, Check::NonLearner) => false,
            (None, Check::NoSpace) if self.backend.etcd.is_ready_when_full => false,
            (None, _) => !is_excluded(uri, name),
        };
        let due: Vec<_> = checks.iter().filter(is_due).collect();
        let outcomes = futures_util::future::join_all(due.iter().map(|(_, check)| self.run(*check))).await;
        let failure = outcomes.iter().find(|outcome| outcome.is_err()).cloned().unwrap_or(Ok(()));
        let is_verbose =
            uri.query().unwrap_or_default().split('&').any(|pair| pair.split('=').next() == Some("verbose"));
        if !is_verbose {
            return probe_response(failure);
        }
        let line = |((name, _), outcome): (&&(&str, Check), &Result<(), String>)| match outcome {
            Ok(()) => format!("[+]{name} ok\n"),
            Err(reason) => format!("[-]{name} failed: {reason}\n"),
        };
        let lines: String = due.iter().zip(&outcomes).map(line).collect();
        if failure.is_ok() {
            (lines + "ok\n").into_response()
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, lines).into_response()
        }
    }
}

/// The values that the query gives for `name`, in order.
fn values_of<'a>(uri: &'a Uri, name: &'a str) -> impl Iterator<Item = &'a str> {
    uri.query()
        .unwrap_or_default()
        .split('&')
        .filter_map(move |pair| pair.strip_prefix(name)?.strip_prefix('='))
}

fn is_excluded(uri: &Uri, name: &str) -> bool {
    values_of(uri, "exclude").any(|excluded| excluded == name)
}

/// The answer of `/livez` or `/readyz`.
pub(super) fn probe_response(outcome: Result<(), String>) -> Response {
    match outcome {
        Ok(()) => "ok\n".into_response(),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n").into_response(),
    }
}

pub(super) fn unhealthy_response(reason: &str) -> Response {
    json_response(StatusCode::SERVICE_UNAVAILABLE, json!({ "health": "false", "reason": reason }))
}
