//! The client's side of `matchpoint.v1.Import`.

use crate::call::CallKind;
use crate::client::Client;
use crate::error::Error;
use crate::protocol::v1;
use crate::protocol::v1::import_client::ImportClient;

impl Client {
    /// Takes over keys and leases from another store. The request is sent again if its outcome is unknown.
    pub async fn adopt(&self, request: v1::AdoptRequest) -> Result<v1::AdoptResponse, Error> {
        let send = |link, request| async move { ImportClient::new(link).adopt(request).await };
        self.call(CallKind::Idempotent, request, send).await
    }
}
