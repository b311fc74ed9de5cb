//! A machine's network stack: a turmoil host that holds the sockets for the node's process.
//!
//! The process runs apart from it, so that it can be paused or run at another speed while its
//! sockets go on accepting connections and buffering bytes, as a real kernel's do.

use std::cell::RefCell;
use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;

use rand::RngExt;
use rand::rngs::StdRng;
use tokio::io::{DuplexStream, copy_bidirectional, duplex};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_local};
use turmoil::net::{TcpListener, TcpStream};

const SOCKET_BUFFER_BYTES: usize = 64 << 10;
const BACKLOG: usize = 128;

pub enum Request {
    Listen(u16, oneshot::Sender<io::Result<mpsc::Receiver<DuplexStream>>>),
    Connect(String, oneshot::Sender<io::Result<DuplexStream>>),
    /// Breaks about half of the open connections.
    Break(Box<StdRng>),
}

/// Only local tasks are used, because a host drops those in a fixed order.
#[derive(Clone, Default)]
struct Sockets(Rc<RefCell<Vec<JoinHandle<()>>>>);

impl Sockets {
    fn open(&self, mut socket: TcpStream) -> DuplexStream {
        let (mut ours, theirs) = duplex(SOCKET_BUFFER_BYTES);
        let mut relays = self.0.borrow_mut();
        relays.retain(|relay| !relay.is_finished());
        relays.push(spawn_local(async move { _ = copy_bidirectional(&mut socket, &mut ours).await }));
        theirs
    }

    async fn listen(self, port: u16, reply: oneshot::Sender<io::Result<mpsc::Receiver<DuplexStream>>>) {
        let listener = match TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await {
            Ok(listener) => listener,
            Err(error) => return drop(reply.send(Err(error))),
        };
        let (accepted, backlog) = mpsc::channel(BACKLOG);
        _ = reply.send(Ok(backlog));
        loop {
            tokio::select! {
                () = accepted.closed() => return,
                Ok((socket, _)) = listener.accept() => drop(accepted.try_send(self.open(socket))),
            }
        }
    }

    async fn connect(self, address: String, mut reply: oneshot::Sender<io::Result<DuplexStream>>) {
        tokio::select! {
            () = reply.closed() => {}
            socket = TcpStream::connect(address) => drop(reply.send(socket.map(|socket| self.open(socket)))),
        }
    }
}

/// Serves one process. Without one, the machine is up and refuses every connection.
pub async fn serve(requests: Option<mpsc::Receiver<Request>>) -> turmoil::Result {
    if let Some(mut requests) = requests {
        let sockets = Sockets::default();
        while let Some(request) = requests.recv().await {
            match request {
                Request::Listen(port, reply) => _ = spawn_local(sockets.clone().listen(port, reply)),
                Request::Connect(address, reply) => _ = spawn_local(sockets.clone().connect(address, reply)),
                Request::Break(mut rng) => {
                    sockets.0.borrow().iter().filter(|_| rng.random()).for_each(JoinHandle::abort)
                }
            }
        }
    }
    std::future::pending().await
}
