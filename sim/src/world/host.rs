//! The simulator's implementations of the node's `Host` and `Journal`. The disk is the engine's `MemoryDisk`.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use matchpoint_node::{Arrivals, Connection, Host, Journal, JournalRecord, Listener, Origin};
use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::StdRng;
use tokio::sync::{mpsc, oneshot, watch};

use super::kernel::Request;
use super::{ANONYMOUS_PORT, CLIENT_PORT};
use crate::clock;

/// What outlasts a machine's processes.
#[derive(Default)]
pub struct Hardware {
    pub disk_hangs: watch::Sender<bool>,
    /// How far the wall clock is from the start of its era, beyond the time that has passed.
    pub wall_offset: Mutex<Duration>,
}

pub struct SimulatedHost {
    pub kernel: mpsc::Sender<Request>,
    pub hardware: Arc<Hardware>,
    pub rng: Mutex<StdRng>,
    pub max_disk_delay: Duration,
}

impl SimulatedHost {
    async fn call<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<io::Result<T>>) -> Request,
    ) -> io::Result<T> {
        let (reply, result) = oneshot::channel();
        self.kernel.send(request(reply)).await.map_err(|_| io::ErrorKind::NetworkDown)?;
        result.await.map_err(|_| io::ErrorKind::NetworkDown)?
    }
}

impl Host for SimulatedHost {
    fn listen<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Listener>> {
        async move {
            let port = address
                .rsplit(':')
                .next()
                .and_then(|port| port.parse().ok())
                .ok_or(io::ErrorKind::InvalidInput)?;
            let mut backlog = self.call(|reply| Request::Listen(port, reply)).await?;
            Ok(stream::poll_fn(move |cx| backlog.poll_recv(cx)).map(|socket| Box::new(socket) as _).boxed())
        }
        .boxed()
    }

    fn listen_to<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Arrivals>> {
        let from = |user: Option<&'static str>| {
            move |connection| (connection, Origin { address: None, user: user.map(Into::into) })
        };
        async move {
            let known = self.listen(address).await?.map(from(Some("root")));
            if !address.ends_with(&format!(":{CLIENT_PORT}")) {
                return Ok(known.boxed());
            }
            Ok(stream::select(known, self.listen(&format!(":{ANONYMOUS_PORT}")).await?.map(from(None)))
                .boxed())
        }
        .boxed()
    }

    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Connection>>> {
        async move { Ok(Box::new(self.call(|reply| Request::Connect(address.into(), reply)).await?) as _) }
            .boxed()
    }

    /// Each job waits a random time, so jobs overtake each other as they do on threads.
    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        let delay_ms = self.rng.lock().random_range(0..=self.max_disk_delay.as_millis() as u64);
        let mut hangs = self.hardware.disk_hangs.subscribe();
        tokio::spawn(async move {
            if delay_ms > 0 {
                tokio::time::sleep(Duration::from_millis(delay_ms)).await;
            }
            _ = hangs.wait_for(|hangs| !hangs).await;
            job();
        });
    }

    fn random(&self) -> u64 {
        self.rng.lock().random()
    }

    fn wall_time(&self) -> SystemTime {
        UNIX_EPOCH + clock::elapsed() + *self.hardware.wall_offset.lock()
    }
}

/// The trace already has every event that a node journals.
pub struct DiscardingJournal;

impl Journal for DiscardingJournal {
    fn append(&mut self, _: &[JournalRecord]) -> io::Result<()> {
        Ok(())
    }
}
