//! Reading, writing and checking permissions on behalf of one caller.

use std::ops::Deref;
use std::sync::Arc;

use matchpoint_client::v1::{Failure, Written, failure};
use matchpoint_replication::Member;
use tonic::Request;

use super::Backend;
use crate::access::{Authorizer, Caller, Rights, Rules};
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::native::NativeWrite;
use crate::txn::{Reader, Workspace};
use crate::write::{Acknowledged, Command, Done};

/// The [`Backend`] and the caller of one call. Services hold only the former, so a handler cannot write
/// or read keys without naming its caller.
#[derive(Clone)]
pub(crate) struct CallContext {
    backend: Arc<Backend>,
    pub authorizer: Authorizer,
}

impl Deref for CallContext {
    type Target = Arc<Backend>;

    fn deref(&self) -> &Arc<Backend> {
        &self.backend
    }
}

impl Backend {
    pub fn for_caller(self: &Arc<Self>, caller: Caller) -> CallContext {
        CallContext { backend: self.clone(), authorizer: Authorizer { policy: self.policy.clone(), caller } }
    }

    /// For the caller that admission has attached to `request`. Without one, the caller is anonymous.
    pub fn for_request<T>(self: &Arc<Self>, request: &Request<T>) -> CallContext {
        self.for_caller(request.extensions().get().cloned().unwrap_or_default())
    }
}

impl Acknowledged {
    /// On the wire, a committed write that lacks acknowledgements is a failure which carries its result.
    pub fn into_reply(self) -> Result<Written, Box<Failure>> {
        if self.lacks_acknowledgements {
            return Err(Box::new(Failure {
                code: failure::Code::TooFewAcknowledgements.into(),
                message: "the write is committed, but not every voter confirmed it in time".into(),
                written: Some(self.written),
                time_ms: 0,
            }));
        }
        Ok(self.written)
    }
}

impl CallContext {
    /// Sends a write to the sequencer, which checks the caller's permissions.
    pub fn submit(&self, command: Command) -> impl Future<Output = Result<Done, Error>> {
        self.metrics.writes.time(self.writes.run(self.authorizer.caller.clone(), command))
    }

    /// Lets the caller begin something if its rights pass `check`.
    pub async fn authorize(&self, check: impl Fn(&Rights) -> Result<(), Error>) -> Result<(), Error> {
        self.authorize_by(|rules| rules.rights(&self.authorizer.caller).and_then(|rights| check(&rights)))
            .await
    }

    /// As [`authorize`](Self::authorize), for a check that needs the rules themselves.
    ///
    /// A user or a permission may have been added a moment ago, through another node. So before this node
    /// denies, it tries to catch up and checks again. If it cannot catch up and the user may be new, the
    /// error is one that makes the client try another node.
    pub async fn authorize_by(&self, check: impl Fn(&Arc<Rules>) -> Result<(), Error>) -> Result<(), Error> {
        if check(&self.policy.rules().await?).is_ok() {
            return Ok(());
        }
        let is_fresh = Box::pin(self.reads.try_to_linearize()).await;
        let rules = self.policy.rules().await?;
        let caller = &self.authorizer.caller;
        let may_be_new = |denial: &Error| {
            let has_certificate = denial.kind() == Kind::NoUser && caller.name().is_some();
            has_certificate || rules.are_older_than(caller)
        };
        check(&rules).map_err(|denial| match !is_fresh && may_be_new(&denial) {
            true => {
                Kind::ReadTimedOut.because("the node does not know the user, and may be behind its group")
            }
            false => denial,
        })
    }

    /// Requires the role root, by the group's newest rules.
    ///
    /// A change of members or of the master does not go through the sequencer, and this node's own copy
    /// could still hold a role that has been revoked.
    pub async fn confirm_root(&self) -> Result<(), Error> {
        self.reads.linearize().await?;
        self.authorizer.rights().await?.require_root()
    }

    /// An estimate, which decides nothing.
    pub fn group_time_ms(&self) -> u64 {
        crate::time::group_clock::estimate_ms(&self.member)
    }

    pub async fn write_native(&self, native: NativeWrite) -> Result<Written, Failure> {
        let durability = native.durability();
        let done = self.submit(Command::Native(native.into())).await?;
        self.writes.acknowledge(done, durability).await.into_reply().map_err(|failure| *failure)
    }

    /// Runs a job that makes about `reads` look-ups, on `revision` or else on the newest. It may be run twice.
    pub async fn read_native<T: Send + 'static>(
        &self,
        revision: Option<u64>,
        reads: usize,
        job: impl Fn(&Member, &mut Reader) -> Result<T, Abort> + Send + 'static,
    ) -> Result<T, Error> {
        let member = self.member.clone();
        let time_ms = self.group_time_ms();
        self.reads
            .look_up(&self.authorizer, reads, move |view, rights| {
                let revision = revision.unwrap_or(view.applied().revision);
                job(&member, &mut Reader::new(view, rights, revision, time_ms, &mut Workspace::default())?)
            })
            .await
    }
}
