//! The client port, which serves gRPC and plain HTTP.

mod backup;
mod export;
mod http;
mod kv;
mod refusal;
mod space;
mod status;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use matchpoint_client::etcd::ResponseHeader;
use matchpoint_client::etcd::kv_server::KvServer;
use matchpoint_client::etcd::maintenance_server::MaintenanceServer;
use matchpoint_client::limits::MAX_TRANSACTION_BYTES;
use matchpoint_client::v1::admin_server::AdminServer;
use matchpoint_client::v1::backup_server::BackupServer;
use matchpoint_client::v1::export_server::ExportServer;
use matchpoint_replication::{Listener, Member};
use tonic::service::Routes;
use tonic::transport::Server;
use tower::util::MapResponseLayer;

pub(crate) use self::backup::Backups;
pub(crate) use self::refusal::refuse_all;
pub use self::space::describe_file;
use crate::read::Reads;
use crate::stream::substitute_body;
use crate::write::Writes;

/// The etcd release whose API is spoken. Clients choose features by it.
const ETCD_VERSION: &str = "3.5.21";

/// A request up to this size is read, so that it gets etcd's error. A larger one is refused unread.
const MAX_MESSAGE_BYTES: usize = 2 * MAX_TRANSACTION_BYTES;
const MAX_STREAMS_PER_CONNECTION: u32 = 4096;
const PING_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Api {
    pub member: Arc<Member>,
    pub reads: Reads,
    pub writes: Writes,
    pub backups: Backups,
}

impl Api {
    /// Serves until `closing`, and then until the open connections have finished their calls.
    pub async fn serve(self: Arc<Self>, listener: Listener, closing: impl Future<Output = ()>) {
        let grpc = Routes::new(KvServer::from_arc(self.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(ExportServer::from_arc(self.clone()))
            .add_service(BackupServer::from_arc(self.clone()))
            .add_service(MaintenanceServer::from_arc(self.clone()))
            .add_service(AdminServer::from_arc(self.clone()));
        let serving = Server::builder()
            .accept_http1(true)
            .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
            .http2_max_pending_accept_reset_streams(Some(MAX_STREAMS_PER_CONNECTION as usize))
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .layer(MapResponseLayer::new(substitute_body))
            .add_routes(http::add_routes(grpc.into_axum_router(), self).into())
            .serve_with_incoming_shutdown(listener.map(std::io::Result::Ok), closing);
        if let Err(error) = serving.await {
            tracing::error!("the client port failed: {error}");
        }
    }

    fn header(&self, revision: u64) -> Option<ResponseHeader> {
        Some(ResponseHeader {
            cluster_id: self.member.group().map_or(0, |group| group.0),
            member_id: self.member.id().0,
            revision: revision as i64,
            raft_term: self.member.standing().borrow().term.0,
        })
    }
}
