//! `matchpoint.v1.Migration`: what a move from etcd needs beside `Import`.

use std::sync::Arc;

use matchpoint_client::v1::migration_server::Migration;
use matchpoint_client::v1::{AdoptPasswordRequest, AdoptResponse, Empty, ReplayRequest};
use matchpoint_replication::REPLACING_ETCD;
use tonic::Request;

use super::Accounts;
use crate::etcd::check_replay;
use crate::server::shared::{Backend, Reply};
use crate::write::Command;

pub(super) struct MigrationService {
    pub backend: Arc<Backend>,
    pub accounts: Arc<Accounts>,
}

#[tonic::async_trait]
impl Migration for MigrationService {
    async fn replay(&self, request: Request<ReplayRequest>) -> Reply<AdoptResponse> {
        check_replay(request.get_ref())?;
        let call = self.backend.for_request(&request);
        call.require_protocol(REPLACING_ETCD, "follow another store").await?;
        let done = call.submit(Command::Replay(request.into_inner())).await?;
        Ok(AdoptResponse { revision: done.revision as i64 }.into())
    }

    async fn adopt_password(&self, request: Request<AdoptPasswordRequest>) -> Reply<Empty> {
        let call = self.backend.for_request(&request);
        let AdoptPasswordRequest { user, hash, .. } = request.into_inner();
        self.accounts.adopt_password(&call, user, hash).await?;
        Ok(Empty {}.into())
    }
}
