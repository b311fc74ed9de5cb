//! The native services that read and write data.
//!
//! | File | Job |
//! |---|---|
//! | `store` | `matchpoint.v1.Store`, which calls on `requests`, `cursor`, `pipeline` and `transact` |
//! | `requests` | One read or one write |
//! | `convert` | Between these messages and the plain types of [`crate::txn`] |
//! | `outgoing` | A response that waits for its client, with a large value still in the log |
//! | `streams` | Limits on open streams, and the task behind each |
//! | `export`, `import` | Dumping keys, and taking over those of another store |

mod convert;
mod cursor;
mod export;
mod import;
mod outgoing;
mod pipeline;
mod requests;
mod store;
mod streams;
mod transact;

use std::sync::Arc;

use matchpoint_client::v1::export_server::ExportServer;
use matchpoint_client::v1::import_server::ImportServer;
use matchpoint_client::v1::store_server::StoreServer;
use tonic::service::Routes;

use self::export::ExportService;
use self::import::ImportService;
use self::store::StoreService;
use super::shared::{Backend, MAX_MESSAGE_BYTES};
use crate::txn::Transactions;

pub(super) struct NativeApi {
    store: StoreService,
    export: ExportService,
    import: ImportService,
}

impl NativeApi {
    pub fn new(backend: Arc<Backend>, transactions: Arc<Transactions>) -> Self {
        Self {
            store: StoreService::new(backend.clone(), transactions),
            export: ExportService { backend: backend.clone() },
            import: ImportService { backend },
        }
    }

    pub fn add_to(self, routes: Routes) -> Routes {
        routes
            .add_service(StoreServer::new(self.store).max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(ExportServer::new(self.export))
            .add_service(ImportServer::new(self.import).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
}
