//! Streams a checkpoint's files from one node, through `matchpoint.v1.Backup`.

use std::time::Duration;

use tokio::time::timeout;
use tonic::metadata::MetadataValue;
use tonic::{Response, Status, Streaming};

use crate::client::Client;
use crate::error::Error;
use crate::protocol::v1::backup_client::BackupClient;
use crate::protocol::v1::backup_response::Part;
use crate::protocol::v1::{BackupRequest, BackupResponse, BackupStart, FilePiece, NodeStatus, Role};
use crate::retry::driver::{timed_out, until};
use crate::retry::rules::OnRefusal;
use crate::routing::node::Node;
use crate::routing::rules::Need;

/// A piece has about a mebibyte, but the listing grows with the log.
const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// The files of one checkpoint, as one node sends them. The node ends a backup that is left unread for
/// 30 seconds.
pub struct Backup {
    /// The node and its listing.
    pub start: BackupStart,
    address: String,
    messages: Streaming<BackupResponse>,
    timeout: Duration,
}

impl Client {
    /// Starts a backup, from the node with the id `preferred` if it can serve one. The client's timeout
    /// applies to the start, and then to each message. A backup that has started stays with its node.
    pub async fn backup(&self, request: BackupRequest, preferred: Option<u64>) -> Result<Backup, Error> {
        let need = if request.allow_stale { Need::AnyNode } else { Need::NodeWithMaster };
        let request = &request;
        let attempt = |selected: Node, deadline| async move {
            let node = match preferred {
                Some(id) => self.node_with_id(id, need).await.unwrap_or(&selected),
                None => &selected,
            };
            let started = until(deadline, self.start_backup(node, request.clone())).await;
            started.map_err(|status| Error::from_status(&node.address, &status, false))
        };
        self.retry_on_node(need, OnRefusal::LeaveNode, attempt).await
    }

    /// `None` unless the node answers and is fit for the call.
    async fn node_with_id(&self, id: u64, need: Need) -> Option<&Node> {
        let is_fit = |status: &NodeStatus| {
            let is_current = status.master.is_some() && status.role() != Role::Joining;
            status.node_id == id && (is_current || need == Need::AnyNode)
        };
        let index = self.status().await.iter().position(|(_, status)| status.as_ref().is_ok_and(is_fit))?;
        Some(&self.selector.nodes()[index])
    }

    async fn start_backup(&self, node: &Node, request: BackupRequest) -> Result<Response<Backup>, Status> {
        let mut client = BackupClient::new(node.link.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let mut request = tonic::Request::new(request);
        request.metadata_mut().insert(crate::READS_TOMBSTONES, MetadataValue::from_static("true"));
        let mut messages = client.take(request).await?.into_inner();
        let Some(Part::Start(start)) = messages.message().await?.and_then(|message| message.part) else {
            return Err(Status::internal("the backup does not start with a listing"));
        };
        Ok(Response::new(Backup {
            start,
            address: node.address.to_string(),
            messages,
            timeout: self.timeout,
        }))
    }
}

impl Backup {
    /// `None` once the backup is complete.
    pub async fn next_piece(&mut self) -> Result<Option<FilePiece>, Error> {
        let status = match timeout(self.timeout, self.messages.message()).await {
            Ok(Ok(None)) => return Ok(None),
            Ok(Ok(Some(BackupResponse { part: Some(Part::Piece(piece)) }))) => return Ok(Some(piece)),
            Ok(Ok(Some(_))) => Status::internal("the node sent something other than a piece of a file"),
            Ok(Err(status)) => status,
            Err(_) => timed_out(),
        };
        Err(Error::from_status(&self.address, &status, false))
    }
}
