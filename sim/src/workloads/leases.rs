//! The lease workload: takes leases, puts keys under them, contends for a lock, and sometimes imports a key.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::lease_client::LeaseClient;
use matchpoint_client::etcd::lock_client::LockClient;
use matchpoint_client::etcd::maintenance_client::MaintenanceClient;
use matchpoint_client::etcd::*;
use matchpoint_client::v1::AdoptRequest;
use matchpoint_client::v1::import_client::ImportClient;
use rand::RngExt;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use super::Client;
use super::grpc::connect;
use crate::checks::LeaseHistory;
use crate::clock;
use crate::settings::millis;
use crate::trace::{self, SimMark, Source};

const CALL_TIMEOUT: Duration = Duration::from_millis(1500);
/// Longer than a lease, so that a waiter's may end.
const LOCK_TIMEOUT: Duration = Duration::from_secs(6);

pub struct LeaseWorker {
    client: Client,
    /// After a call that got no answer, it is replaced by a channel to a random node.
    channel: Option<Channel>,
    /// The index of its present lease in the shared `lease_histories`. The lease's id is one more.
    index: usize,
}

impl LeaseWorker {
    pub fn new(client: Client) -> Self {
        Self { client, channel: None, index: 0 }
    }

    fn id(&self) -> i64 {
        self.index as i64 + 1
    }

    fn record(
        &self,
        marks: impl IntoIterator<Item = SimMark>,
        what: &str,
        change: impl FnOnce(&mut LeaseHistory),
    ) {
        trace::record_marked(
            Source::Client(self.client.number),
            marks,
            format_args!("# lease {:x} {what}", self.id()),
        );
        change(&mut self.client.shared.state.borrow_mut().lease_histories[self.index]);
    }

    fn record_end(&self) {
        self.record([], "has ended", |history| _ = history.denied_at.get_or_insert(clock::elapsed()));
    }

    async fn call<T>(
        &mut self,
        limit: Duration,
        send: impl AsyncFnOnce(Channel) -> Result<Response<T>, Status>,
    ) -> Option<T> {
        let node = self.client.rng.random_range(0..self.client.shared.nodes);
        let channel = self.channel.get_or_insert_with(|| connect(node, None)).clone();
        match timeout(limit, send(channel)).await {
            Ok(Ok(response)) => return Some(response.into_inner()),
            Ok(Err(status)) if status.code() == Code::NotFound => self.record_end(),
            Ok(Err(status)) if status.message().ends_with("session is expired") => {
                self.record([SimMark::LockWaiterExpired], "lost its place in line", |_| {})
            }
            _ => self.channel = None,
        }
        None
    }

    async fn grant(&mut self, ttl: i64) -> bool {
        self.index = self.client.shared.state.borrow().lease_histories.len();
        let (id, sent_at) = (self.id(), clock::elapsed());
        let history = LeaseHistory { id, ttl: Duration::from_secs(ttl as u64), ..LeaseHistory::default() };
        self.client.shared.state.borrow_mut().lease_histories.push(history);
        let grant =
            async |channel| LeaseClient::new(channel).lease_grant(LeaseGrantRequest { id, ttl }).await;
        let granted = self.call(CALL_TIMEOUT, grant).await;
        granted
            .map(|_| self.record([], "is granted", |history| history.promised_from = Some(sent_at)))
            .is_some()
    }

    async fn renew(&mut self) {
        let (id, sent_at) = (self.id(), clock::elapsed());
        let renew = async |channel| {
            let mut responses = LeaseClient::new(channel)
                .lease_keep_alive(stream::iter([LeaseKeepAliveRequest { id }]))
                .await?;
            responses.get_mut().message().await?.map(Response::new).ok_or_else(|| Status::unavailable(""))
        };
        match self.call(CALL_TIMEOUT, renew).await.map(|response| response.ttl) {
            Some(0) => self.record_end(),
            Some(_) => self.record([SimMark::LeaseRenewed], "is renewed", |history| {
                history.promised_from = Some(sent_at)
            }),
            None => {}
        }
    }

