//! Finds the handler of a request that has passed the gate.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::http::{Request, Response};
use matchpoint_client::etcd::auth_server::AuthServer;
use matchpoint_client::etcd::cluster_server::ClusterServer;
use matchpoint_client::etcd::election_server::ElectionServer;
use matchpoint_client::etcd::kv_server::KvServer;
use matchpoint_client::etcd::lease_server::LeaseServer;
use matchpoint_client::etcd::lock_server::LockServer;
use matchpoint_client::etcd::maintenance_server::MaintenanceServer;
use matchpoint_client::etcd::watch_server::WatchServer;
use matchpoint_client::v1::access_server::AccessServer;
use matchpoint_client::v1::admin_server::AdminServer;
use matchpoint_client::v1::backup_server::BackupServer;
use matchpoint_client::v1::export_server::ExportServer;
use matchpoint_client::v1::import_server::ImportServer;
use matchpoint_client::v1::store_server::StoreServer;
use tonic::body::Body;
use tonic::service::Routes;
use tower::{Service, ServiceExt};

use super::etcd::gateway;
use super::{Api, MAX_MESSAGE_BYTES, cancellation, console};

const KV_PATH: &str = "/etcdserverpb.KV/";

/// The same for every node, and slow to build.
static REFLECTION: LazyLock<Routes> = LazyLock::new(|| {
    let (valid, descriptors) = ("the descriptors come from the build", || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(matchpoint_client::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    });
    Routes::new(descriptors().build_v1().expect(valid))
        .add_service(descriptors().build_v1alpha().expect(valid))
});

fn kv_service(api: &Arc<Api>) -> KvServer<Api> {
    KvServer::from_arc(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

fn services(api: &Arc<Api>) -> Routes {
    REFLECTION
        .clone()
        .add_service(kv_service(api))
        .add_service(WatchServer::from_arc(api.clone()))
        .add_service(LeaseServer::from_arc(api.clone()))
        .add_service(LockServer::from_arc(api.clone()))
        .add_service(ElectionServer::from_arc(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(ClusterServer::from_arc(api.clone()))
        .add_service(MaintenanceServer::from_arc(api.clone()))
        .add_service(StoreServer::from_arc(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(ExportServer::from_arc(api.clone()))
        .add_service(ImportServer::from_arc(api.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(BackupServer::from_arc(api.clone()))
        .add_service(AdminServer::from_arc(api.clone()))
        .add_service(AuthServer::from_arc(api.clone()))
        .add_service(AccessServer::from_arc(api.clone()))
        // As in etcd, the whole server is healthy for as long as it serves. `/health` asks for a quorum.
        .add_service(tonic_health::server::health_reporter().1)
}

pub(crate) struct Handlers {
    pub api: Arc<Api>,
    router: Router,
}

impl Handlers {
    pub fn new(api: Arc<Api>) -> Self {
        let grpc = cancellation::require_master(services(&api).into_axum_router(), api.member.clone());
        let router = console::add_routes(super::http::add_routes(gateway::add_routes(grpc), &api), &api);
        Self { api, router: router.with_state(()) }
    }

    /// Most calls are of etcd's KV service, and skip the router, which would cost them more than their handlers do.
    pub async fn answer(&self, request: Request<Body>) -> Response<Body> {
        let is_direct = request.uri().path().starts_with(KV_PATH)
            && !cancellation::lacks_master(&self.api.member, request.headers());
        let Ok(response) = match is_direct {
            true => kv_service(&self.api).call(request).await,
            false => {
                Box::pin(self.router.clone().oneshot(request)).await.map(|response| response.map(Body::new))
            }
        };
        response
    }
}
