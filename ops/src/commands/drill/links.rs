//! Network partitions that need no root.
//!
//! Each node reaches each other node through a relay of its own, which can hold back the bytes of either direction. As on
//! a real network, a cut link refuses nothing: what was held back arrives when the link is mended.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

const BUFFER_BYTES: usize = 64 << 10;

/// The indexes of the sending node and the receiving node.
pub type Direction = (usize, usize);
type Cuts = watch::Receiver<BTreeSet<Direction>>;

#[derive(Default)]
pub struct Links {
    cuts: watch::Sender<BTreeSet<Direction>>,
    relays: JoinSet<()>,
}

async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    direction: Direction,
    mut cuts: Cuts,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        let read = from.read(&mut buffer).await;
        _ = cuts.wait_for(|cuts| !cuts.contains(&direction)).await;
        match read? {
            0 => return Ok(()),
            count => to.write_all(&buffer[..count]).await?,
        }
    }
}

async fn relay(caller: TcpStream, target: SocketAddr, (from, to): Direction, cuts: Cuts) -> io::Result<()> {
    let callee = TcpStream::connect(target).await?;
    [&caller, &callee].into_iter().try_for_each(|stream| stream.set_nodelay(true))?;
    let ((requests, answered), (answers, asked)) = (caller.into_split(), callee.into_split());
    tokio::select! {
        ended = pump(requests, asked, (from, to), cuts.clone()) => ended,
        ended = pump(answers, answered, (to, from), cuts) => ended,
    }
}

impl Links {
    /// Returns the address at which the first node of `direction` reaches the second, which listens at `target`.
    pub async fn add(&mut self, direction: Direction, target: SocketAddr) -> io::Result<SocketAddr> {
        let (listener, cuts) = (TcpListener::bind((target.ip(), 0)).await?, self.cuts.subscribe());
        let address = listener.local_addr()?;
        self.relays.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                connections.spawn(relay(caller, target, direction, cuts.clone()));
                while connections.try_join_next().is_some() {}
            }
        });
        Ok(address)
    }

    /// Cuts just these, and mends the rest.
    pub fn cut(&self, directions: impl IntoIterator<Item = Direction>) {
        self.cuts.send_replace(directions.into_iter().collect());
    }
}
