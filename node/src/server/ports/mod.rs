//! A node's two ports: listening, admitting connections, and handing them from one run to the next.

mod tls;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use matchpoint_client::Gathering;
use matchpoint_replication::{Admitted, Arrivals, Host, Listener, Places};
use parking_lot::Mutex;
use prometheus::IntCounter;

pub(crate) use self::tls::Security;
pub use self::tls::with_peer_tls;
use crate::access::Caller;
use crate::config::Config;
use crate::node::StartError;

/// Beyond this many on the peer port the oldest is given up, so that silent strangers cannot keep members out.
const MAX_PEER_HANDSHAKES: usize = 32;

/// What each request knows of its connection.
#[derive(Clone, Default)]
pub(crate) struct Visitor {
    pub address: Option<IpAddr>,
    pub caller: Caller,
}

pub(crate) type Arrival = Admitted<Visitor>;

/// A port that stays open between runs, so that connections wait in its backlog meanwhile.
pub(crate) struct Port<T>(Arc<Mutex<(u64, BoxStream<'static, T>)>>);

impl<T: 'static> Port<T> {
    fn new(listener: BoxStream<'static, T>) -> Self {
        Self(Arc::new((0, listener).into()))
    }

    /// Takes the port from whoever had it. A listener wakes only the task that polled it last, so a
    /// server that has yet to see its signal to stop must not poll it again.
    pub fn listener(&self) -> BoxStream<'static, T> {
        let port = self.0.clone();
        let own_turn = {
            let (turn, _) = &mut *port.lock();
            *turn += 1;
            *turn
        };
        let accept = move |cx: &mut Context| match &mut *port.lock() {
            (turn, listener) if *turn == own_turn => listener.poll_next_unpin(cx),
            _ => Poll::Pending,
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
    /// Those who come through `in_process` may do anything, since their program holds the files.
    pub async fn open_client_port(
        &self,
        host: &dyn Host,
        config: &Config,
        in_process: Listener,
        overloads: IntCounter,
    ) -> Result<Port<Arrival>, StartError> {
        let mut places = Places::new(config.max_client_connections, "client");
        let admit = move |arrival| {
            let place = places.take();
            overloads.inc_by(place.is_none().into());
            future::ready(place.map(|place| (arrival, place)))
        };
        let admitted = listen(host, "--listen", &config.listen).await?.filter_map(admit).boxed();
        let outside = tls::secure(admitted, self.clients.clone(), "client", None).map(
            |((connection, origin), place)| {
                Admitted::new(
                    Box::new(Gathering::new(connection)),
                    Some(place),
                    Visitor { address: origin.address, caller: Caller::of_certificate(origin.user) },
                )
            },
        );
        let inside = in_process.map(|connection| {
            Admitted::new(connection, None, Visitor { address: None, caller: Caller::OWN })
        });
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
