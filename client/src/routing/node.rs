//! One endpoint of a client, and the probe that asks it who the master is.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tonic::Status;

use super::rules::ProbeAnswer;
use crate::connection::link::Link;
use crate::protocol::etcd::StatusRequest;
use crate::protocol::etcd::maintenance_client::MaintenanceClient;
use crate::protocol::v1::store_client::StoreClient;
use crate::retry::driver::until;

/// For a question that a healthy node answers at once, from its memory.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Node {
    pub address: Arc<str>,
    pub link: Link,
}

impl Node {
    /// A probe is etcd's `Maintenance.Status`, so that it also works on etcd itself.
    pub async fn probe(&self, deadline: Instant) -> Result<ProbeAnswer, Status> {
        let mut maintenance = MaintenanceClient::new(self.link.clone());
        let status = until(deadline, maintenance.status(StatusRequest {})).await?;
        Ok(ProbeAnswer {
            id: status.header.map(|header| header.member_id),
            master: (status.leader != 0).then_some(status.leader),
        })
    }

    /// The native API on this node.
    pub fn store(&self) -> StoreClient<Link> {
        StoreClient::new(self.link.clone()).max_decoding_message_size(usize::MAX)
    }
}
