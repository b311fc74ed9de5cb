//! etcd's `Lock` service. A lock is held by the first key of a [wait queue](super::wait_queue).

use std::sync::Arc;

use bytes::Bytes;
use matchpoint_client::etcd::lock_server::Lock;
use matchpoint_client::etcd::{LockRequest, LockResponse, UnlockRequest, UnlockResponse};
use tonic::Request;

use super::kv::write;
use super::wait_queue::{Waiter, delete};
use crate::server::shared::{Backend, Reply};
use crate::watch::Hub;

pub(super) struct LockService {
    pub backend: Arc<Backend>,
    pub hub: Arc<Hub>,
}

#[tonic::async_trait]
impl Lock for LockService {
    async fn lock(&self, request: Request<LockRequest>) -> Reply<LockResponse> {
        let call = self.backend.for_request(&request);
        let (metadata, _, LockRequest { name, lease }) = request.into_parts();
        let waiter = Waiter { call, hub: self.hub.clone(), name };
        let (entry, revision) = waiter.wait_until_first(&metadata, lease, Bytes::new()).await?;
        Ok(LockResponse { header: self.backend.header(revision), key: entry.key }.into())
    }

    async fn unlock(&self, request: Request<UnlockRequest>) -> Reply<UnlockResponse> {
        let call = self.backend.for_request(&request);
        let (_, revision) = write(&call, delete(request.into_inner().key)).await?;
        Ok(UnlockResponse { header: self.backend.header(revision) }.into())
    }
}
