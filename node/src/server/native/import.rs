use matchpoint_client::v1::import_server::Import;
use matchpoint_client::v1::{AdoptRequest, AdoptResponse};
use tonic::Request;

use crate::etcd::check_adoption;
use crate::server::{Api, Reply};
use crate::write::Command;

#[tonic::async_trait]
impl Import for Api {
    async fn adopt(&self, request: Request<AdoptRequest>) -> Reply<AdoptResponse> {
        check_adoption(request.get_ref())?;
        let done = self.of(&request).submit(Command::Adopt(request.into_inner())).await?;
        Ok(AdoptResponse { revision: done.revision as i64 }.into())
    }
}
