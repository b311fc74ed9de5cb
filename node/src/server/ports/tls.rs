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
use matchpoint_tls::{Callers, ClientPort, Credentials, FileError, Files as TlsFiles, Policy, host_of};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use crate::config::{Config, StartError};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);
/// Each port logs no more than one failed handshake in this time.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// The certificates of both ports, and the host names by which the node may be reached.
pub(crate) struct Security {
    pub clients: Option<Arc<Credentials>>,
    pub peers: Option<Arc<Credentials>>,
    /// Whether the address that clients are told has TLS.
    pub advertises_tls: bool,
    pub requires_client_certificates: bool,
    /// The names under which a browser may reach the node, beside those in its certificate.
    pub hosts: Vec<String>,
    /// Where clients and peers reload for this node.
    addresses: [String; 2],
}

impl Security {
    pub fn new(config: &Config, member: &replication::Config) -> Result<Self, StartError> {
        let Config { tls, requires_client_certificates, .. } = config.clone();
        let open = |files: Option<TlsFiles>, callers, policy: &Policy, client_port| {
            files
                .map(|files| {
                    Credentials::open_with(files, callers, policy.clone(), client_port).map(Arc::new)
                })
                .transpose()
        };
        let callers = if requires_client_certificates { Callers::Certified } else { Callers::Anyone };
        let clients = open(tls.clone(), callers, &config.tls_policy, ClientPort::Unknown)?;
        let peer_files = config.peer_tls.clone().or(tls).filter(|_| !config.has_plain_peers);
        let client_port = clients.clone().map_or(ClientPort::Plain, ClientPort::Secured);
        let peers = open(peer_files, Callers::Nodes, &config.peer_tls_policy, client_port)?;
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
            .chain(config.extra_ports.iter().map(|port| &port.address))
            .chain(&config.allowed_hosts)
            .map(|address| host_of(address));
        let hosts = hosts.chain(["localhost"]).filter(|host| !host.is_empty()).map(String::from).collect();
        let advertises_tls = clients.is_some() && !config.advertises_plain_port;
        Ok(Self { clients, peers, advertises_tls, requires_client_certificates, hosts, addresses })
    }

    /// When the certificate of each port that has one expires, by the port's name.
    pub fn certificate_expiries(&self) -> Vec<(&'static str, SystemTime)> {
        let ports = [("client", &self.clients), ("peer", &self.peers)];
        ports.into_iter().filter_map(|(port, tls)| Some((port, tls.as_ref()?.expires_at()?))).collect()
    }

    /// Wraps `host` so that its connections to other members use TLS, if the node has it.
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

    /// What is wrong with the certificates, short of making them unusable. Waits for the disk.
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

    /// Reloads the certificates whenever their files change, until it is dropped. Without TLS it returns at once.
    pub async fn keep_reloading(self: Arc<Self>, host: Arc<dyn Host>) {
        let mut warned_at = None::<Instant>;
        while self.clients.is_some() || self.peers.is_some() {
            let security = self.clone();
            let is_due = warned_at.is_none_or(|at| at.elapsed() > WARNING_INTERVAL);
            let reload = move || {
                let is_new = security.reload();
                if is_new {
                    tracing::info!("tls: the certificates have changed, and the new ones are in use");
                }
                if is_new || is_due {
                    security.warnings().iter().for_each(|warning| tracing::warn!("tls: {warning}"));
                }
                is_new || is_due
            };
            if blocking(&*host, reload).await {
                warned_at = Some(Instant::now());
            }
            sleep(RELOAD_INTERVAL).await;
        }
    }
}

type Arrivals<T> = BoxStream<'static, ((Box<dyn Connection>, Origin), T)>;

/// Yields the connections whose TLS handshakes succeed. Handshakes run side by side, so that a slow one holds
/// up no other. With `max_handshakes` under way, a new one displaces the oldest.
pub(super) fn secure<T: Send + 'static>(
    mut arrivals: Arrivals<T>,
    tls: Option<Arc<Credentials>>,
    port: &'static str,
    max_handshakes: Option<usize>,
) -> Arrivals<T> {
    let Some(tls) = tls else { return arrivals };
    let mut running = JoinSet::new();
    let mut order = VecDeque::<AbortHandle>::new();
    let mut logged_at = None::<Instant>;
    let next = move |cx: &mut Context| {
        while let Poll::Ready(Some(((connection, origin), with))) = arrivals.poll_next_unpin(cx) {
            let tls = tls.clone();
            let task = running.spawn(async move {
                let accepted = timeout(HANDSHAKE_TIMEOUT, tls.accept(connection)).await;
                (accepted.unwrap_or_else(|late| Err(late.into())), origin.address, with)
            });
            if let Some(max_handshakes) = max_handshakes {
                order.retain(|task| !task.is_finished());
                order.push_back(task);
                order.drain(..order.len().saturating_sub(max_handshakes)).for_each(|task| task.abort());
            }
        }
        while let Some(ended) = ready!(running.poll_join_next(cx)) {
            match ended {
                Ok((Ok((secured, user)), address, with)) => {
                    return Poll::Ready(Some(((Box::new(secured) as _, Origin { address, user }), with)));
                }
                // A connection that only hangs up is a health check of the port, and is not logged.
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

/// Wraps `host` so that its outgoing connections use TLS, as those of a node with these files do.
///
/// A [`Survivor`](crate::Survivor) needs it to reach the other members of a group that has TLS.
pub fn with_peer_tls(host: Arc<dyn Host>, files: TlsFiles) -> Result<Arc<dyn Host>, FileError> {
    Ok(Arc::new(SecureHost {
        host,
        tls: Credentials::open_with(files, Callers::Nodes, Policy::default(), ClientPort::Plain)?.into(),
    }))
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
