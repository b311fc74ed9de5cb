mod backup;
mod export;
mod lease;
mod watch;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use prost::Message;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

pub use self::backup::Backup;
pub use self::export::Dump;
pub use self::watch::Watch;
use crate::error::{could_not_connect, describe};
use crate::etcd::kv_client::KvClient;
use crate::etcd::maintenance_client::MaintenanceClient;
use crate::limits::MAX_TRANSACTION_BYTES;
use crate::v1::admin_client::AdminClient;
use crate::v1::import_client::ImportClient;
use crate::{Error, etcd, v1};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// Enough for a million files.
const MAX_SPACE_BYTES: usize = 128 << 20;
const RETRY_DELAY: Duration = Duration::from_millis(50);
/// The others are asked this much sooner than the node that has just failed, which may answer a probe
/// although it is far behind.
const HEAD_START: Duration = Duration::from_millis(200);
/// A call gives up early if no endpoint accepts a connection for this long.
const NOBODY_LISTENS_TIMEOUT: Duration = Duration::from_secs(2);
/// A paused node keeps its connections open, and only a ping reveals it.
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// etcd closes a connection that pings more often than every 5 seconds.
const ETCD_PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(4);

/// A client of one group. It keeps to one node until that fails, then finds another that is in touch
/// with a master. A write is sent again only when it is certain that it had no effect.
///
/// Clones share their connections.
#[derive(Clone)]
pub struct Client {
    nodes: Arc<[Node]>,
    current: Arc<Mutex<Option<usize>>>,
    /// The node that was chosen last. If there is no current one, it has failed.
    last: Arc<AtomicUsize>,
    timeout: Duration,
}

struct Node {
    address: String,
    channel: Channel,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// Needs no master.
    LocalRead,
    /// Also a write that does no harm if it takes effect twice.
    Read,
    Write,
}

impl Node {
    fn new(text: &str, ping_interval: Duration) -> Result<Self, Error> {
        let address = text.trim().trim_start_matches("http://").trim_end_matches('/');
        let endpoint = Endpoint::from_shared(format!("http://{address}")).ok().filter(|endpoint| {
            let uri = endpoint.uri();
            uri.port_u16().is_some() && uri.path() == "/" && uri.host().is_some_and(|host| !host.is_empty())
        });
        let channel = endpoint
            .ok_or_else(|| Error::BadEndpoint(text.into()))?
            .connect_timeout(PROBE_TIMEOUT)
            .http2_keep_alive_interval(ping_interval)
            .keep_alive_timeout(PING_TIMEOUT)
            .connect_lazy();
        Ok(Self { address: address.into(), channel })
    }

    async fn probe(&self, kind: Kind, deadline: Instant) -> Result<(), Status> {
        let mut client = MaintenanceClient::new(self.channel.clone());
        let status =
            until(deadline.min(Instant::now() + PROBE_TIMEOUT), client.status(etcd::StatusRequest {}))
                .await?;
        if status.leader == 0 && kind != Kind::LocalRead {
            return Err(Status::unavailable("it has no master; a majority of the group must be running"));
        }
        Ok(())
    }
}

fn kv(channel: Channel) -> KvClient<Channel> {
    KvClient::new(channel).max_decoding_message_size(usize::MAX)
}

