//! Both ends of a transaction's line to the master. Its locks last exactly as long as that line.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use matchpoint_replication::{Line, Member};
use matchpoint_vlsn::Term;
use prost::Message;
use tokio::time::{Instant, timeout};

use super::Locks;
use crate::error::{Error, Kind};
use crate::proto::first::Question;
use crate::proto::{AcquireLocks, Answer, LockRequest, OpenLockSession};
use crate::side_channel::{self};

/// What the master gets to answer in, beyond the wait that it was allowed.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);

/// The transaction's end.
pub(crate) struct Holder {
    line: Line,
    term: Term,
    pub owner: u64,
}

impl Holder {
    pub async fn open(member: &Member, name: &str, life: Duration) -> Result<Self, Error> {
        let opening = OpenLockSession { name: name.into(), life_ms: life.as_millis() as u64 };
        let answered = timeout(ANSWER_TIMEOUT, side_channel::ask(member, Question::Lock(opening))).await;
        let (line, term, Answer { owner, .. }) = answered.map_err(|_| Error::no_master())?;
        Ok(Self { line, term, owner })
    }

    pub async fn acquire(
        &mut self,
        member: &Member,
        wanted: Vec<LockRequest>,
        wait: Duration,
    ) -> Result<(), Error> {
        let request = AcquireLocks { locks: wanted, wait_ms: wait.as_millis() as u64 };
        let answer = timeout(
            wait + ANSWER_TIMEOUT,
            side_channel::exchange(member, self.term, &mut self.line, &request),
        )
        .await;
        answer.ok().flatten().ok_or_else(Error::lost_locks)?.error.map_or(Ok(()), Err)
    }
}

/// The master's end.
pub(crate) async fn serve(
    member: &Member,
    locks: Arc<Locks>,
    term: Term,
    opening: OpenLockSession,
    mut line: Line,
) {
    let ownership = locks.own(member.host().random(), &opening.name, term);
    let mut answer = Answer { owner: ownership.id, ..Answer::default() };
    let exchanges = async {
        loop {
            line.outgoing.send(answer.encode_to_vec().into()).await.ok()?;
            let AcquireLocks { locks: wanted, wait_ms } =
                AcquireLocks::decode(line.incoming.next().await?).ok()?;
            let deadline = (wait_ms > 0).then(|| Instant::now() + Duration::from_millis(wait_ms));
            let acquired = async {
                for wanted in &wanted {
                    ownership.acquire(wanted, deadline).await?;
                }
                Ok(())
            };
            answer.error = tokio::select! {
                biased;
                acquired = acquired => acquired.err(),
                _ = line.incoming.next() => return None::<()>,
            };
            if answer.error.as_ref().is_some_and(|error| error.kind() == Kind::Deadlock) {
                // The others in the cycle need not wait until its transaction has heard.
                return line.outgoing.send(answer.encode_to_vec().into()).await.ok();
            }
        }
    };
    _ = timeout(Duration::from_millis(opening.life_ms), exchanges).await;
}
