//! TLS on both ports, and on the way to the other members.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use matchpoint_replication::{self as replication, Connection, Host, Listener, Origin, blocking};
use matchpoint_tls::{Callers, Credentials, FileError, Files as TlsFiles, host_of};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use crate::config::Config;
use crate::node::StartError;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);
/// Each port logs no more than one failed handshake in this time.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// What protects the ports.
pub(crate) struct Security {
    pub clients: Option<Arc<Credentials>>,
    pub peers: Option<Arc<Credentials>>,
    pub requires_client_certificates: bool,
    /// The names under which a browser may reach the node, beside those in its certificate.
    pub hosts: Vec<String>,
    /// Where clients and peers look for this node.
    addresses: [String; 2],
}

impl Security {
    pub fn new(config: &Config, member: &replication::Config) -> Result<Self, StartError> {
        let Config { tls, requires_client_certificates, .. } = config.clone();
        let open = |files: Option<TlsFiles>, callers| {
            files.map(|files| Credentials::open(files, callers).map(Arc::new)).transpose()
        };
        let peers = open(config.peer_tls.clone().or(tls.clone()), Callers::Nodes)?;
        let clients =
            open(tls, if requires_client_certificates { Callers::Certified } else { Callers::Anyone })?;
        if [&clients, &peers].into_iter().flatten().any(|tls| tls.expires_at().is_none())
            || (requires_client_certificates && clients.is_none())
        {
            return Err(StartError::NoCertificate);
        }
        let own = member.peers.iter().find(|peer| peer.name == member.name).map(|peer| peer.address.clone());
        let addresses = [member.client_address.clone(), own.unwrap_or_default()];
        let hosts = addresses
            .iter()
            .chain([&config.listen])
            .chain(&config.allowed_hosts)
            .map(|address| host_of(address));
        let hosts = hosts.chain(["localhost"]).filter(|host| !host.is_empty()).map(String::from).collect();
        Ok(Self { clients, peers, requires_client_certificates, hosts, addresses })
    }

    /// `host`, as the member is to use it.
    pub fn toward_peers(&self, host: Arc<dyn Host>) -> Arc<dyn Host> {
        match self.peers.clone() {
            Some(tls) => Arc::new(SecureHost { host, tls }),
            None => host,
        }
    }

    /// Returns whether any file was new.
    fn reload(&self) -> bool {
        [&self.clients, &self.peers].into_iter().flatten().filter(|tls| tls.reload()).count() > 0
    }

    /// Waits for the disk.
    pub fn warnings(&self) -> Vec<String> {
        let of_port = |(tls, address): (&Option<Arc<Credentials>>, &String)| {
            let host = Some(host_of(address)).filter(|host| !["", "0.0.0.0", "::"].contains(host));
            tls.as_ref().map(|tls| tls.warnings(host)).unwrap_or_default()
        };
        let mut warnings: Vec<_> =
            [&self.clients, &self.peers].into_iter().zip(&self.addresses).flat_map(of_port).collect();
        warnings.sort();
        warnings.dedup();
        warnings
    }

    /// Takes up changes to the files, until it is dropped.
    pub async fn follow_files(self: Arc<Self>, host: Arc<dyn Host>) {
        let mut warned_at = None::<Instant>;
        while self.clients.is_some() || self.peers.is_some() {
            let (security, is_due) =
                (self.clone(), warned_at.is_none_or(|at| at.elapsed() > WARNING_INTERVAL));
            let look = move || {
                let is_new = security.reload();
                if is_new {
                    tracing::info!("tls: the certificates have changed, and the new ones are in use");
                }
                if is_new || is_due {
                    security.warnings().iter().for_each(|warning| tracing::warn!("tls: {warning}"));
                }
                is_new || is_due
            };
            if blocking(&*host, look).await {
                warned_at = Some(Instant::now());
            }
            sleep(RELOAD_INTERVAL).await;
        }
    }
}

type Arrivals<T> = BoxStream<'static, ((Box<dyn Connection>, Origin), T)>;

/// Gives those of `arrivals` whose handshakes succeed. With `most` under way, a new one displaces the oldest.
pub(super) fn secure<T: Send + 'static>(
    mut arrivals: Arrivals<T>,
    tls: Option<Arc<Credentials>>,
    port: &'static str,
    most: Option<usize>,
) -> Arrivals<T> {
    let Some(tls) = tls else { return arrivals };
    let (mut running, mut order, mut logged_at) =
        (JoinSet::new(), VecDeque::<AbortHandle>::new(), None::<Instant>);
    let next = move |cx: &mut Context| {
        while let Poll::Ready(Some(((connection, origin), with))) = arrivals.poll_next_unpin(cx) {
            let tls = tls.clone();
            let task = running.spawn(async move {
                let accepted = timeout(HANDSHAKE_TIMEOUT, tls.accept(connection)).await;
                (accepted.unwrap_or_else(|late| Err(late.into())), origin.address, with)
            });
            if let Some(most) = most {
                order.retain(|task| !task.is_finished());
                order.push_back(task);
                order.drain(..order.len().saturating_sub(most)).for_each(|task| task.abort());
            }
        }
        while let Some(ended) = ready!(running.poll_join_next(cx)) {
            match ended {
                Ok((Ok((secured, user)), address, with)) => {
                    return Poll::Ready(Some(((Box::new(secured) as _, Origin { address, user }), with)));
                }
                // One that only hangs up is a probe of the port.
                Ok((Err(cause), address, _))
                    if cause.kind() != io::ErrorKind::UnexpectedEof
                        && logged_at.is_none_or(|at| at.elapsed() >= REFUSAL_LOG_INTERVAL) =>
                {
                    let from = address.map(|address| format!(" from {address}")).unwrap_or_default();
                    tracing::warn!("tls: a connection to the {port} port{from} is refused: {cause}");
                    logged_at = Some(Instant::now());
                }
                _ => {}
            }
        }
        Poll::Pending
    };
    stream::poll_fn(next).boxed()
}

/// A host whose outgoing connections are secured.
struct SecureHost {
    host: Arc<dyn Host>,
    tls: Arc<Credentials>,
}

/// `host` as a node with these files uses it to reach its peers, for a [`Survivor`](crate::Survivor).
pub fn with_peer_tls(host: Arc<dyn Host>, files: TlsFiles) -> Result<Arc<dyn Host>, FileError> {
    Ok(Arc::new(SecureHost { host, tls: Credentials::open(files, Callers::Nodes)?.into() }))
}

impl Host for SecureHost {
    fn listen<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Listener>> {
        self.host.listen(address)
    }

    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Connection>>> {
        async move { Ok(Box::new(self.tls.connect(address, self.host.connect(address).await?).await?) as _) }
            .boxed()
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        self.host.offload(job);
    }

    fn random(&self) -> u64 {
        self.host.random()
    }

    fn wall_time(&self) -> SystemTime {
        self.host.wall_time()
    }
}
