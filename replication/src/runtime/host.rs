//! The seam between a node and its machine: network, threads, randomness and the wall clock.
//! Monotonic time is `tokio::time`, and the disk is the engine's seam.

use std::io;
use std::net::IpAddr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt};
use matchpoint_vlsn::NodeId;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;

pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Connection for T {}

impl tonic::transport::server::Connected for Box<dyn Connection> {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

pub type Listener = BoxStream<'static, Box<dyn Connection>>;

/// Who is at the other end of a connection, as far as the host can tell.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub address: Option<IpAddr>,
    /// A name that the other end has proved, for example with a certificate.
    pub user: Option<String>,
}

pub type Arrivals = BoxStream<'static, (Box<dyn Connection>, Origin)>;

/// Hands a finished job's result to the task that waits for it.
#[doc(hidden)]
pub type WakeCaller = Box<dyn FnOnce() + Send>;

/// A figure that a node shows in its metrics.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Observation {
    /// A heartbeat to this replica took so long, without the time that the replica held it.
    RoundTrip(NodeId, Duration),
    /// A heartbeat to this replica was not answered, or was refused.
    HeartbeatFailed(NodeId),
    /// One step of a checkpoint took so long, with its sync.
    CheckpointStep(Duration),
}

pub trait Host: Send + Sync + 'static {
    fn listen<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Listener>>;
    /// As [`listen`](Self::listen), with each connection's origin.
    fn listen_to<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Arrivals>> {
        async move { Ok(self.listen(address).await?.map(|connection| (connection, Origin::default())).boxed()) }.boxed()
    }
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Connection>>>;
    /// Runs `job` where it may wait for the disk. Every use of the disk is such a job.
    fn offload(&self, job: Box<dyn FnOnce() + Send>);
    /// As [`offload`](Self::offload), with the job's end as a step of its own. A simulated host delays that
    /// step by the time that the job's fsyncs would have taken.
    #[doc(hidden)]
    fn offload_and_wake(&self, job: Box<dyn FnOnce() -> WakeCaller + Send>) {
        self.offload(Box::new(move || job()()));
    }
    /// Lets a job announce an fsync before the job ends. A simulated host delays that in the same way.
    #[doc(hidden)]
    fn wake_from_job(&self, wake: WakeCaller) {
        wake();
    }
    #[doc(hidden)]
    fn observe(&self, _: Observation) {}
    fn random(&self) -> u64;
    /// For the journal, and for the end of a log-in. Nothing in the log depends on it.
    fn wall_time(&self) -> SystemTime;
}

/// Runs `job` through [`Host::offload`]. It runs to its end even if the caller stops waiting.
pub async fn blocking<T: Send + 'static>(host: &dyn Host, job: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = oneshot::channel();
    host.offload_and_wake(Box::new(move || {
        let result = catch_unwind(AssertUnwindSafe(job));
        Box::new(move || _ = sender.send(result))
    }));
    match receiver.await {
        Ok(result) => result.unwrap_or_else(|panic| resume_unwind(panic)),
        // The host drops jobs only when it shuts down, and then it drops this task too.
        Err(_) => std::future::pending().await,
    }
}
