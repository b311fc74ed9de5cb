//! Asking another member something outside the log.
//!
//! A node asks the master for locks, and whether every voter holds an entry. It asks any member for its report to
//! the console. Each question opens a stream of its own on the peer connection, with the messages of
//! `proto/side_channel.proto`. `server/peer_requests.rs` answers.

use std::time::Duration;

use futures_util::StreamExt;
use matchpoint_replication::{Member, SideChannel};
use matchpoint_vlsn::{EntryId, NodeId, Term};
use prost::Message;
use tokio::time::timeout;

pub(crate) use crate::proto::Answer;
use crate::proto::first::Question;
use crate::proto::{Entry, First, Inquiry};

/// How long a committed write waits for the last voter.
pub(crate) const ALL_VOTERS_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(20);

/// Sends `request` to the master of `term`, and waits for its answer. `None` if the stream or the term ends.
pub(crate) async fn exchange(
    member: &Member,
    term: Term,
    stream: &mut SideChannel,
    request: &impl Message,
) -> Option<Answer> {
    stream.outgoing.send(request.encode_to_vec().into()).await.ok()?;
    let mut member_status = member.watch_status();
    tokio::select! {
        biased;
        answer = stream.incoming.next() => Answer::decode(answer?).ok(),
        _ = member_status.wait_for(|member_status| member_status.term != term) => None,
    }
}

/// Asks one master after another, until one answers. The caller sets the time-out.
pub(crate) async fn ask(member: &Member, question: Question) -> (SideChannel, Term, Answer) {
    let mut statuses = member.watch_status();
    loop {
        let member_status = *statuses.borrow_and_update();
        if let Some(master) = member_status.master {
            let mut stream = member.open_side_channel(master).await;
            let term = member_status.term;
            let first = First { term: term.0, question: Some(question.clone()) };
            if let Some(answer) = exchange(member, term, &mut stream, &first).await {
                return (stream, term, answer);
            }
        }
        _ = timeout(RETRY_DELAY, statuses.changed()).await;
    }
}

/// `None` if the member cannot be reached, or its release gives no reports. The caller sets the time-out.
pub(crate) async fn ask_for_report(member: &Member, node: NodeId, inquiry: Inquiry) -> Option<Answer> {
    let mut stream = member.open_side_channel(node).await;
    let first = First { term: 0, question: Some(Question::Report(inquiry)) };
    stream.outgoing.send(first.encode_to_vec().into()).await.ok()?;
    Answer::decode(stream.incoming.next().await?).ok()
}

/// Whether every voter is seen in time to have fsynced a committed entry.
pub(crate) async fn is_held_by_all(member: &Member, id: EntryId) -> bool {
    member
        .timeout(
            ALL_VOTERS_TIMEOUT,
            ask(member, Question::HeldByAll(Entry { term: id.term.0, vlsn: id.vlsn.0 })),
        )
        .await
        .is_ok()
}
