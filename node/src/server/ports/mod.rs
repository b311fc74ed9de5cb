//! A node's two ports: listening, limiting connections, and TLS (`tls`).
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
use prometheus::IntCounter;

pub(crate) use self::tls::Security;
pub use self::tls::with_peer_tls;
use crate::access::Caller;
use crate::config::{Config, StartError};
use crate::memory::{Account, MemoryBudget};

/// With more TLS handshakes than this under way on the peer port, the oldest is dropped. Otherwise
/// connections that send nothing could keep the members out.
const MAX_PEER_HANDSHAKES: usize = 32;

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

impl Security {
    /// Clients that come through `in_process` have all rights, since their program can open the files anyway.
    pub async fn open_client_port(
        &self,
        host: &dyn Host,
        config: &Config,
        in_process: Listener,
        budget: Arc<MemoryBudget>,
        overloads: IntCounter,
    ) -> Result<Port<ClientConnection>, StartError> {
        let public_budget = MemoryBudget::new(config.client_memory_bytes / PUBLIC_SHARE);
        let describe = move |address, caller| ClientInfo {
            address,
            caller,
            memory: budget.open_account(),
            public_memory: public_budget.open_account(),
        };
        let describe_inside = describe.clone();
        let mut permits = ConnectionLimit::new(config.max_client_connections, "client");
        let admit = move |arrival| {
            let permit = permits.take();
            overloads.inc_by(permit.is_none().into());
            future::ready(permit.map(|permit| (arrival, permit)))
        };
        let admitted = listen(host, "--listen", &config.listen).await?.filter_map(admit).boxed();
        let outside = tls::secure(admitted, self.clients.clone(), "client", None).map(
            move |((connection, origin), permit)| {
                Admitted::new(
                    Box::new(Gathering::new(connection)),
                    Some(permit),
                    describe(origin.address, Caller::of_certificate(origin.user)),
                )
            },
        );
        let inside = in_process
            .map(move |connection| Admitted::new(connection, None, describe_inside(None, Caller::OWN)));
        Ok(Port::new(stream::select(outside, inside).boxed()))
    }

    pub async fn open_peer_port(
        &self,
        host: &dyn Host,
        config: &Config,
    ) -> Result<Port<Box<dyn matchpoint_replication::Connection>>, StartError> {
        let arrivals =
            listen(host, "--peer-listen", &config.peer_listen).await?.map(|arrival| (arrival, ())).boxed();
        let secured = tls::secure(arrivals, self.peers.clone(), "peer", Some(MAX_PEER_HANDSHAKES));
        Ok(Port::new(secured.map(|((connection, _), ())| connection).boxed()))
    }
}
