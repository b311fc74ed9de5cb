//! Stands in front of a node's peer port, and decides what reaches it.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// More than any heartbeat or vote, and less than the large entries that tests write.
const NARROW_BYTES: usize = 128 << 10;
const SLOW_NANOS_PER_BYTE: u64 = 400;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Passage {
    Open,
    /// Carries a few megabytes a second on each connection.
    Slow,
    /// Breaks a connection that carries a large entry, so the node hears its master but falls behind.
    Narrow,
    Closed,
}

pub struct Proxy {
    passage: watch::Sender<Passage>,
    _tasks: JoinSet<()>,
}

impl Proxy {
    pub async fn start(address: String, target: String) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let (passage, current) = watch::channel(Passage::Open);
        let mut tasks = JoinSet::new();
        tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                connections.spawn(relay(stream, target.clone(), current.clone()));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { passage, _tasks: tasks }
    }

    pub fn set(&self, passage: Passage) {
        self.passage.send_replace(passage);
    }
}

async fn relay(
    mut caller: TcpStream,
    target: String,
    current: watch::Receiver<Passage>,
) -> std::io::Result<()> {
    // A connection never widens again, or bytes that a dead master left in it would get through late.
    let mut passage = *current.borrow();
    let mut node = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    node.set_nodelay(true)?;
    let ((mut from_caller, mut to_caller), (mut from_node, mut to_node)) = (caller.split(), node.split());
    let inbound = async {
        let (mut buffer, mut narrow_bytes) = (vec![0; 64 << 10], 0);
        loop {
            let count = from_caller.read(&mut buffer).await?;
            passage = passage.max(*current.borrow());
            narrow_bytes += if passage == Passage::Narrow { count } else { 0 };
            if count == 0 || passage == Passage::Closed || narrow_bytes > NARROW_BYTES {
                return Ok(());
            }
            if passage == Passage::Slow {
                tokio::time::sleep(Duration::from_nanos(count as u64 * SLOW_NANOS_PER_BYTE)).await;
            }
            to_node.write_all(&buffer[..count]).await?;
        }
    };
    tokio::select! {
        result = inbound => result,
        result = tokio::io::copy(&mut from_node, &mut to_caller) => result.map(drop),
    }
}
