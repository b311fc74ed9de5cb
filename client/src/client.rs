use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryFutureExt};
use hyper_util::rt::TokioIo;
use prost::Message;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, sleep, timeout_at};
use tonic::transport::Endpoint;
use tonic::{Code, Response, Status};

use crate::connection::dialer::{Dialer, ETCD_PING_INTERVAL, PING_INTERVAL, with_limits};
use crate::connection::link::Link;
use crate::connection::options::ConnectOptions;
use crate::error::{Error, could_not_connect, describe, is_unauthenticated};
use crate::limits::MAX_TRANSACTION_BYTES;
use crate::protocol::etcd::maintenance_client::MaintenanceClient;
use crate::protocol::v1::Durability;
use crate::protocol::{etcd, v1};
use crate::routing::pipeline::Pipelines;
use crate::session::{self, Session};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 60 * 60);
pub(crate) const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
pub(crate) const RETRY_DELAY: Duration = Duration::from_millis(50);
/// The others are asked this much sooner than the node that has just failed, which may answer a probe
/// although it is far behind.
const HEAD_START: Duration = Duration::from_millis(200);
/// A replica's answer to a probe counts this much later than the master's, where the master is wanted.
const MASTER_HEAD_START: Duration = Duration::from_millis(20);
/// A call gives up early if no endpoint accepts a connection for this long.
pub(crate) const NOBODY_LISTENS_TIMEOUT: Duration = Duration::from_secs(2);
/// How fresh a read must be. No read ever shows a write that is later rolled back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// It shows every write that was committed before it was made, and this client's own. Needs a quorum.
    #[default]
    Linearizable,
    /// It shows this client's own writes, and those of its clones. Needs no quorum once the node has them.
    OwnWrites,
    /// It shows the write of this token, or fails with [`Error::RolledBack`].
    AtLeast(v1::Token),
    /// It shows every write that was committed this long ago, and this client's own.
    MaxLag(Duration),
    /// Whatever the node has.
    Any,
}

/// A client of one group. It keeps to one node until that fails, then finds another that is in touch
/// with a master.
///
/// The native calls start at [`database`](Self::database) and [`transact`](Self::transact). They go to the
/// master if it is among the endpoints. A write whose answer is lost is sent again, and takes effect once.
///
/// The calls that take etcd's messages see the default database. Such a write is sent again only when it is
/// certain that it had no effect.
///
/// Clones share their connections, and read each other's writes.
#[derive(Clone)]
pub struct Client {
    dialer: Dialer,
    pub(crate) nodes: Arc<[Node]>,
    current: Arc<Mutex<Option<usize>>>,
    /// The node that was chosen last. If there is no current one, it has failed.
    last: Arc<AtomicUsize>,
    pub(crate) pipelines: Arc<Pipelines>,
    pub(crate) session: Arc<Session>,
    pub(crate) timeout: Duration,
    pub(crate) durability: Durability,
    pub(crate) consistency: Consistency,
}

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) address: Arc<str>,
    pub(crate) channel: Link,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Needs no master.
    LocalRead,
    /// Also a write that does no harm if it takes effect twice.
    Read,
    Write,
    /// Any node with a master will do, but the master itself is quicker.
    AtMaster,
}

pub(crate) fn check_size(request: &impl Message) -> Result<(), Error> {
    let bytes = request.encoded_len();
    if bytes > MAX_TRANSACTION_BYTES {
        let message = format!("the request has {bytes} bytes, over the limit of {MAX_TRANSACTION_BYTES}");
        return Err(Error::Refused { code: Code::InvalidArgument, message });
    }
    Ok(())
}

impl Node {
    pub(crate) async fn probe(&self, kind: Kind, deadline: Instant) -> Result<(), Status> {
        let mut client = MaintenanceClient::new(self.channel.clone());
        let status =
            until(deadline.min(Instant::now() + PROBE_TIMEOUT), client.status(etcd::StatusRequest {}))
                .await?;
        if status.leader == 0 && kind != Kind::LocalRead {
            return Err(Status::unavailable("it has no master; a majority of the group must be running"));
        } else if kind == Kind::AtMaster
            && status.header.is_some_and(|header| header.member_id != status.leader)
        {
            sleep(MASTER_HEAD_START).await;
        }
        Ok(())
    }
}

