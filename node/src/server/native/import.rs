//! `Import.Adopt`: taking over another store's keys and leases, with their revisions.

use std::sync::Arc;

use matchpoint_client::v1::import_server::Import;
use matchpoint_client::v1::{AdoptRequest, AdoptResponse};
use tonic::Request;

use crate::etcd::check_adoption;
use crate::server::shared::{Backend, Reply};
use crate::write::Command;

pub(super) struct ImportService {
    pub backend: Arc<Backend>,
}

#[tonic::async_trait]
impl Import for ImportService {
    async fn adopt(&self, request: Request<AdoptRequest>) -> Reply<AdoptResponse> {
        check_adoption(request.get_ref())?;
        let done = self.backend.for_request(&request).submit(Command::Adopt(request.into_inner())).await?;
        Ok(AdoptResponse { revision: done.revision as i64 }.into())
    }
}
