//! Reads, which every node serves from its own copy.

use std::sync::Arc;
use std::time::Duration;

use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::limits::MAX_READ_RESPONSE_BYTES;
use matchpoint_engine::BatchBuilder;
use matchpoint_replication::{Member, blocking};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::error::{Error, Kind};
use crate::kv::{Abort, Evaluation, Overlay};

/// How long a read waits for a master's confirmation and for this node to catch up with it, and
/// then how long for its turn.
const WAIT_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_RUNNING: usize = 32;

pub(crate) struct Reads {
    member: Arc<Member>,
    running: Arc<Semaphore>,
}

impl Reads {
    pub fn new(member: Arc<Member>) -> Self {
        Self { member, running: Arc::new(Semaphore::new(MAX_RUNNING)) }
    }

    /// Waits until this node has applied every write that was acknowledged before the call.
    pub async fn linearize(&self) -> Result<(), Error> {
        if matchpoint_engine::planted!(ReadWithoutIndex) {
            return Ok(());
        }
        let caught_up = async {
            let index = self.member.read_index().await?;
            Some(self.member.applied_when(|applied| applied.vlsn >= index.vlsn).await)
        };
        match timeout(WAIT_TIMEOUT, caught_up).await {
            Ok(applied) => applied.map(drop).ok_or_else(Error::stopping),
            Err(_) if self.member.standing().borrow().master.is_none() => Err(Error::no_master()),
            Err(_) => Err(Kind::ReadTimedOut.because("the node could not catch up with the master in time")),
        }
    }

    /// Evaluates a request that writes nothing. Returns the revision that it saw.
    pub async fn run(&self, request: Request) -> Result<(Response, u64), Error> {
        let turn = timeout(WAIT_TIMEOUT, self.running.clone().acquire_owned()).await;
        let turn = turn.map_err(|_| Kind::Busy.because("too many reads are running"))?;
        let view = self.member.engine().view();
        let evaluated = blocking(self.member.host(), move || {
            let _turn = turn;
            let (mut overlay, mut unused) = (Overlay::new(view.applied()), BatchBuilder::new(0, 0));
            let (response, _) =
                Evaluation::new(&view, &mut overlay, &mut unused, MAX_READ_RESPONSE_BYTES).run(&request)?;
            Ok((response, view.applied().revision))
        });
        evaluated.await.map_err(|abort| match abort {
            Abort::Refused(error) => error,
            Abort::Fault(fault) => {
                self.member.tasks().halt(fault.into());
                Error::stopping()
            }
        })
    }
}
