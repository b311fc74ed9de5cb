//! Carries requests from a replica to the master, and finds out what became of unanswered ones.
//!
//! A call names a term and a ticket. The master acts on it in that term only, and logs the ticket
//! as a receipt beside its effects. So once the replica has applied an entry of a later term
//! without meeting the receipt, the call had no effect and never will, and may be sent again.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use matchpoint_engine::Mark;
use matchpoint_vlsn::{NodeId, Term};
use tokio::sync::{mpsc, watch};

use crate::member::Member;
use crate::proto;
use crate::raft::storage::{Store, Ticket};
use crate::transport::connections::never_sent;

/// Requests that a replica has forwarded to this node.
pub struct Call {
    pub term: Term,
    pub ticket: u64,
    pub requests: Vec<Bytes>,
    /// Takes one reply for each request, in order. Dropping it ends the call.
    pub replies: mpsc::Sender<Bytes>,
}

/// What became of the requests of a call that got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unanswered {
    /// They had no effect, and never will.
    Void,
    /// Some request of the call took effect.
    Unknown,
}

/// A call to the master. Its waits have no limits of their own.
pub struct Forwarded {
    /// Keeps the sender of `applied` alive, so that a wait on it ends only when its condition holds.
    _store: Arc<Store>,
    term: Term,
    ticket: Ticket,
    replies: BoxStream<'static, Result<proto::ForwardReply, tonic::Status>>,
    applied: watch::Receiver<Option<matchpoint_vlsn::EntryId>>,
    sent: bool,
}

impl Member {
    /// Sends `requests` to `master`, to be acted on in `term`.
    pub fn forward(&self, master: NodeId, term: Term, requests: Vec<Bytes>) -> Forwarded {
        let ticket = self.store.receipts.issue();
        let route = self.formed.get().and_then(|formed| formed.address_book.to(master));
        let (sent, number) = (route.is_some(), ticket.number);
        let call = route.map(|route| async move {
            let request = proto::ForwardRequest {
                envelope: Some(route.envelope),
                term: term.0,
                ticket: number,
                requests,
            };
            route.connections().forward.forward(request).await.map(tonic::Response::into_inner)
        });
        let replies = stream::iter(call).then(|call| call).try_flatten().boxed();
        Forwarded {
            _store: self.store.clone(),
            term,
            ticket,
            replies,
            applied: self.store.applied.subscribe(),
            sent,
        }
    }
}

impl Forwarded {
    /// The next reply, or `None` if the call has broken off or a later master has taken over.
    pub async fn reply(&mut self) -> Option<Bytes> {
        let term = self.term;
        let reply = tokio::select! {
            biased;
            reply = self.replies.next() => reply?,
            _ = self.applied.wait_for(|id| id.is_some_and(|id| id.term > term)) => return None,
        };
        self.sent &= !reply.as_ref().is_err_and(never_sent);
        reply.ok().map(|reply| reply.reply)
    }

    /// Waits until the log shows what became of the requests that got no reply.
    pub async fn resolve(self) -> Unanswered {
        let Self { _store, term, ticket, replies, mut applied, sent } = self;
        drop(replies);
        if sent {
            let later_term = applied.wait_for(|id| id.is_some_and(|id| id.term > term));
            ticket.redeemed.run_until_cancelled(later_term).await;
        }
        if ticket.redeemed.is_cancelled() && !matchpoint_engine::planted!(IgnoreReceipts) {
            return Unanswered::Unknown;
        }
        if sent {
            tracing::debug!(
                mark = Mark::ForwardedCallVoid.name(),
                "forward: the log shows that a call in term {term} came to nothing"
            );
        }
        Unanswered::Void
    }
}
