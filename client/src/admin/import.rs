//! The client's side of `matchpoint.v1.Import` and `Migration`, and what they need to know of an etcd.

use tonic::{Response, Streaming};

use crate::call::CallKind;
use crate::client::Client;
use crate::connection::link::wants_login;
use crate::error::Error;
use crate::protocol::etcd::auth_client::AuthClient;
use crate::protocol::etcd::maintenance_client::MaintenanceClient;
use crate::protocol::etcd::{AuthenticateRequest, Event, SnapshotRequest, SnapshotResponse};
use crate::protocol::v1::import_client::ImportClient;
use crate::protocol::v1::migration_client::MigrationClient;
use crate::protocol::{login, v1};

impl Client {
    /// Takes over keys and leases from another store. The request is sent again if its outcome is unknown.
    pub async fn adopt(&self, request: v1::AdoptRequest) -> Result<v1::AdoptResponse, Error> {
        let send = |link, request| async move { ImportClient::new(link).adopt(request).await };
        self.call(CallKind::Idempotent, request, send).await
    }

    /// Repeats the `events` that another store had after its revision `after`, at which this one must be.
    /// Returns the new revision.
    #[doc(hidden)]
    pub async fn replay(
        &self,
        after: i64,
        leases: Vec<v1::AdoptedLease>,
        events: Vec<Event>,
    ) -> Result<i64, Error> {
        let send = |link, request| async move { MigrationClient::new(link).replay(request).await };
        Ok(self.call(CallKind::Idempotent, v1::ReplayRequest { after, leases, events }, send).await?.revision)
    }

    /// Gives `user` the password that bcrypt has made `hash` of.
    #[doc(hidden)]
    pub async fn adopt_password(&self, user: &str, hash: &str) -> Result<(), Error> {
        let send = |link, request| async move { MigrationClient::new(link).adopt_password(request).await };
        let request = v1::AdoptPasswordRequest { user: user.into(), hash: hash.into() };
        self.call(CallKind::Idempotent, request, send).await.map(drop)
    }

    /// Whether the store has authentication enabled. etcd 3.4 has no call for that, so this tries to log in as nobody.
    #[doc(hidden)]
    pub async fn asks_for_logins(&self) -> Result<bool, Error> {
        let send = |link, request| async move {
            match AuthClient::new(link).authenticate(request).await {
                Err(status) if status.message() == login::NOT_ENABLED => Ok(Response::new(false)),
                Err(status) if status.message() != login::BAD_PASSWORD && !wants_login(&status) => {
                    Err(status)
                }
                _ => Ok(Response::new(true)),
            }
        };
        self.call(CallKind::Idempotent, AuthenticateRequest::default(), send).await
    }

    /// etcd's `Snapshot`. The stream has no time limit.
    #[doc(hidden)]
    pub async fn etcd_snapshot(&self) -> Result<Streaming<SnapshotResponse>, Error> {
        let send = |link, request| async move { MaintenanceClient::new(link).snapshot(request).await };
        self.call(CallKind::Idempotent, SnapshotRequest {}, send).await
    }
}
