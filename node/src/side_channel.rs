//! What nodes ask each other outside the log: the master for locks and whether every voter holds an entry, and any
//! member for its part of the console.

use std::time::Duration;

use futures_util::StreamExt;
use matchpoint_replication::{Halt, Line, Member};
use matchpoint_vlsn::{EntryId, NodeId, Term};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;

pub(crate) use crate::proto::Answer;
use crate::proto::first::Question;
use crate::proto::{Entry, First};
use crate::server::Api;
use crate::server::console::Inquiry;
use crate::txn::lock_session;

/// How long a committed write waits for the last voter.
const ALL_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(20);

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

/// `None` if the member cannot be reached, or its release gives no reports. The caller sets the limit.
pub(crate) async fn ask_for_report(member: &Member, node: NodeId, inquiry: Inquiry) -> Option<Answer> {
    let (mut line, first) =
        (member.consult(node).await, First { term: 0, question: Some(Question::Report(inquiry)) });
    line.outgoing.send(first.encode_to_vec().into()).await.ok()?;
    Answer::decode(line.incoming.next().await?).ok()
}

/// Whether every voter is seen in time to have fsynced a committed entry.
pub(crate) async fn is_held_by_all(member: &Member, id: EntryId) -> bool {
    timeout(ALL_TIMEOUT, ask(member, Question::HeldByAll(Entry { term: id.term.0, vlsn: id.vlsn.0 })))
        .await
        .is_ok()
}

/// The other nodes bound how many lines there are: one for each transaction, write and call of the console.
pub(crate) async fn serve(api: Api, mut lines: mpsc::Receiver<Line>) -> Result<(), Halt> {
    while let Some(line) = lines.recv().await {
        let own = api.clone();
        api.member.tasks().spawn("consultation", async move {
            answer(&own, line).await;
            Ok(())
        });
    }
    Ok(())
}

async fn answer(api: &Api, mut line: Line) -> Option<()> {
    let First { term, question } =
        First::decode(timeout(ALL_TIMEOUT, line.incoming.next()).await.ok()??).ok()?;
    let (member, term) = (&api.member, Term(term));
    let answer = match question? {
        Question::Lock(opening) => {
            return member
                .while_master(term, lock_session::serve(member, api.locks.clone(), term, opening, line))
                .await;
        }
        Question::HeldByAll(entry) => {
            let held = timeout(ALL_TIMEOUT, member.held_by_voters(EntryId::new(entry.term, entry.vlsn)));
            member.while_master(term, held).await?.ok()?.map(|()| Answer::default())?
        }
        Question::Report(inquiry) => match timeout(ALL_TIMEOUT, api.report(inquiry)).await.ok()? {
            Ok(report) => Answer { report: report.to_string(), ..Answer::default() },
            Err(error) => Answer { error: Some(error), ..Answer::default() },
        },
    };
    line.outgoing.send(answer.encode_to_vec().into()).await.ok()
}
