//! Exchanges with another member, mostly the master, that may last long, and leave nothing in the log.
//!
//! The master learns that a consultation is over when its line ends, whether by a drop or a broken
//! connection. The messages are the business of the layer above.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt, future};
use matchpoint_vlsn::{EntryId, NodeId};
use openraft::async_runtime::WatchReceiver;
use tokio::sync::mpsc;
use tonic::Status;

use crate::member::Member;
use crate::proto;
use crate::raft::members::MembersExt;
use crate::raft::types::{Members, entry_id};

/// One end of a consultation. Its waits have no limits of their own.
pub struct SideChannel {
    pub outgoing: mpsc::Sender<Bytes>,
    pub incoming: BoxStream<'static, Bytes>,
}

/// Each side waits for an answer before it says more.
pub(crate) fn channel() -> (mpsc::Sender<Bytes>, impl Stream<Item = Bytes> + Send) {
    let (sender, mut receiver) = mpsc::channel(1);
    (sender, stream::poll_fn(move |cx| receiver.poll_recv(cx)))
}

/// The messages before the first error.
pub(crate) fn bodies(
    messages: impl Stream<Item = Result<proto::SideChannelMessage, Status>> + Send + 'static,
) -> BoxStream<'static, Bytes> {
    messages.scan((), |(), message| future::ready(message.ok().map(|message| message.body))).boxed()
}

impl Member {
    /// Opens a line to `node`, which may be this one. If it cannot be reached, the line ends at once.
    pub async fn consult(&self, node: NodeId) -> SideChannel {
        let (outgoing, said) = channel();
        if node == self.id {
            let (answers, incoming) = channel();
            _ = self.consultations.send(SideChannel { outgoing: answers, incoming: said.boxed() }).await;
            return SideChannel { outgoing, incoming: incoming.boxed() };
        }
        let route = self.formed.get().and_then(|formed| formed.address_book.to(node));
        let Some(route) = route else { return SideChannel { outgoing, incoming: stream::empty().boxed() } };
        let opening = proto::SideChannelMessage { envelope: Some(route.envelope), body: Bytes::new() };
        let messages = stream::iter([opening])
            .chain(said.map(|body| proto::SideChannelMessage { envelope: None, body }));
        let call = async move {
            route.connections().forward.consult(messages).await.map(tonic::Response::into_inner)
        };
        SideChannel { outgoing, incoming: bodies(stream::once(call).try_flatten()) }
    }

    /// As master: the names of the voters that do not answer heartbeats, or take no entries.
    pub fn absent_voters(&self) -> Vec<String> {
        let Some(formed) = self.formed.get() else { return Vec::new() };
        let (reports, membership) = (self.replica_reports(), formed.membership());
        let is_absent =
            |node: &NodeId| *node != self.id && reports.get(node).is_none_or(|room| room.is_out_of_space);
        membership
            .voter_ids()
            .map(NodeId)
            .filter(is_absent)
            .map(|node| formed.address_book.name_of(node))
            .collect()
    }

    /// As master: waits until every voter has fsynced the committed entry `id`. The caller sets the limit.
    pub async fn held_by_voters(&self, id: EntryId) -> Option<()> {
        self.held_by(id, |membership, node| membership.votes(node)).await
    }

    /// As [`held_by_voters`](Self::held_by_voters), for the members that are `wanted`.
    pub(crate) async fn held_by(&self, id: EntryId, wanted: impl Fn(&Members, NodeId) -> bool) -> Option<()> {
        let mut metrics = self.formed.get()?.raft.metrics();
        loop {
            {
                let metrics = metrics.borrow_watched();
                let (matched, membership) =
                    (metrics.replication.as_ref()?, metrics.membership_config.membership());
                let holds = |node| matched.get(node).is_some_and(|last| last.map(entry_id) >= Some(id));
                let nodes = membership.nodes().map(|(node, _)| node);
                if nodes.filter(|&&node| wanted(membership, NodeId(node))).all(holds) {
                    return Some(());
                }
            }
            metrics.changed().await.ok()?;
        }
    }
}
