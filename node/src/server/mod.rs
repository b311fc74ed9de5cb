//! The client port, which serves gRPC and plain HTTP.

pub(crate) mod admin;
pub(crate) mod admission;
mod cancellation;
pub(crate) mod console;
mod etcd;
mod http;
mod native;
pub(crate) mod ports;
mod router;
mod unavailable;

use std::convert::Infallible;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use matchpoint_client::etcd::ResponseHeader;
use matchpoint_client::limits::MAX_TRANSACTION_BYTES;
use matchpoint_replication::Member;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;
use tonic::{Request, Response, Status};

use self::admin::backup::Backups;
use self::admission::Gate;
pub(crate) use self::http::{is_grpc, reply, unknown};
use self::native::store::Places;
use self::ports::{Arrival, Security};
pub(crate) use self::router::Handlers;
pub(crate) use self::unavailable::refuse_all;
use crate::access::{Caller, Guard, Logins, Pass};
use crate::error::{Error, Kind};
use crate::native::LockTable;
use crate::observe::journal::SharedJournal;
use crate::observe::{Metrics, Pulse, Survey};
use crate::read::Reads;
use crate::txn::registry::Roster;
use crate::watch::Hub;
use crate::write::{Command, Done, Writes};

/// The etcd release whose API is spoken. Clients choose features by it.
const ETCD_VERSION: &str = "3.5.21";

/// A request up to this size is read, so that it gets etcd's error. A larger one is refused unread.
pub(crate) const MAX_MESSAGE_BYTES: usize = 2 * MAX_TRANSACTION_BYTES;
const MAX_STREAMS_PER_CONNECTION: u32 = 4096;
const PING_INTERVAL: Duration = Duration::from_secs(60);

type Reply<T> = Result<Response<T>, Status>;

/// A node, at one caller's service.
#[derive(Clone)]
pub(crate) struct Api {
    parts: Arc<Parts>,
    pub pass: Pass,
}

impl Deref for Api {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.parts
    }
}

/// What all callers share.
pub(crate) struct Parts {
    pub member: Arc<Member>,
    pub reads: Arc<Reads>,
    pub writes: Writes,
    pub backups: Backups,
    pub hub: Arc<Hub>,
    pub places: Places,
    pub roster: Roster,
    pub locks: Arc<LockTable>,
    pub gate: Gate,
    pub security: Arc<Security>,
    pub logins: Arc<Logins>,
    pub metrics: Arc<Metrics>,
    pub pulse: Arc<Pulse>,
    pub survey: Survey,
    pub journal: SharedJournal,
    pub watch_progress_interval: Duration,
    /// Cancelled when the port is to take no more calls, and to end those that would go on for ever.
    pub closing: CancellationToken,
}

pub(crate) fn header(member: &Member, revision: u64) -> Option<ResponseHeader> {
    Some(ResponseHeader {
        cluster_id: member.group().map_or(0, |group| group.0),
        member_id: member.id().0,
        revision: revision as i64,
        raft_term: member.standing().borrow().term.0,
    })
}

impl Api {
    /// For a stranger, so that a handler which forgets its caller is refused.
    pub fn new(parts: Parts) -> Self {
        Self {
            pass: Pass { guard: Guard::start(parts.member.clone()), caller: Caller::default() },
            parts: parts.into(),
        }
    }

    pub fn acting_for(&self, caller: Caller) -> Self {
        Self { parts: self.parts.clone(), pass: Pass { guard: self.pass.guard.clone(), caller } }
    }

    /// For the caller that the gate has found.
    fn of<T>(&self, request: &Request<T>) -> Self {
        self.acting_for(request.extensions().get().cloned().unwrap_or_default())
    }

    fn submit(&self, command: Command) -> impl Future<Output = Result<Done, Error>> {
        self.metrics.writes.time(self.writes.run(self.pass.caller.clone(), command))
    }

    /// Refuses `what` unless the group has agreed on `protocol`. So once any node has let it pass, none refuses it.
    async fn require_protocol(&self, protocol: u32, what: &str) -> Result<(), Error> {
        if !self.member.has_agreed_on(protocol) {
            Box::pin(self.reads.linearize()).await?;
        }
        self.member.has_agreed_on(protocol).then_some(()).ok_or_else(|| {
            Kind::OldProtocol.because(format!(
                "a group can {what} only once all its members have run with protocol {protocol}; `member list` shows who has not"
            ))
        })
    }

    /// Serves until `closing`, and then until the open connections have finished their calls.
    pub async fn serve(self: Arc<Self>, listener: BoxStream<'static, Arrival>) {
        let handlers = Arc::new(Handlers::new(self.clone()));
        let gate = tower::service_fn(move |request| {
            let handlers = handlers.clone();
            Box::pin(async move { Ok::<_, Infallible>(handlers.pass_gate(request).await) })
        });
        let serving = Server::builder()
            .accept_http1(true)
            .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
            .http2_max_pending_accept_reset_streams(Some(MAX_STREAMS_PER_CONNECTION as usize))
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .serve_with_incoming_shutdown(
                gate,
                listener.map(std::io::Result::Ok),
                self.closing.clone().cancelled_owned(),
            );
        if let Err(error) = serving.await {
            tracing::error!("the client port failed: {error}");
        }
    }

    fn header(&self, revision: u64) -> Option<ResponseHeader> {
        header(&self.member, revision)
    }

    /// With the revision that this node has now.
    fn own_header(&self) -> Option<ResponseHeader> {
        self.header(self.member.engine().view().applied().revision)
    }
}
