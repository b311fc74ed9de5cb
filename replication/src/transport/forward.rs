//! Carries requests from a replica to the master, and finds out what became of unanswered ones.
//!
//! If the master fails before it replies, a write may or may not have taken effect, and sending it again
//! could apply it twice. So each call names a term and a ticket number. The master acts on the call only in
//! that term, and logs the ticket as a receipt beside its effects.
//!
//! The replica then reads the outcome from its own log. If it applies an entry of a later term without having
//! met the receipt, the call had no effect and never will, and may be sent again.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use matchpoint_engine::Mark;
use matchpoint_vlsn::{EntryId, Term};
use tokio::sync::{mpsc, watch};

use crate::proto;
use crate::transport::address_book::Route;
use crate::transport::connections::never_sent;
use crate::transport::receipts::Ticket;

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

/// A call to the master. Its methods may wait for ever, so the caller sets the time limit.
pub struct Forwarded {
    term: Term,
    ticket: Ticket,
    replies: BoxStream<'static, Result<proto::ForwardReply, tonic::Status>>,
    /// This node's last applied entry.
    applied: watch::Receiver<Option<EntryId>>,
    /// Keeps `applied` open, so that a wait on it ends only when its condition holds.
    _applied_sender: watch::Sender<Option<EntryId>>,
    /// False if the master cannot have seen the call.
    sent: bool,
}

impl Forwarded {
    /// Sends `requests` over `route`, to be acted on in `term`. With no route the call ends at once.
    pub(crate) fn send(
        route: Option<Route>,
        term: Term,
        ticket: Ticket,
        requests: Vec<Bytes>,
        applied: &watch::Sender<Option<EntryId>>,
    ) -> Self {
        let sent = route.is_some();
        let number = ticket.number;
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
        Self { term, ticket, replies, applied: applied.subscribe(), _applied_sender: applied.clone(), sent }
    }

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
        let Self { _applied_sender, term, ticket, replies, mut applied, sent } = self;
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
