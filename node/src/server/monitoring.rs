//! The plain HTTP routes for load balancers and scrapers. `/health` and `/version` answer as etcd's do.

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
use crate::native::LockTable;
use crate::observe::{Health, ServerGauges, scrape};
use crate::txn::Transactions;
use crate::watch::Hub;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Everything that `/metrics` reads a gauge from.
pub(super) struct Monitoring {
    pub backend: Arc<Backend>,
    pub health: Arc<Health>,
    pub admission: Arc<Admission>,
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
            .route("/readyz", get(async move || for_readyz.readiness().await))
            .route("/metrics", get(async move || for_metrics.metrics().await))
    }

    /// A node is healthy if it could serve a linearizable read. With `?serializable=true` it always is.
    async fn health(&self, uri: &Uri) -> Response {
        let is_local =
            uri.query().is_some_and(|query| query.split('&').any(|pair| pair == "serializable=true"));
        let checked = if is_local { Ok(()) } else { self.backend.reads.linearize().await };
        match checked {
            Ok(()) => json_response(StatusCode::OK, json!({ "health": "true", "reason": "" })),
            Err(error) => unhealthy_response(&error.detail),
        }
    }

    async fn readiness(&self) -> Response {
        probe_response(self.health.check_readiness(self.backend.reads.linearize()).await)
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
            watches: self.hub.watch_count(),
            open_transactions: self.transactions.open_count(),
            lock_waits: self.locks.waits(0).0,
            certificate_expiries: self.security.certificate_expiries(),
            is_authentication_enabled: self.backend.policy.last_rules().map(|rules| rules.is_enabled()),
        }
    }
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
