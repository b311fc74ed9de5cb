//! The client's side of `matchpoint.v1.Import`.

use crate::client::{Client, Kind};
use crate::error::Error;
use crate::protocol::v1;
use crate::protocol::v1::import_client::ImportClient;

impl Client {
    /// Takes over keys and leases from another store. The request is sent again if its outcome is unknown.
    pub async fn adopt(&self, request: v1::AdoptRequest) -> Result<v1::AdoptResponse, Error> {
        let send = |channel, request| async move { ImportClient::new(channel).adopt(request).await };
        self.call(Kind::Read, request, send).await
    }
}
