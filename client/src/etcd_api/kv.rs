//! The client's side of `etcdserverpb.KV`.

use crate::client::{Client, Kind};
use crate::connection::link::Link;
use crate::error::Error;
use crate::protocol::etcd;
use crate::protocol::etcd::kv_client::KvClient;

fn kv(channel: Link) -> KvClient<Link> {
    KvClient::new(channel).max_decoding_message_size(usize::MAX)
}

impl Client {
    /// etcd's `Range`.
    pub async fn range(&self, request: etcd::RangeRequest) -> Result<etcd::RangeResponse, Error> {
        let kind = if request.serializable { Kind::LocalRead } else { Kind::Read };
        self.call(kind, request, |channel, request| async move { kv(channel).range(request).await }).await
    }

    /// etcd's `Put`.
    pub async fn put(&self, request: etcd::PutRequest) -> Result<etcd::PutResponse, Error> {
        self.call(Kind::Write, request, |channel, request| async move { kv(channel).put(request).await })
            .await
    }

    /// etcd's `DeleteRange`.
    pub async fn delete_range(
        &self,
        request: etcd::DeleteRangeRequest,
    ) -> Result<etcd::DeleteRangeResponse, Error> {
        self.call(
            Kind::Write,
            request,
            |channel, request| async move { kv(channel).delete_range(request).await },
        )
        .await
    }

    /// etcd's `Txn`.
    pub async fn txn(&self, request: etcd::TxnRequest) -> Result<etcd::TxnResponse, Error> {
        self.call(Kind::Write, request, |channel, request| async move { kv(channel).txn(request).await })
            .await
    }

    /// Moves the horizon of all databases, as etcd's `Compact`.
    pub async fn compact(&self, request: etcd::CompactionRequest) -> Result<etcd::CompactionResponse, Error> {
        self.call(Kind::Write, request, |channel, request| async move { kv(channel).compact(request).await })
            .await
    }
}
