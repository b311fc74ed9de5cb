//! The queue behind etcd's locks and elections.
//!
//! Each caller puts a key `NAME/LEASE`, attached to its lease. The key with the lowest create revision is first
//! in the queue, and holds the lock or leads. Every other caller watches the key just ahead of its own, so a
//! release wakes one waiter and not all.
//!
//! Client libraries that build locks by themselves use the same keys, so their locks and these exclude each other.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::etcd::compare::{CompareTarget, TargetUnion};
use matchpoint_client::etcd::range_request::{SortOrder, SortTarget};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::*;
use matchpoint_client::prefix_range;
use matchpoint_engine::{Span, planted};
use matchpoint_replication::catch_request_panic;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tonic::metadata::MetadataMap;

use super::kv::{compare, write, write_if};
use super::lease::grant;
use crate::access::{Caller, Mode, Rights};
use crate::error::{Error, Kind};
use crate::server::shared::CallContext;
use crate::watch::{Hub, Subscriber};

/// For a caller that brings no lease.
const DEFAULT_TTL_S: i64 = 60;
/// How long a node tries to delete the key of a caller that has left.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(10 * 60);
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// A caller's key in a queue.
#[derive(Clone)]
pub(super) struct QueueEntry {
    pub key: Bytes,
    pub lease: i64,
    pub create_revision: i64,
    /// The revision of this call's put. Another call with the same lease changes it.
    mod_revision: i64,
}

pub(super) fn was_created_at(key: &Bytes, revision: i64) -> Compare {
    compare(key, CompareTarget::Create, TargetUnion::CreateRevision(revision))
}

pub(super) fn delete(key: Bytes) -> Request {
    Request::RequestDeleteRange(DeleteRangeRequest { key, ..Default::default() })
}

/// The range request that finds the first key of the queue `name`.
pub(super) fn first_in(name: &[u8]) -> RangeRequest {
    let (key, range_end) = prefix_range(&[name, b"/"].concat());

    RangeRequest {
        key: key.into(),
        range_end: range_end.into(),
        sort_target: SortTarget::Create.into(),
        sort_order: SortOrder::Ascend.into(),
        ..Default::default()
    }
}

/// One call of `Lock` or `Campaign`.
pub(super) struct Waiter {
    pub call: CallContext,
    pub hub: Arc<Hub>,
    /// Of the lock or the election.
    pub name: Bytes,
}

impl Waiter {
    /// Joins the queue, and waits to be first in it. Returns the caller's entry, and a revision at which it was first.
    pub async fn wait_until_first(
        self,
        metadata: &MetadataMap,
        lease: i64,
        value: Bytes,
    ) -> Result<(QueueEntry, u64), Error> {
        let RangeRequest { key, range_end, .. } = first_in(&self.name);
        let may_read = move |rights: &Rights| rights.require_selected(Mode::Read, &key, &range_end);
        self.call.authorize(&may_read).await?;
        let too_many = || Kind::Busy.because("the node has too many watches and waiters");
        // A waiter watches two keys: its own, and the one ahead.
        let permits = [self.hub.admit().ok_or_else(too_many)?, self.hub.admit().ok_or_else(too_many)?];
        let cancellation = self.call.cancellation(metadata);
        let (mut caller, result) = oneshot::channel();
        // The handler is dropped if its caller leaves. A task of its own can still delete the key then.
        let member = self.call.member.clone();
        member.tasks().spawn_request("wait queue", async move {
            let _permits = permits;
            let entry = match fail_on_panic(self.enqueue(lease, value)).await {
                Ok(entry) => entry,
                Err(error) => {
                    _ = caller.send(Err(error));
                    return Ok(());
                }
            };
            let waited = tokio::select! {
                biased;
                () = caller.closed() => Err(Error::no_master()),
                error = cancellation => Err(error),
                error = self.call.authorizer.wait_for_denial(may_read) => Err(error),
                waited = fail_on_panic(self.wait_for_those_ahead(&entry)) => waited,
            };
            // If the node stops, the key stays, so that the caller keeps its position when it calls another node.
            let keeps_key = waited.as_ref().map_or_else(|error| error.kind() == Kind::Stopping, |_| true);
            let has_left = caller.send(waited.map(|revision| (entry.clone(), revision))).is_err();
            if has_left || !keeps_key {
                // The node deletes the key in its own name, since the caller may have lost the right to.
                // If that fails for too long, the key goes when its lease ends.
                let own = Self { call: self.call.for_caller(Caller::OWN), ..self };
                _ = timeout(LEAVE_TIMEOUT, retry(|| own.leave(&entry))).await;
            }
            Ok(())
        });
        result.await.unwrap_or_else(|_| Err(Error::stopping()))
    }

