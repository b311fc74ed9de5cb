//! A node's two ports, each of which may have several addresses: listening, limiting connections, and TLS (`tls`).
//!
//! The ports outlast the runs of a node. While it reopens its directory, connections wait in the backlog and are
//! not refused.

mod tls;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use matchpoint_client::Gathering;
use matchpoint_replication::{Admitted, Arrivals, ConnectionLimit, Host, Listener};
use parking_lot::Mutex;

pub(crate) use self::tls::Security;
pub use self::tls::with_peer_tls;
use crate::access::Caller;
use crate::config::{Audience, Config, StartError};
use crate::memory::{Account, MemoryBudget};
use crate::observe::Metrics;

/// With more TLS handshakes than this under way on the peer port, the oldest is dropped. Otherwise
/// connections that send nothing could keep the members out.
const MAX_PEER_HANDSHAKES: usize = 32;

/// The connections at the addresses for probes have a limit of their own, so that a crowd of clients fails no probe.
const MAX_PROBE_CONNECTIONS: usize = 64;

/// The budget for calls that need no login is this part of that for the others.
const PUBLIC_SHARE: u64 = 4;

/// What each request knows of its connection.
#[derive(Clone, Default)]
pub(crate) struct ClientInfo {
    pub address: Option<IpAddr>,
    pub caller: Caller,
    pub memory: Account,
    /// For its calls that need no login. They have a budget of their own, so that a flood of them locks no user out.
    pub public_memory: Account,
    /// It has come to an address that is only for probes and scrapers.
    pub is_for_probes: bool,
}

pub(crate) type ClientConnection = Admitted<ClientInfo>;

/// A listening socket that is handed from one server to the next.
pub(crate) struct Port<T>(Arc<Mutex<PortState<T>>>);

struct PortState<T> {
    /// Rises each time the port is handed on. Only the server with the newest may accept.
    generation: u64,
    listener: BoxStream<'static, T>,
}

impl<T: 'static> Port<T> {
    fn new(listener: BoxStream<'static, T>) -> Self {
        Self(Arc::new(Mutex::new(PortState { generation: 0, listener })))
    }

    /// Takes the port from whoever had it. A listener wakes only the task that polled it last, so a
    /// server that has yet to see its signal to stop must not poll it again.
    pub fn listener(&self) -> BoxStream<'static, T> {
        let port = self.0.clone();
        let generation = {
            let mut state = port.lock();
            state.generation += 1;
            state.generation
        };
        let accept = move |cx: &mut Context| {
            let mut state = port.lock();
            if state.generation == generation { state.listener.poll_next_unpin(cx) } else { Poll::Pending }
        };
        stream::poll_fn(accept).boxed()
    }
}

async fn listen(host: &dyn Host, flag: &'static str, address: &str) -> Result<Arrivals, StartError> {
    if address.is_empty() {
        return Ok(stream::pending().boxed());
    }
    host.listen_to(address).await.map_err(|cause| match cause.kind() {
        io::ErrorKind::AddrInUse => StartError::AddressInUse { flag, address: address.into() },
        _ => StartError::Listen { flag, address: address.into(), cause },
    })
}

impl Config {
    /// Each address of `audience` with whether it may have TLS, the main one first.
    fn addresses_for(&self, audience: Audience) -> impl Iterator<Item = (&str, bool)> {
        let main = match audience {
            Audience::Clients => Some(&self.listen),
            Audience::Peers => Some(&self.peer_listen),
            Audience::Probes => None,
        };
        let more = self.extra_ports.iter().filter(move |port| port.audience == audience);
        main.map(|address| (&**address, true))
            .into_iter()
            .chain(more.map(|port| (&*port.address, !port.is_plain)))
    }
}

impl Security {
    /// Clients that come through `in_process` have all rights, since their program can open the files anyway.
    pub async fn open_client_port(
        &self,
        host: &dyn Host,
        config: &Config,
        in_process: Listener,
        budget: Arc<MemoryBudget>,
        metrics: &Metrics,
    ) -> Result<Port<ClientConnection>, StartError> {
        let public_budget = MemoryBudget::new(config.client_memory_bytes / PUBLIC_SHARE);
        let describe = move |address, caller, is_for_probes| ClientInfo {
            address,
            caller,
            memory: budget.open_account(),
            public_memory: public_budget.open_account(),
            is_for_probes,
        };
        let mut listeners = Vec::new();
        for (audience, flag, kind, limit) in [
            (Audience::Clients, "--listen", "client", config.max_client_connections),
            (Audience::Probes, "--metrics-listen", "probe", MAX_PROBE_CONNECTIONS),
        ] {
            let permits = Arc::new(Mutex::new(ConnectionLimit::new(limit, kind)));
            for (address, may_have_tls) in config.addresses_for(audience) {
                let (permits, overloads) = (permits.clone(), metrics.overloads.clone());
                let admit = move |arrival| {
                    let permit = permits.lock().take();
                    overloads.inc_by(permit.is_none().into());
                    future::ready(permit.map(|permit| (arrival, permit)))
                };
                let admitted = listen(host, flag, address).await?.filter_map(admit).boxed();
                let secured =
                    tls::secure(admitted, self.clients.clone().filter(|_| may_have_tls), kind, None);
                let (describe, traffic) = (describe.clone(), metrics.etcd.clients.clone());
                let connections = secured.map(move |((connection, origin), permit)| {
                    let client = describe(
                        origin.address,
                        Caller::of_certificate(origin.user),
                        audience == Audience::Probes,
                    );
                    Admitted::new(Box::new(Gathering::new(traffic.count(connection))), Some(permit), client)
                });
                listeners.push(connections.boxed());
            }
        }
        let inside = in_process
            .map(move |connection| Admitted::new(connection, None, describe(None, Caller::OWN, false)));
        Ok(Port::new(listeners.into_iter().fold(inside.boxed(), merge)))
    }

    pub async fn open_peer_port(
        &self,
        host: &dyn Host,
        config: &Config,
        metrics: &Metrics,
    ) -> Result<Port<Box<dyn matchpoint_replication::Connection>>, StartError> {
        let mut all = stream::empty().boxed();
        for (address, may_have_tls) in config.addresses_for(Audience::Peers) {
            let arrivals = listen(host, "--peer-listen", address).await?.map(|arrival| (arrival, ())).boxed();
            let tls = self.peers.clone().filter(|_| may_have_tls);
            all = merge(all, tls::secure(arrivals, tls, "peer", Some(MAX_PEER_HANDSHAKES)));
        }
        let traffic = metrics.etcd.peers.clone();
        Ok(Port::new(all.map(move |((connection, _), ())| traffic.count(connection)).boxed()))
    }
}

fn merge<T: 'static>(first: BoxStream<'static, T>, second: BoxStream<'static, T>) -> BoxStream<'static, T> {
    stream::select(first, second).boxed()
}
