use bytes::Bytes;
use matchpoint_client::etcd::lock_server::Lock;
use matchpoint_client::etcd::{LockRequest, LockResponse, UnlockRequest, UnlockResponse};
use tonic::Request;

use super::wait_queue::delete;
use crate::server::{Api, Reply};

#[tonic::async_trait]
impl Lock for Api {
    async fn lock(&self, request: Request<LockRequest>) -> Reply<LockResponse> {
        let api = self.of(&request);
        let (metadata, _, LockRequest { name, lease }) = request.into_parts();
        let (ticket, revision) = api.take_turn(&metadata, name, lease, Bytes::new()).await?;
        Ok(LockResponse { header: self.header(revision), key: ticket.key }.into())
    }

    async fn unlock(&self, request: Request<UnlockRequest>) -> Reply<UnlockResponse> {
        let (_, revision) = self.of(&request).write(delete(request.into_inner().key)).await?;
        Ok(UnlockResponse { header: self.header(revision) }.into())
    }
}