    /// Puts the caller's key. If the key exists from an earlier call with this lease, it keeps its position.
    async fn enqueue(&self, mut lease: i64, value: Bytes) -> Result<QueueEntry, Error> {
        if lease == 0 {
            (lease, _) = grant(&self.call, LeaseGrantRequest { id: 0, ttl: DEFAULT_TTL_S }).await?;
        }
        let suffix = format!("/{}{:x}", if lease < 0 { "-" } else { "" }, lease.unsigned_abs());
        let key = Bytes::from([&self.name[..], suffix.as_bytes()].concat());
        let put = PutRequest { key: key.clone(), value, lease, prev_kv: true, ..Default::default() };
        let (response, revision) = write(&self.call, Request::RequestPut(put)).await?;
        let create_revision = match response {
            Some(Response::ResponsePut(PutResponse { prev_kv: Some(earlier), .. })) => {
                earlier.create_revision
            }
            _ => revision as i64,
        };
        Ok(QueueEntry { key, lease, create_revision, mod_revision: revision as i64 })
    }

    /// Whether the caller's key is there, the key just before it, and the revision that shows both.
    async fn find_position(&self, entry: &QueueEntry) -> Result<(bool, Option<KeyValue>, u64), Error> {
        let own = RangeRequest { key: entry.key.clone(), keys_only: true, ..Default::default() };

        let before = RangeRequest {
            sort_order: SortOrder::Descend.into(),
            max_create_revision: entry.create_revision - 1,
            keys_only: true,
            ..first_in(&self.name)
        };
        self.call.reads.linearize().await?;
        let ([own, before], revision) =
            self.call.reads.first_pairs(&self.call.authorizer, [own, before]).await?;
        Ok((own.is_some_and(|own| own.create_revision == entry.create_revision), before, revision))
    }

    async fn wait_for_those_ahead(&self, entry: &QueueEntry) -> Result<u64, Error> {
        let mut ahead = None::<Bytes>;
        loop {
            // Parking before the read leaves no moment in which a change is missed.
            let mut subscriber = Subscriber::new(self.hub.clone());
            for key in ahead.iter().chain([&entry.key]) {
                subscriber.park(subscriber.new_serial(), &Span::of_key(key), None);
            }
            let (is_there, before, revision) = retry(|| self.find_position(entry)).await?;
            if !is_there && !planted!(LockWithoutOwnKey) {
                return Err(
                    Kind::SessionExpired.because("the caller's lease has ended, or its key was deleted")
                );
            }
            let Some(KeyValue { key, .. }) = before else { return Ok(revision) };
            // If another key is ahead now, the subscriber is not parked on it yet, so go round again.
            let is_parked_on_it = ahead.as_ref() == Some(&key);
            ahead = Some(key);
            if is_parked_on_it {
                subscriber.woken().await;
            }
        }
    }

    /// Deletes the key of a caller that has left.
    ///
    /// Calls with the same lease share one key. So it stays if a later call has put it again, or if an earlier
    /// call may hold the lock by now, because no key is ahead of it any more.
    async fn leave(&self, entry: &QueueEntry) -> Result<(), Error> {
        let is_untouched =
            compare(&entry.key, CompareTarget::Mod, TargetUnion::ModRevision(entry.mod_revision));
        let mut conditions = vec![is_untouched];
        if entry.create_revision != entry.mod_revision {
            let (_, Some(ahead), _) = self.find_position(entry).await? else { return Ok(()) };
            conditions.push(was_created_at(&ahead.key, ahead.create_revision));
        }
        write_if(&self.call, conditions, delete(entry.key.clone())).await.map(drop)
    }
}

/// Turns a panic into an error, so that the caller is told and its key does not block the queue.
async fn fail_on_panic<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    catch_request_panic("wait queue", work).await?
}

/// Repeats `attempt` for as long as it fails only because the node has no master or is busy.
async fn retry<T, F: Future<Output = Result<T, Error>>>(attempt: impl Fn() -> F) -> Result<T, Error> {
    loop {
        match attempt().await {
            Err(error)
                if matches!(
                    error.kind(),
                    Kind::NoMaster | Kind::ReadTimedOut | Kind::Busy | Kind::OutcomeUnknown
                ) =>
            {
                sleep(RETRY_DELAY).await;
            }
            result => return result,
        }
    }
}
