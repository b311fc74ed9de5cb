//! etcd's gRPC services, one in each file, and its JSON `gateway`.
//!
//! `lock` and `election` share `wait_queue`. `watch` runs a `watch_stream` for each call, and `maintenance`
//! sends a `snapshot` and lists `alarms`. What a key-value request means is decided below, in [`crate::etcd`].

mod alarms;
mod auth;
mod cluster;
pub(super) mod downgrade;
mod election;
pub(super) mod gateway;
mod kv;
mod lease;
mod lock;
mod maintenance;
mod snapshot;
mod wait_queue;
mod watch;
mod watch_stream;

use std::sync::Arc;
use std::time::Duration;

use matchpoint_client::etcd::auth_server::AuthServer;
use matchpoint_client::etcd::cluster_server::ClusterServer;
use matchpoint_client::etcd::election_server::ElectionServer;
use matchpoint_client::etcd::kv_server::KvServer;
use matchpoint_client::etcd::lease_server::LeaseServer;
use matchpoint_client::etcd::lock_server::LockServer;
use matchpoint_client::etcd::maintenance_server::MaintenanceServer;
use matchpoint_client::etcd::watch_server::WatchServer;
use tonic::service::Routes;

use self::auth::AuthService;
use self::cluster::ClusterService;
use self::election::ElectionService;
pub(super) use self::kv::{KvService, compare, write_if};
use self::lease::LeaseService;
use self::lock::LockService;
use self::maintenance::MaintenanceService;
use self::watch::WatchService;
use super::admin::AdminApi;
use super::shared::{Backend, MAX_MESSAGE_BYTES};
use crate::watch::Hub;

pub(super) struct EtcdApi {
    kv: KvServer<KvService>,
    watch: WatchService,
    lease: LeaseService,
    lock: LockService,
    election: ElectionService,
    cluster: ClusterService,
    maintenance: MaintenanceService,
    auth: AuthService,
}

pub(super) fn kv_server(backend: Arc<Backend>) -> KvServer<KvService> {
    KvServer::new(KvService { backend }).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

impl EtcdApi {
    pub fn new(backend: Arc<Backend>, admin: &AdminApi, hub: Arc<Hub>, progress_interval: Duration) -> Self {
        Self {
            kv: kv_server(backend.clone()),
            watch: WatchService { backend: backend.clone(), hub: hub.clone(), progress_interval },
            lease: LeaseService { backend: backend.clone() },
            lock: LockService { backend: backend.clone(), hub: hub.clone() },
            election: ElectionService { backend: backend.clone(), hub },
            cluster: ClusterService { backend: backend.clone(), members: admin.members.clone() },
            maintenance: MaintenanceService { backend: backend.clone(), backups: admin.backups.clone() },
            auth: AuthService { backend, accounts: admin.accounts.clone() },
        }
    }

    pub fn add_to(self, routes: Routes) -> Routes {
        routes
            .add_service(self.kv)
            .add_service(WatchServer::new(self.watch))
            .add_service(LeaseServer::new(self.lease))
            .add_service(LockServer::new(self.lock))
            .add_service(ElectionServer::new(self.election).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(ClusterServer::new(self.cluster))
            .add_service(MaintenanceServer::new(self.maintenance))
            .add_service(AuthServer::new(self.auth))
    }
}
