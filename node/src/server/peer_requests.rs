//! Answers what other members ask over the [side channel](crate::side_channel).

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use matchpoint_replication::{Halt, Member, SideChannel, catch_request_panic};
use matchpoint_vlsn::{EntryId, Term};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::console::Reports;
use crate::native::LockTable;
use crate::proto::first::Question;
use crate::proto::{Answer, Entry, First, Inquiry};
use crate::side_channel::ALL_VOTERS_TIMEOUT;
use crate::txn::lock_session;

/// For the question to arrive on a new stream, and again for a report to be made.
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct PeerRequests {
    member: Arc<Member>,
    locks: Arc<LockTable>,
    reports: Arc<Reports>,
}

impl PeerRequests {
    pub(super) fn new(member: Arc<Member>, locks: Arc<LockTable>, reports: Arc<Reports>) -> Self {
        Self { member, locks, reports }
    }

    /// Answers each stream in a task of its own.
    ///
    /// Their number needs no limit here. Each belongs to a transaction, a write or a call of the console, and the
    /// asking node limits those.
    pub async fn serve(self, mut streams: mpsc::Receiver<SideChannel>) -> Result<(), Halt> {
        while let Some(stream) = streams.recv().await {
            let server = self.clone();
            // A panic halts the node, because a lock session changes the lock table, which the sequencer reads.
            // The other questions change nothing, and `answer` catches their panics.
            self.member.tasks().spawn("consultation", async move {
                server.answer(stream).await;
                Ok(())
            });
        }
        Ok(())
    }

    /// `None` if the stream ends with no answer, which the asking node takes for a failure.
    async fn answer(&self, mut stream: SideChannel) -> Option<()> {
        let first = timeout(TIMEOUT, stream.incoming.next()).await.ok()??;
        let First { term, question } = First::decode(first).ok()?;
        let term = Term(term);
        let answer = match question? {
            Question::Lock(opening) => {
                let session = lock_session::serve(&self.member, self.locks.clone(), term, opening, stream);
                return self.member.while_master(term, session).await;
            }
            Question::HeldByAll(entry) => {
                catch_request_panic("acknowledgement", self.wait_for_all_voters(term, entry)).await.ok()??
            }
            Question::Report(inquiry) => catch_request_panic("report", self.report(inquiry)).await.ok()??,
        };
        stream.outgoing.send(answer.encode_to_vec().into()).await.ok()
    }

    async fn wait_for_all_voters(&self, term: Term, entry: Entry) -> Option<Answer> {
        let held = self
            .member
            .timeout(ALL_VOTERS_TIMEOUT, self.member.held_by_voters(EntryId::new(entry.term, entry.vlsn)));
        self.member.while_master(term, held).await?.ok()?.map(|()| Answer::default())
    }

    async fn report(&self, inquiry: Inquiry) -> Option<Answer> {
        Some(match timeout(TIMEOUT, self.reports.report(inquiry)).await.ok()? {
            Ok(report) => Answer { report: report.to_string(), ..Answer::default() },
            Err(error) => Answer { error: Some(error), ..Answer::default() },
        })
    }
}
