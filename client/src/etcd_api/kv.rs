//! The client's side of `etcdserverpb.KV`.

use crate::call::CallKind;
use crate::client::Client;
use crate::connection::link::Link;
use crate::error::Error;
use crate::protocol::etcd;
use crate::protocol::etcd::kv_client::KvClient;

fn kv(link: Link) -> KvClient<Link> {
    KvClient::new(link).max_decoding_message_size(usize::MAX)
}

impl Client {
    /// etcd's `Range`.
    pub async fn range(&self, request: etcd::RangeRequest) -> Result<etcd::RangeResponse, Error> {
        let kind = if request.serializable { CallKind::LocalRead } else { CallKind::Idempotent };
        self.call(kind, request, |link, request| async move { kv(link).range(request).await }).await
    }

    /// etcd's `Put`.
    pub async fn put(&self, request: etcd::PutRequest) -> Result<etcd::PutResponse, Error> {
        self.call(CallKind::Write, request, |link, request| async move { kv(link).put(request).await }).await
    }

    /// etcd's `DeleteRange`.
    pub async fn delete_range(
        &self,
        request: etcd::DeleteRangeRequest,
    ) -> Result<etcd::DeleteRangeResponse, Error> {
        self.call(
            CallKind::Write,
            request,
            |link, request| async move { kv(link).delete_range(request).await },
        )
        .await
    }

    /// etcd's `Txn`.
    pub async fn txn(&self, request: etcd::TxnRequest) -> Result<etcd::TxnResponse, Error> {
        self.call(CallKind::Write, request, |link, request| async move { kv(link).txn(request).await }).await
    }

    /// Moves the horizon of all databases, as etcd's `Compact`.
    pub async fn compact(&self, request: etcd::CompactionRequest) -> Result<etcd::CompactionResponse, Error> {
        self.call(CallKind::Write, request, |link, request| async move { kv(link).compact(request).await })
            .await
    }
}
