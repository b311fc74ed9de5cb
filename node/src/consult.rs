//! What any node may ask the master outside the log: for locks, and whether every voter holds an entry.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use matchpoint_replication::{Line, Member};
use matchpoint_vlsn::{EntryId, Term};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::Halt;
use crate::error::Error;
use crate::locks::{self, Locks, Opening};

/// How long a committed write waits for the last voter.
const ALL_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(20);

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Entry {
    #[prost(uint64, tag = "1")]
    term: u64,
    #[prost(uint64, tag = "2")]
    vlsn: u64,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(crate) enum Question {
    #[prost(message, tag = "2")]
    Lock(Opening),
    /// It is answered once they all do.
    #[prost(message, tag = "3")]
    HeldByAll(Entry),
}

/// Opens a line.
#[derive(Clone, PartialEq, Message)]
struct First {
    /// The line ends unless, and as soon as not, the other end is master of this term.
    #[prost(uint64, tag = "1")]
    term: u64,
    #[prost(oneof = "Question", tags = "2, 3")]
    question: Option<Question>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Answer {
    /// Of the line's locks.
    #[prost(fixed64, tag = "1")]
    pub owner: u64,
    #[prost(message, optional, tag = "2")]
    pub error: Option<Error>,
}

/// `None` if the line ends, or the term does.
pub(crate) async fn exchange(
    member: &Member,
    term: Term,
    line: &mut Line,
    said: &impl Message,
) -> Option<Answer> {
    line.outgoing.send(said.encode_to_vec().into()).await.ok()?;
    let mut standing = member.standing();
    tokio::select! {
        biased;
        answer = line.incoming.next() => Answer::decode(answer?).ok(),
        _ = standing.wait_for(|standing| standing.term != term) => None,
    }
}

/// Asks one master after another, until one answers. The caller sets the limit.
pub(crate) async fn ask(member: &Member, question: Question) -> (Line, Term, Answer) {
    let mut standings = member.standing();
    loop {
        let standing = *standings.borrow_and_update();
        if let Some(master) = standing.master {
            let (mut line, term) = (member.consult(master).await, standing.term);
            let first = First { term: term.0, question: Some(question.clone()) };
            if let Some(answer) = exchange(member, term, &mut line, &first).await {
                return (line, term, answer);
            }
        }
        _ = timeout(RETRY_DELAY, standings.changed()).await;
    }
}

/// Whether every voter is seen in time to have fsynced a committed entry.
pub(crate) async fn is_held_by_all(member: &Member, id: EntryId) -> bool {
    timeout(ALL_TIMEOUT, ask(member, Question::HeldByAll(Entry { term: id.term.0, vlsn: id.vlsn.0 })))
        .await
        .is_ok()
}

/// The other nodes bound how many lines there are: one for each transaction, and for each write.
pub(crate) async fn serve(
    member: Arc<Member>,
    locks: Arc<Locks>,
    mut lines: mpsc::Receiver<Line>,
) -> Result<(), Halt> {
    while let Some(line) = lines.recv().await {
        let (own, locks) = (member.clone(), locks.clone());
        member.tasks().spawn("consultation", async move {
            answer(&own, locks, line).await;
            Ok(())
        });
    }
    Ok(())
}

async fn answer(member: &Member, locks: Arc<Locks>, mut line: Line) -> Option<()> {
    let First { term, question } =
        First::decode(timeout(ALL_TIMEOUT, line.incoming.next()).await.ok()??).ok()?;
    let work = async {
        match question? {
            Question::Lock(opening) => locks::serve(member, locks, Term(term), opening, line).await,
            Question::HeldByAll(Entry { term, vlsn }) => {
                timeout(ALL_TIMEOUT, member.held_by_voters(EntryId::new(term, vlsn))).await.ok()??;
                line.outgoing.send(Answer::default().encode_to_vec().into()).await.ok()?;
            }
        }
        Some(())
    };
    member.while_master(Term(term), work).await?
}
