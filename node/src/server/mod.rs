//! Everything that serves gRPC or HTTP. Only the start-up code imports this module.
//!
//! A request goes from `ports` through `http2`, `router` and `admission` to a service. No row below imports from
//! a row above it.
//!
//! | Module | Job |
//! |---|---|
//! | `http2`, `http1` | Connections, and their streams' bytes |
//! | `router`, `routes` | Finds the handler of each path, and lists who may call it |
//! | `probes`, `monitoring`, `unavailable` | `/health` and `/readyz`; `/metrics`; the ports of a damaged node |
//! | `peer_requests` | Answers what other members ask outside the log |
//! | `console` | The web console |
//! | `etcd` | etcd's services, and its JSON gateway |
//! | `native` | `Store`, `Export` and `Import` |
//! | `admin` | `Admin`, `Access`, `Backup` and `Migration` |
//! | `admission` | Limits and the login check, before a request's body is read |
//! | `ports`, `shared` | Listening and TLS; what all services build on |

mod admin;
mod admission;
mod console;
mod etcd;
mod http1;
mod http2;
mod monitoring;
mod native;
mod peer_requests;
pub(crate) mod ports;
mod probes;
mod router;
mod routes;
pub(crate) mod shared;
mod unavailable;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::stream::BoxStream;
use tonic::service::Routes;

use self::admin::AdminApi;
pub use self::admin::describe_file;
pub(crate) use self::admin::warn_while_open;
use self::admission::Admission;
use self::console::Console;
use self::console::Reports;
use self::etcd::EtcdApi;
use self::monitoring::Monitoring;
use self::native::NativeApi;
pub(crate) use self::peer_requests::PeerRequests;
use self::ports::{ClientConnection, Security};
use self::probes::Probes;
use self::router::Router;
pub use self::routes::paths;
pub(crate) use self::shared::Backend;
use self::shared::cancellation::require_master;
pub(crate) use self::unavailable::refuse_all;
use crate::access::Logins;
use crate::memory::MemoryBudget;
use crate::native::LockTable;
use crate::observe::journal::SharedJournal;
use crate::observe::{DiskMonitor, Health};
use crate::txn::Transactions;
use crate::watch::Hub;

/// gRPC's reflection service. It is the same for every node, and slow to build.
static REFLECTION: LazyLock<Routes> = LazyLock::new(|| {
    let valid = "the descriptors come from the build";
    let descriptors = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(&shared::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    Routes::new(descriptors().build_v1().expect(valid))
        .add_service(descriptors().build_v1alpha().expect(valid))
});

/// What some services need beyond the [`Backend`]. [`Api::new`] hands each its part.
pub(crate) struct Dependencies {
    pub hub: Arc<Hub>,
    pub transactions: Arc<Transactions>,
    pub locks: Arc<LockTable>,
    pub security: Arc<Security>,
    pub logins: Arc<Logins>,
    pub memory: Arc<MemoryBudget>,
    pub disk_monitor: Arc<DiskMonitor>,
    pub journal: SharedJournal,
    pub watch_progress_interval: Duration,
}

/// The services of the client port, for one run of a node.
pub(crate) struct Api {
    backend: Arc<Backend>,
    admission: Arc<Admission>,
    etcd: EtcdApi,
    native: NativeApi,
    admin: AdminApi,
    console: Console,
    monitoring: Monitoring,
    probes: Probes,
}

impl Api {
    /// Also returns the server for other members' requests, which shares the console's reports.
    pub fn new(backend: Arc<Backend>, dependencies: Dependencies) -> (Self, PeerRequests) {
        let Dependencies {
            hub,
            transactions,
            locks,
            security,
            logins,
            memory,
            disk_monitor,
            journal,
            watch_progress_interval,
        } = dependencies;
        let health = Arc::new(Health::new(backend.member.clone(), disk_monitor, backend.closing.clone()));
        let admission = Arc::new(Admission::new(backend.clone(), security.clone()));
        let admin = AdminApi::new(backend.clone(), security.clone(), logins, journal.clone());
        let reports = Arc::new(Reports {
            backend: backend.clone(),
            health: health.clone(),
            journal,
            transactions: transactions.clone(),
            locks: locks.clone(),
        });
        let api = Self {
            etcd: EtcdApi::new(backend.clone(), &admin, hub.clone(), watch_progress_interval),
            native: NativeApi::new(backend.clone(), transactions.clone()),
            console: Console {
                backend: backend.clone(),
                accounts: admin.accounts.clone(),
                reports: reports.clone(),
                transactions: transactions.clone(),
                requires_client_certificates: security.requires_client_certificates,
            },
            probes: Probes { backend: backend.clone(), health: health.clone() },
            monitoring: Monitoring {
                backend: backend.clone(),
                health,
                admission: admission.clone(),
                memory,
                security,
                hub,
                transactions,
                locks: locks.clone(),
            },
            backend: backend.clone(),
            admission,
            admin,
        };
        (api, PeerRequests::new(backend.member.clone(), locks, reports))
    }

    fn into_router(self) -> Router {
        // As in etcd, gRPC's health service says "serving" while the port is open. `/health` asks for a quorum.
        let grpc = REFLECTION.clone().add_service(tonic_health::server::health_reporter().1);
        let grpc = self.etcd.add_to(grpc);
        let grpc = self.native.add_to(grpc);
        let grpc = self.admin.add_to(grpc);
        let grpc =
            require_master(etcd::downgrade::add_route(grpc.into_axum_router()), self.backend.member.clone());
        let handlers = etcd::gateway::add_routes(grpc, &self.backend.metrics.overloads);
        let handlers = self.monitoring.add_to(self.probes.add_to(handlers));
        let handlers = self.console.add_to(handlers);
        Router::new(self.backend, self.admission, handlers)
    }

    /// Serves until the backend is closing, and then until the open connections have finished their calls.
    pub async fn serve(self, listener: BoxStream<'static, ClientConnection>) {
        let closing = self.backend.closing.clone();
        http2::serve(listener, Arc::new(self.into_router()), closing).await;
    }
}
