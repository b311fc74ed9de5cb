//! Counts the bytes of connections, and takes the replication layer's figures to the metrics.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use matchpoint_replication::{Connection, Host, Listener, Observation, WakeCaller};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Metrics, Traffic};

struct Counted {
    connection: Box<dyn Connection>,
    traffic: Traffic,
}

impl Traffic {
    pub fn count(&self, connection: Box<dyn Connection>) -> Box<dyn Connection> {
        Box::new(Counted { connection, traffic: self.clone() })
    }
}

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.connection).poll_read(cx, buffer);
        read.map_ok(|()| self.traffic.received.inc_by((buffer.filled().len() - before) as u64))
    }
}

impl AsyncWrite for Counted {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.connection).poll_write_vectored(cx, parts);
        if let Poll::Ready(Ok(bytes)) = written {
            self.traffic.sent.inc_by(bytes as u64);
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        self.connection.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_shutdown(cx)
    }
}

/// The host that the replication layer gets. Every connection that it makes is to a member.
pub(crate) struct MeteredHost {
    pub host: Arc<dyn Host>,
    pub metrics: Arc<Metrics>,
}

impl Host for MeteredHost {
    fn listen<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Listener>> {
        self.host.listen(address)
    }

    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Connection>>> {
        Box::pin(async move { Ok(self.metrics.etcd.peers.count(self.host.connect(address).await?)) })
    }

    fn observe(&self, observation: Observation) {
        self.metrics.etcd.observe(observation);
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        self.host.offload(job);
    }

    fn offload_and_wake(&self, job: Box<dyn FnOnce() -> WakeCaller + Send>) {
        self.host.offload_and_wake(job);
    }

    fn wake_from_job(&self, wake: WakeCaller) {
        self.host.wake_from_job(wake);
    }

    fn random(&self) -> u64 {
        self.host.random()
    }

    fn wall_time(&self) -> SystemTime {
        self.host.wall_time()
    }
}
