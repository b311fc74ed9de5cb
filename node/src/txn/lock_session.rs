//! Both ends of a transaction's lock session: a stream from its node to the master, on the side channel.
//!
//! The master releases the locks when the stream ends. So a transaction that is dropped, or whose node dies
//! or is cut off, needs no other clean-up.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use matchpoint_replication::{Member, SideChannel};
use matchpoint_vlsn::Term;
use prost::Message;
use tokio::time::{Instant, timeout};

use crate::error::{Error, Kind};
use crate::native::LockTable;
use crate::proto::first::Question;
use crate::proto::{AcquireLocks, Answer, LockRequest, OpenLockSession};
use crate::side_channel;

/// How long the master has to answer, beyond the time that it may wait for a lock.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);

/// The transaction's end.
pub(crate) struct LockSession {
    stream: SideChannel,
    term: Term,
    /// The id under which it holds its locks. A commit names it.
    pub owner: u64,
}

impl LockSession {
    pub async fn open(member: &Member, name: &str, life: Duration) -> Result<Self, Error> {
        let opening = OpenLockSession { name: name.into(), life_ms: life.as_millis() as u64 };
        let answered =
            member.timeout(ANSWER_TIMEOUT, side_channel::ask(member, Question::Lock(opening))).await;
        let (stream, term, Answer { owner, .. }) = answered.map_err(|_| Error::no_master())?;
        Ok(Self { stream, term, owner })
    }

    pub async fn acquire(
        &mut self,
        member: &Member,
        requests: Vec<LockRequest>,
        wait: Duration,
    ) -> Result<(), Error> {
        let request = AcquireLocks { locks: requests, wait_ms: wait.as_millis() as u64 };
        let answer = timeout(
            wait + ANSWER_TIMEOUT,
            side_channel::exchange(member, self.term, &mut self.stream, &request),
        )
        .await;
        answer.ok().flatten().ok_or_else(Error::lost_locks)?.error.map_or(Ok(()), Err)
    }
}

/// The master's end.
pub(crate) async fn serve(
    member: &Member,
    locks: Arc<LockTable>,
    term: Term,
    opening: OpenLockSession,
    mut stream: SideChannel,
) {
    let owner = locks.add_owner(member.host().random(), &opening.name, term);
    let mut answer = Answer { owner: owner.id, ..Answer::default() };
    let exchanges = async {
        loop {
            stream.outgoing.send(answer.encode_to_vec().into()).await.ok()?;
            let AcquireLocks { locks: requests, wait_ms } =
                AcquireLocks::decode(stream.incoming.next().await?).ok()?;
            let deadline = (wait_ms > 0).then(|| Instant::now() + Duration::from_millis(wait_ms));
            let acquired = async {
                for request in &requests {
                    owner.acquire(request, deadline).await?;
                }
                Ok(())
            };
            answer.error = tokio::select! {
                biased;
                acquired = acquired => acquired.err(),
                // The transaction sends nothing while it waits, so this means that it has gone.
                _ = stream.incoming.next() => return None::<()>,
            };
            if answer.error.as_ref().is_some_and(|error| error.kind() == Kind::Deadlock) {
                // Release the locks now, so that the rest of the cycle need not wait until this transaction
                // has heard.
                return stream.outgoing.send(answer.encode_to_vec().into()).await.ok();
            }
        }
    };
    _ = timeout(Duration::from_millis(opening.life_ms), exchanges).await;
}
