//! `/metrics`: gathers the gauges of every layer for a scraper.

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use super::admission::Admission;
use super::ports::Security;
use super::shared::Backend;
use crate::memory::MemoryBudget;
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
    pub memory: Arc<MemoryBudget>,
    pub security: Arc<Security>,
    pub hub: Arc<Hub>,
    pub transactions: Arc<Transactions>,
    pub locks: Arc<LockTable>,
}

impl Monitoring {
    pub fn add_to(self, router: Router) -> Router {
        let monitoring = Arc::new(self);
        router.route("/metrics", get(async move || monitoring.metrics().await))
    }

    async fn metrics(&self) -> Response {
        metrics_response(
            scrape(&self.backend.member, &self.backend.metrics, &self.health, || self.gauges()).await,
        )
    }

    fn gauges(&self) -> ServerGauges {
        ServerGauges {
            etcd: self.backend.etcd.clone(),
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

pub(super) fn metrics_response(text: String) -> Response {
    ([(CONTENT_TYPE, PROMETHEUS_TEXT)], text).into_response()
}