fn has_time_to_retry(deadline: Instant) -> bool {
    Instant::now() + 2 * RETRY_DELAY < deadline
}

/// Waits before another attempt, if there is time for one.
pub(crate) async fn pause(deadline: Instant) -> bool {
    let has_time = has_time_to_retry(deadline);
    if has_time {
        sleep(RETRY_DELAY).await;
    }
    has_time
}

pub(crate) async fn until<T>(
    deadline: Instant,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    Ok(timeout_at(deadline, call)
        .await
        .map_err(|_| Status::deadline_exceeded("no answer in time"))??
        .into_inner())
}

impl Client {
    /// Takes `HOST:PORT` or `http://HOST:PORT` for each node, and connects on first use. Must be
    /// called inside a tokio runtime.
    pub fn new(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        Self::with_options(endpoints, ConnectOptions::new())
    }

    /// Like [`new`](Self::new), with TLS or a user. With TLS, an endpoint is `HOST:PORT` or `https://HOST:PORT`.
    pub fn with_options(
        endpoints: impl IntoIterator<Item = impl AsRef<str>>,
        options: ConnectOptions,
    ) -> Result<Self, Error> {
        Self::dial(Dialer::new(options)?, endpoints, PING_INTERVAL)
    }

    /// Like [`new`](Self::new), for a cluster of etcd itself. It serves only the calls of etcd's API.
    pub fn for_etcd(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        Self::for_etcd_with_options(endpoints, ConnectOptions::new())
    }

    /// Like [`for_etcd`](Self::for_etcd), with TLS or a user.
    pub fn for_etcd_with_options(
        endpoints: impl IntoIterator<Item = impl AsRef<str>>,
        options: ConnectOptions,
    ) -> Result<Self, Error> {
        Self::dial(Dialer::new(options)?, endpoints, ETCD_PING_INTERVAL)
    }

    fn dial(
        dialer: Dialer,
        endpoints: impl IntoIterator<Item = impl AsRef<str>>,
        interval: Duration,
    ) -> Result<Self, Error> {
        let node =
            |text: &str| dialer.dial(text, interval).map(|(address, channel)| Node { address, channel });
        let nodes = endpoints.into_iter().map(|text| node(text.as_ref())).collect::<Result<_, _>>()?;
        Self::of_nodes(dialer, nodes)
    }

    /// Like [`new`](Self::new), over connections that `connect` makes to each of the `nodes`, by any name.
    pub fn with_connector<C, F>(
        nodes: impl IntoIterator<Item = impl AsRef<str>>,
        connect: impl Fn(String) -> F + Clone + Send + 'static,
    ) -> Result<Self, Error>
    where
        C: AsyncRead + AsyncWrite + Send + Unpin + 'static,
        F: Future<Output = io::Result<C>> + Send + 'static,
    {
        let node = |address: Arc<str>| {
            let (connect, name) = (connect.clone(), address.to_string());
            let connector = tower::service_fn(move |_| connect(name.clone()).map_ok(TokioIo::new));
            let endpoint = with_limits(Endpoint::from_static("http://node"), PING_INTERVAL);
            Node { address, channel: Dialer::default().link(endpoint.connect_with_connector_lazy(connector)) }
        };
        Self::of_nodes(Dialer::default(), nodes.into_iter().map(|name| node(name.as_ref().into())).collect())
    }

    /// A client with the same settings that uses only these endpoints, such as a nearby replica's. The two
    /// read each other's writes.
    pub fn via(&self, endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let Self { nodes, current, last, pipelines, .. } =
            Self::dial(self.dialer.clone(), endpoints, PING_INTERVAL)?;
        Ok(Self { nodes, current, last, pipelines, ..self.clone() })
    }