async fn until<T>(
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
        Self::with_pings(endpoints, PING_INTERVAL)
    }

    /// Like [`new`](Self::new), for a cluster of etcd itself. It serves only the calls of etcd's API.
    pub fn for_etcd(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        Self::with_pings(endpoints, ETCD_PING_INTERVAL)
    }

    fn with_pings(
        endpoints: impl IntoIterator<Item = impl AsRef<str>>,
        interval: Duration,
    ) -> Result<Self, Error> {
        let nodes = endpoints.into_iter().map(|text| Node::new(text.as_ref(), interval));
        let nodes = nodes.collect::<Result<Arc<[_]>, _>>()?;
        if nodes.is_empty() {
            return Err(Error::BadEndpoint(String::new()));
        }
        Ok(Self {
            nodes,
            current: Arc::default(),
            last: Arc::new(usize::MAX.into()),
            timeout: DEFAULT_TIMEOUT,
        })
    }

    /// Limits each call, retries included. The default is 15 seconds.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub async fn range(&self, request: etcd::RangeRequest) -> Result<etcd::RangeResponse, Error> {
        let kind = if request.serializable { Kind::LocalRead } else { Kind::Read };
        self.call(kind, request, |channel, request| async move { kv(channel).range(request).await }).await
    }

    pub async fn put(&self, request: etcd::PutRequest) -> Result<etcd::PutResponse, Error> {
        self.call(Kind::Write, request, |channel, request| async move { kv(channel).put(request).await })
            .await
    }

    pub async fn delete_range(
        &self,
        request: etcd::DeleteRangeRequest,
    ) -> Result<etcd::DeleteRangeResponse, Error> {
        self.call(
            Kind::Write,
            request,
            |channel, request| async move { kv(channel).delete_range(request).await },
        )
        .await
    }

    pub async fn txn(&self, request: etcd::TxnRequest) -> Result<etcd::TxnResponse, Error> {
        self.call(Kind::Write, request, |channel, request| async move { kv(channel).txn(request).await })
            .await
    }

    pub async fn compact(&self, request: etcd::CompactionRequest) -> Result<etcd::CompactionResponse, Error> {
        self.call(Kind::Write, request, |channel, request| async move { kv(channel).compact(request).await })
            .await
    }

    /// Takes over keys and leases from another store. The request is sent again if its outcome is unknown.
    pub async fn adopt(&self, request: v1::AdoptRequest) -> Result<v1::AdoptResponse, Error> {
        let send = |channel, request| async move { ImportClient::new(channel).adopt(request).await };
        self.call(Kind::Read, request, send).await
    }

    /// Asks every endpoint once. Gives each address with its status, or with why it has none.
    pub async fn status(&self) -> Vec<(String, Result<v1::NodeStatus, String>)> {
        let deadline = Instant::now() + self.timeout.min(PROBE_TIMEOUT);
        let ask = |node: &Node| {
            let (address, mut admin) = (node.address.clone(), AdminClient::new(node.channel.clone()));
            async move {
                (address, until(deadline, admin.status(v1::StatusRequest {})).await.map_err(|s| describe(&s)))
            }
        };
        join_all(self.nodes.iter().map(ask)).await
    }

    /// Asks every endpoint once. Gives each address with its log's files, or with why it has none.
    pub async fn space(&self) -> Vec<(String, Result<v1::NodeSpace, String>)> {
        let deadline = Instant::now() + self.timeout;
        let ask = |node: &Node| {
            let address = node.address.clone();
            let mut admin = AdminClient::new(node.channel.clone()).max_decoding_message_size(MAX_SPACE_BYTES);
            async move {
                (address, until(deadline, admin.space(v1::SpaceRequest {})).await.map_err(|s| describe(&s)))
            }
        };
        join_all(self.nodes.iter().map(ask)).await
    }

    async fn call<Q: Message + Clone, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        kind: Kind,
        request: Q,
        send: impl Fn(Channel, Q) -> F,
    ) -> Result<R, Error> {
        let bytes = request.encoded_len();
        if bytes > MAX_TRANSACTION_BYTES {
            let message = format!("the request has {bytes} bytes, over the limit of {MAX_TRANSACTION_BYTES}");
            return Err(Error::Refused { code: Code::InvalidArgument, message });
        }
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
            if !matches!(error, Error::Unavailable(_)) || Instant::now() + 2 * RETRY_DELAY >= deadline {
                return Err(error);
            }
            sleep(RETRY_DELAY).await;
        }
    }

    fn current(&self) -> std::sync::MutexGuard<'_, Option<usize>> {
        self.current.lock().expect("nothing panics under this lock")
    }

    /// Keeps to the current node, or asks every node until one is fit. Asking first keeps a write away
    /// from a node that is already paused, where its outcome would be unknown.
    async fn choose(&self, kind: Kind, deadline: Instant) -> Result<&Node, Error> {
        if let Some(index) = *self.current() {
            return Ok(&self.nodes[index]);
        }
        let last = self.last.load(Ordering::Relaxed);
        let probe = |index: usize, delay| async move {
            sleep(delay).await;
            (index, self.nodes[index].probe(kind, deadline).await)
        };
        let is_late = |index: usize| self.nodes.len() > 1 && index == last;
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
            let Err(status) = result else {
                *self.current() = Some(index);
                self.last.store(index, Ordering::Relaxed);
                return Ok(&self.nodes[index]);
            };
            failures[index] = Some(status);
            let nobody_listens = failures.iter().all(|failure| failure.as_ref().is_some_and(is_absent));
            let gives_up = nobody_listens && started.elapsed() >= NOBODY_LISTENS_TIMEOUT;
            if !gives_up && Instant::now() + 2 * RETRY_DELAY < deadline {
                probes.push(probe(index, RETRY_DELAY));
            }
        }
        let failures = self.nodes.iter().zip(failures.iter().flatten());
        let causes: Vec<_> =
            failures.map(|(node, status)| format!("{}: {}", node.address, describe(status))).collect();
        Err(Error::Unavailable(causes.join("; ")))
    }
}
