//! The plain HTTP routes for load balancers and scrapers. `/health` and `/version` answer as etcd's do.
//!
//! Of the alarms, only a full disk fails a probe, and `?exclude=NOSPACE` overlooks that. A node with any other
//! alarm goes on serving, and a load balancer that dropped it would turn a small fault into an outage.

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde_json::json;

use super::admission::Admission;
use super::ports::Security;
use super::shared::http::json_response;
use super::shared::{Backend, ETCD_VERSION};
use crate::memory::MemoryBudget;
use crate::native::LockTable;
use crate::observe::{Health, ServerGauges, no_space_alarm, scrape};
use crate::txn::Transactions;
use crate::watch::Hub;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
/// etcd's reason, which scripts match on.
const NO_SPACE: &str = "ALARM NOSPACE";

/// Everything that `/metrics` reads a gauge from.
pub(super) struct Monitoring {
    pub backend: Arc<Backend>,
    pub health: Arc<Health>,
    pub admission: Arc<Admission>,
    pub memory: Arc<MemoryBudget>,
    pub security: Arc<Security>,
    pub hub: Arc<Hub>,
    pub transactions: Arc<Transactions>,
    pub locks: Arc<LockTable>,
}

impl Monitoring {
    pub fn add_to(self, router: Router) -> Router {
        let for_health = Arc::new(self);
        let for_readyz = for_health.clone();
        let for_metrics = for_health.clone();
        router
            .route("/health", get(async move |uri: Uri| for_health.health(&uri).await))
            .route("/version", get(version))
            .route("/livez", get(async || probe_response(Ok(()))))
            .route("/readyz", get(async move |uri: Uri| for_readyz.readiness(&uri).await))
            .route("/metrics", get(async move || for_metrics.metrics().await))
    }

    /// The alarm that a disk is full, unless the query excludes it.
    fn no_space_alarm(&self, uri: &Uri) -> Option<String> {
        let is_excluded = values_of(uri, "exclude").any(|alarm| alarm == "NOSPACE");
        no_space_alarm(&self.backend.member).filter(|_| !is_excluded)
    }

    /// A node is healthy if no disk is full and it could serve a linearizable read. `?serializable=true` leaves
    /// out the read.
    async fn health(&self, uri: &Uri) -> Response {
        if self.no_space_alarm(uri).is_some() {
            return unhealthy_response(NO_SPACE);
        }
        let is_local = values_of(uri, "serializable").next() == Some("true");
        let checked = if is_local { Ok(()) } else { self.backend.reads.linearize().await };
        match checked {
            Ok(()) => json_response(StatusCode::OK, json!({ "health": "true", "reason": "" })),
            Err(error) => unhealthy_response(&error.detail),
        }
    }

    async fn readiness(&self, uri: &Uri) -> Response {
        let serves = self.health.check_readiness(self.backend.reads.linearize()).await;
        let alarm = self.no_space_alarm(uri).map(|text| format!("{NO_SPACE}: {text}"));
        probe_response(serves.and(alarm.map_or(Ok(()), Err)))
    }

    async fn metrics(&self) -> Response {
        metrics_response(
            scrape(&self.backend.member, &self.backend.metrics, &self.health, || self.gauges()).await,
        )
    }

    fn gauges(&self) -> ServerGauges {
        ServerGauges {
            staleness: self.backend.reads.lag(),
            open_calls: self.admission.open_calls(),
            request_bytes: self.admission.request_bytes(),
            client_memory_bytes: self.memory.used_bytes(),
            client_memory_capacity_bytes: self.memory.limit_bytes(),
            watches: self.hub.watch_count(),
            open_transactions: self.transactions.open_count(),
            lock_waits: self.locks.waits(0).0,
            certificate_expiries: self.security.certificate_expiries(),
            is_authentication_enabled: self.backend.policy.last_rules().map(|rules| rules.is_enabled()),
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

pub(super) fn metrics_response(text: String) -> Response {
    ([(CONTENT_TYPE, PROMETHEUS_TEXT)], text).into_response()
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

async fn version() -> Response {
    let ours = env!("CARGO_PKG_VERSION");
    json_response(
        StatusCode::OK,
        json!({ "etcdserver": ETCD_VERSION, "etcdcluster": "3.5.0", "matchpoint": ours }),
    )
}
