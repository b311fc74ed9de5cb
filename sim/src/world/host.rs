//! The simulator's implementations of the node's `Host` and `Journal`. The disk is the engine's `MemoryDisk`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use matchpoint_engine::disk::MemoryDisk;
use matchpoint_node::{Arrivals, Connection, Host, Journal, JournalRecord, Listener, Origin};
use matchpoint_replication::WakeCaller;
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
    /// How much longer each fsync takes.
    pub fsync_delay: Mutex<Duration>,
    /// How far the wall clock is from the start of its era, beyond the time that has passed.
    pub wall_offset: Mutex<Duration>,
}

/// Makes those who wait for a job also wait for the job's fsyncs. Only one job runs at a time.
pub struct FsyncTimer {
    hardware: Arc<Hardware>,
    disk: MemoryDisk,
    count_before_job: AtomicU64,
}

impl FsyncTimer {
    pub fn new(hardware: Arc<Hardware>, disk: MemoryDisk) -> Self {
        Self { hardware, disk, count_before_job: AtomicU64::new(0) }
    }

    fn count(&self) -> u64 {
        self.disk.syncs() + self.disk.directory_syncs()
    }

    fn begin_job(&self) {
        self.count_before_job.store(self.count(), Ordering::Relaxed);
    }

    /// Calls `wake` once the fsyncs that the running job has made so far would have ended.
    fn wake_after(&self, wake: WakeCaller) {
        let fsyncs = self.count() - self.count_before_job.load(Ordering::Relaxed);
        let delay = *self.hardware.fsync_delay.lock() * fsyncs as u32;
        if delay.is_zero() {
            return wake();
        }
        tokio::spawn(tokio::time::sleep(delay).map(|()| wake()));
    }
}

pub struct SimulatedHost {
    pub kernel: mpsc::Sender<Request>,
    pub hardware: Arc<Hardware>,
    pub fsyncs: Arc<FsyncTimer>,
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

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        self.offload_and_wake(Box::new(|| {
            job();
            Box::new(|| {})
        }));
    }

    /// Each job waits a random time, so jobs overtake each other as they do on threads.
    ///
    /// A job cannot be suspended halfway. So it runs whole, and its caller then waits out its fsyncs.
    fn offload_and_wake(&self, job: Box<dyn FnOnce() -> WakeCaller + Send>) {
        let delay_ms = self.rng.lock().random_range(0..=self.max_disk_delay.as_millis() as u64);
        let mut hangs = self.hardware.disk_hangs.subscribe();
        let fsyncs = self.fsyncs.clone();
        tokio::spawn(async move {
            if delay_ms > 0 {
                tokio::time::sleep(Duration::from_millis(delay_ms)).await;
            }
            _ = hangs.wait_for(|hangs| !hangs).await;
            fsyncs.begin_job();
            let wake_caller = job();
            fsyncs.wake_after(wake_caller);
        });
    }

    fn wake_from_job(&self, wake: WakeCaller) {
        self.fsyncs.wake_after(wake);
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
