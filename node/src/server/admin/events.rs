//! `Admin.Events`: reading the node's journal.

use matchpoint_client::v1::{EventsRequest, NodeEvents};

use crate::error::Error;
use crate::observe::journal::{ACCESS_TOPIC, SharedJournal};
use crate::server::shared::Backend;

pub(crate) async fn read_journal(
    backend: &Backend,
    journal: &SharedJournal,
    request: EventsRequest,
) -> Result<NodeEvents, Error> {
    let mut events = journal.recent(backend.member.host(), request).await?;
    // A node that rejoins keeps its old journal, which names users and roles. Until it has caught up it may
    // not know that authentication is enabled, and would show those to anyone.
    if backend.reads.lag().is_none() && !backend.policy.rules().await?.is_enabled() {
        events.retain(|event| event.topic != ACCESS_TOPIC);
    }
    Ok(NodeEvents { name: backend.member.name().into(), events })
}
