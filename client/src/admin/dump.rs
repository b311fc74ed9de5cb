//! Streams the keys and values of one revision from one node, through `matchpoint.v1.Export`.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;
use tonic::{Response, Status, Streaming};

use crate::client::Client;
use crate::error::Error;
use crate::limits::MAX_VALUE_BYTES;
use crate::protocol::DEFAULT_DATABASE;
use crate::protocol::v1::export_client::ExportClient;
use crate::protocol::v1::{DumpDatabaseRequest, DumpResponse, Pair};
use crate::retry::driver::{timed_out, until};
use crate::retry::rules::OnRefusal;
use crate::routing::node::Node;
use crate::routing::rules::Need;

/// A message holds at most one large value, after a fraction of a mebibyte of other pairs.
const MAX_MESSAGE_BYTES: usize = 2 * MAX_VALUE_BYTES;

/// Keys and values of one revision, as one node sends them. The node ends a dump that is left unread
/// for 30 seconds.
///
/// ```no_run
/// # use matchpoint_client::{Client, Error};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let mut dump = client.dump_database("users", "ada/".into()).await?;
/// while let Some(pairs) = dump.next_pairs().await? {
///     println!("{} more of {} pairs", pairs.len(), dump.total_keys);
/// }
/// # Ok(())
/// # }
/// ```
pub struct Dump {
    /// The revision that all its pairs are of.
    pub revision: u64,
    /// How many pairs the whole dump has.
    pub total_keys: u64,
    address: String,
    messages: Streaming<DumpResponse>,
    timeout: Duration,
}

impl Client {
    /// Starts a linearizable dump of the keys that start with `prefix`. The client's timeout applies
    /// to the start, and then to each message. A dump that has started stays with its node.
    pub async fn dump(&self, prefix: Bytes) -> Result<Dump, Error> {
        self.dump_database(DEFAULT_DATABASE, prefix).await
    }

    /// As [`dump`](Self::dump), of any database.
    pub async fn dump_database(&self, database: &str, prefix: Bytes) -> Result<Dump, Error> {
        let request = &DumpDatabaseRequest { database: database.into(), prefix };
        let attempt = |node: Node, deadline| async move {
            let started = until(deadline, self.start_dump(&node, request.clone())).await;
            started.map_err(|status| Error::from_status(&node.address, &status, false))
        };
        self.retry_on_node(Need::NodeWithMaster, OnRefusal::LeaveNode, attempt).await
    }

    async fn start_dump(&self, node: &Node, request: DumpDatabaseRequest) -> Result<Response<Dump>, Status> {
        let mut export = ExportClient::new(node.link.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let mut messages = export.dump_database(request).await?.into_inner();
        let DumpResponse { revision, total_keys, .. } =
            messages.message().await?.ok_or_else(|| Status::internal("the dump has no first message"))?;
        let (address, timeout) = (node.address.to_string(), self.timeout);
        Ok(Response::new(Dump { revision, total_keys, address, messages, timeout }))
    }
}

impl Dump {
    /// Some more pairs, or `None` once the dump is complete.
    pub async fn next_pairs(&mut self) -> Result<Option<Vec<Pair>>, Error> {
        let message = timeout(self.timeout, self.messages.message()).await;
        match message.unwrap_or_else(|_| Err(timed_out())) {
            Ok(message) => Ok(message.map(|message| message.pairs)),
            Err(status) => Err(Error::from_status(&self.address, &status, false)),
        }
    }
}
