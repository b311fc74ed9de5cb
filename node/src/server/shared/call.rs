//! Reading, writing and checking permissions on behalf of one caller.

use std::ops::Deref;
use std::sync::Arc;

use matchpoint_client::limits::MAX_WRITE_RESPONSE_BYTES;
use matchpoint_client::v1::{Failure, Written, failure};
use matchpoint_replication::Member;
use prost::Message;
use tokio::time::Instant;
use tonic::{Request, Response};

use super::Backend;
use crate::access::{Authorizer, Caller, Rights, Rules};
use crate::chunked::LargeValue;
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::memory::{Account, ROOM_TIMEOUT};
use crate::native::NativeWrite;
use crate::txn::{Copying, Reader, Workspace};
use crate::write::{Acknowledged, Command, Done};

/// What the attempts at a write allow its response, before the last allows the most.
const RESPONSE_SIZES: [usize; 3] = [16 << 10, 1 << 20, 17 << 20];

/// The [`Backend`] and the caller of one call. Services hold only the former, so a handler cannot write
/// or read keys without naming its caller.
#[derive(Clone)]
pub(crate) struct CallContext {
    backend: Arc<Backend>,
    pub authorizer: Authorizer,
    /// That of the call's connection.
    pub memory: Account,
}

impl Deref for CallContext {
    type Target = Arc<Backend>;

    fn deref(&self) -> &Arc<Backend> {
        &self.backend
    }
}

impl Backend {
    /// For a call that the node makes itself.
    pub fn for_caller(self: &Arc<Self>, caller: Caller) -> CallContext {
        self.for_connection(Some(&caller), None)
    }

    /// For the caller and the account that admission has attached to a request. Without a caller it is anonymous.
    pub fn for_connection(
        self: &Arc<Self>,
        caller: Option<&Caller>,
        memory: Option<&Account>,
    ) -> CallContext {
        let authorizer =
            Authorizer { policy: self.policy.clone(), caller: caller.cloned().unwrap_or_default() };
        CallContext { backend: self.clone(), authorizer, memory: memory.unwrap_or(&self.own_memory).clone() }
    }

    pub fn for_request<T>(self: &Arc<Self>, request: &Request<T>) -> CallContext {
        self.for_connection(request.extensions().get(), request.extensions().get())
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

    /// As [`submit`](Self::submit), for a write whose response may hold keys and values.
    ///
    /// Once a write has taken effect, its response cannot be refused. So each attempt has the memory for a response of
    /// some size. If that is too little, it fails with no effect, and the next has more.
    pub async fn submit_with_response(&self, command: Command) -> Result<Done, Error> {
        let attempts = async {
            let max_bytes = MAX_WRITE_RESPONSE_BYTES.min(self.memory.max_bytes());
            let mut sizes = RESPONSE_SIZES.into_iter().filter(|&bytes| bytes < max_bytes);
            loop {
                let bytes = sizes.next().unwrap_or(max_bytes);
                let _memory = self.memory.reserve(bytes, Instant::now() + ROOM_TIMEOUT).await?;
                match self.writes.run_within(self.authorizer.caller.clone(), command.clone(), bytes).await {
                    Err(error) if error.kind() == Kind::ResponseTooLarge && bytes < max_bytes => {}
                    Err(error)
                        if error.kind() == Kind::ResponseTooLarge && bytes < MAX_WRITE_RESPONSE_BYTES =>
                    {
                        return Err(Kind::ResponseTooLarge
                            .because(format!("{}, or raise --client-memory", error.detail)));
                    }
                    result => return result,
                }
            }
        };
        self.metrics.writes.time(attempts).await
    }

    /// For the response to a read. It is refused if the connection holds too much already.
    pub fn respond_with<T: Message>(&self, response: T) -> Result<Response<T>, Error> {
        self.require_room(response.encoded_len()).map(|()| response.into())
    }

    pub fn require_room(&self, bytes: usize) -> Result<(), Error> {
        self.memory.require_room(bytes).map_err(|error| self.metrics.note_refusal(error))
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

    /// As [`read_native`](Self::read_native), for a result that may have to wait for the client. Its reader copies no
    /// more than the connection has room for, and leaves a large value in the log.
    pub async fn read_for_client<T: Send + 'static>(
        &self,
        revision: Option<u64>,
        reads: usize,
        job: impl Fn(&Member, &mut Reader) -> Result<T, Abort> + Send + 'static,
    ) -> Result<(T, Option<LargeValue>), Error> {
        let copying = Copying::when_there_is_room(&self.reads, &self.memory).await?;
        let job = move |member: &Member, reader: &mut Reader| {
            reader.for_client(&copying, |reader| job(member, reader))
        };
        self.read_native(revision, reads, job).await
    }
}