    /// All workers write the same few keys, so a key often moves from one lease to another.
    async fn write(&mut self) {
        let key = Bytes::from(format!("l{}", self.client.rng.random_range(0..6)));
        let (lease, value) = (self.id(), self.client.fresh_value(0));
        match self.client.rng.random_range(0..10) {
            0 => {
                let request = DeleteRangeRequest { key, range_end: "l4".into(), prev_kv: false };
                self.call(CALL_TIMEOUT, async |channel| KvClient::new(channel).delete_range(request).await)
                    .await;
            }
            kind => {
                let request =
                    PutRequest { key, value, lease: if kind == 1 { 0 } else { lease }, ..Default::default() };
                self.call(CALL_TIMEOUT, async |channel| KvClient::new(channel).put(request).await).await;
            }
        }
    }

    async fn lock(&mut self) {
        let request = LockRequest { name: "m".into(), lease: self.id() };
        let Some(held) =
            self.call(LOCK_TIMEOUT, async |channel| LockClient::new(channel).lock(request).await).await
        else {
            return;
        };
        let revision = held.header.unwrap_or_default().revision;
        self.record([SimMark::LockAcquired], "holds the lock", |history| {
            history.locks.push((held.key.clone(), revision))
        });
        if self.client.rng.random() {
            sleep(millis(self.client.rng.random_range(0..300))).await;
            self.call(CALL_TIMEOUT, async |channel| {
                LockClient::new(channel).unlock(UnlockRequest { key: held.key }).await
            })
            .await;
        }
    }

    /// Imports a key with a future revision, which may make the store skip some revisions.
    async fn import(&mut self) {
        let mod_revision = self.client.shared.state.borrow().newest + self.client.rng.random_range(1..8);
        let key = format!("i{}", self.client.fresh_value(0).escape_ascii()).into();
        let pair = KeyValue {
            key,
            create_revision: 1,
            mod_revision,
            version: 3,
            lease: self.id(),
            ..Default::default()
        };
        let request = AdoptRequest { pairs: vec![pair], ..Default::default() };
        if self
            .call(CALL_TIMEOUT, async |channel| ImportClient::new(channel).adopt(request).await)
            .await
            .is_some()
        {
            self.record([SimMark::KeyImported], "owns an imported key", |_| {});
        }
    }

    async fn act(&mut self) {
        let id = self.id();
        match self.client.rng.random_range(0..20) {
            0..7 => self.renew().await,
            7..13 => self.write().await,
            13..17 => self.lock().await,
            17 => self.import().await,
            18 => {
                let ask = async |channel| {
                    LeaseClient::new(channel)
                        .lease_time_to_live(LeaseTimeToLiveRequest { id, keys: true })
                        .await
                };
                self.call(CALL_TIMEOUT, ask)
                    .await
                    .filter(|response| response.ttl < 0)
                    .inspect(|_| self.record_end());
            }
            _ => {
                _ = self
                    .call(CALL_TIMEOUT, async |channel| {
                        MaintenanceClient::new(channel).defragment(DefragmentRequest {}).await
                    })
                    .await
            }
        }
    }

    pub async fn work(mut self) {
        loop {
            sleep(millis(self.client.rng.random_range(1..300))).await;
            let ttl = self.client.rng.random_range(2..=3);
            if !self.grant(ttl).await {
                continue;
            }
            for _ in 0..self.client.rng.random_range(0..16) {
                self.act().await;
                if self.client.shared.state.borrow().lease_histories[self.index].denied_at.is_some() {
                    break;
                }
                let most_ms = if self.client.rng.random() { 10 } else { 700 };
                sleep(millis(self.client.rng.random_range(1..most_ms))).await;
            }
            if self.client.rng.random() {
                self.record([], "is given up", |history| history.given_up_at = Some(clock::elapsed()));
                let request = LeaseRevokeRequest { id: self.id() };
                self.call(CALL_TIMEOUT, async |channel| {
                    LeaseClient::new(channel).lease_revoke(request).await
                })
                .await;
            }
        }
    }

    pub async fn abandon(mut self, ttl_s: i64) {
        while !self.grant(ttl_s).await {
            sleep(millis(50)).await;
        }
        self.write().await;
    }
}