    fn of_nodes(dialer: Dialer, nodes: Arc<[Node]>) -> Result<Self, Error> {
        if nodes.is_empty() {
            return Err(Error::BadEndpoint(String::new()));
        }
        Ok(Self {
            dialer,
            nodes,
            current: Arc::default(),
            last: Arc::new(usize::MAX.into()),
            pipelines: Arc::default(),
            session: Arc::default(),
            timeout: DEFAULT_TIMEOUT,
            durability: Durability::default(),
            consistency: Consistency::default(),
        })
    }

    /// Limits each call, retries included. The default is 15 seconds, and more than a year counts as one.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self }
    }

    /// Sets when this client's writes and commits are answered. The default is [`Durability::Majority`].
    pub fn with_durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// Sets how fresh this client's reads and snapshots are. The default is [`Consistency::Linearizable`].
    pub fn with_consistency(self, consistency: Consistency) -> Self {
        Self { consistency, ..self }
    }

    /// The token of the latest native write by this client or a clone.
    pub fn last_token(&self) -> Option<v1::Token> {
        self.session.last_token()
    }

    pub(crate) async fn call<Q: Message + Clone, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        kind: Kind,
        request: Q,
        send: impl Fn(Link, Q) -> F,
    ) -> Result<R, Error> {
        check_size(&request)?;
        let deadline = Instant::now() + self.timeout;
        loop {
            let node = self.choose(kind, deadline).await?;
            let error = match until(deadline, send(node.channel.clone(), request.clone())).await {
                Ok(response) => return Ok(response),
                Err(status) => Error::from_status(&node.address, &status, kind == Kind::Write),
            };
            if !matches!(error, Error::Refused { .. }) {
                *self.current() = None;
            }
            if !matches!(error, Error::Unavailable(_)) || !pause(deadline).await {
                return Err(error);
            }
        }
    }

    pub(crate) fn current(&self) -> std::sync::MutexGuard<'_, Option<usize>> {
        session::lock(&self.current)
    }

    /// Keeps to the current node, or else searches.
    pub(crate) async fn choose(&self, kind: Kind, deadline: Instant) -> Result<&Node, Error> {
        if let Some(index) = *self.current() {
            return Ok(&self.nodes[index]);
        }
        let index = Box::pin(self.search(kind, self.last.load(Ordering::Relaxed), deadline)).await?;
        *self.current() = Some(index);
        self.last.store(index, Ordering::Relaxed);
        Ok(&self.nodes[index])
    }

    /// Asks every node until one is fit. Asking first keeps a write away from a node that is already paused,
    /// where its outcome would be unknown. `failed` is the node that has just failed, if there is such an index.
    pub(crate) async fn search(&self, kind: Kind, failed: usize, deadline: Instant) -> Result<usize, Error> {
        let probe = |index: usize, delay| async move {
            sleep(delay).await;
            (index, self.nodes[index].probe(kind, deadline).await)
        };
        let is_late = |index: usize| self.nodes.len() > 1 && index == failed;
        let first = |index| {
            probe(
                index,
                if is_late(index) { HEAD_START.min((deadline - Instant::now()) / 2) } else { Duration::ZERO },
            )
        };
        let mut probes: FuturesUnordered<_> = (0..self.nodes.len()).map(first).collect();
        let mut failures: Vec<Option<Status>> = self.nodes.iter().map(|_| None).collect();
        let started = Instant::now();
        let is_absent = |status: &Status| could_not_connect(status) || status.code() == Code::Unimplemented;
        while let Some((index, result)) = probes.next().await {
            let Err(status) = result else { return Ok(index) };
            if is_unauthenticated(&status) {
                return Err(Error::from_status(&self.nodes[index].address, &status, false));
            }
            failures[index] = Some(status);
            let nobody_listens = failures.iter().all(|failure| failure.as_ref().is_some_and(is_absent));
            let gives_up = nobody_listens && started.elapsed() >= NOBODY_LISTENS_TIMEOUT;
            if !gives_up && has_time_to_retry(deadline) {
                probes.push(probe(index, RETRY_DELAY));
            }
        }
        let failures = self.nodes.iter().zip(failures.iter().flatten());
        let causes: Vec<_> =
            failures.map(|(node, status)| format!("{}: {}", node.address, describe(status))).collect();
        Err(Error::Unavailable(causes.join("; ")))
    }
}
