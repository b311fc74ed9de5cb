//! The waiting line behind locks and elections.
//!
//! Each caller puts a key under the line's name, owned by its lease. The key with the lowest create
//! revision has its turn. Client libraries that build locks by themselves keep the same keys, so the
//! two kinds exclude each other.

use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::etcd::compare::{CompareTarget, TargetUnion};
use matchpoint_client::etcd::range_request::{SortOrder, SortTarget};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::*;
use matchpoint_client::prefix_range;
use matchpoint_engine::{Span, planted};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tonic::metadata::MetadataMap;

use crate::access::{Caller, Mode, Rights};
use crate::error::{Error, Kind};
use crate::server::Api;
use crate::watch::Subscriber;

/// For a caller that brings no lease.
const DEFAULT_TTL_S: i64 = 60;
/// How long a node tries to delete the key of a caller that has left.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(10 * 60);
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// A caller's place in a line.
#[derive(Clone)]
pub(crate) struct Ticket {
    pub key: Bytes,
    pub lease: i64,
    pub create_revision: i64,
    /// The revision of this call's put. Another call with the same lease changes it.
    mod_revision: i64,
}

pub(crate) fn compare(key: &Bytes, target: CompareTarget, given: TargetUnion) -> Compare {
    Compare { key: key.clone(), target: target.into(), target_union: Some(given), ..Default::default() }
}

pub(crate) fn was_created_at(key: &Bytes, revision: i64) -> Compare {
    compare(key, CompareTarget::Create, TargetUnion::CreateRevision(revision))
}

pub(crate) fn delete(key: Bytes) -> Request {
    Request::RequestDeleteRange(DeleteRangeRequest { key, ..Default::default() })
}

/// Asks for the key that has its turn.
pub(crate) fn first_in(name: &[u8]) -> RangeRequest {
    let (key, range_end) = prefix_range(&[name, b"/"].concat());
    let (sort_target, sort_order) = (SortTarget::Create.into(), SortOrder::Ascend.into());
    RangeRequest {
        key: key.into(),
        range_end: range_end.into(),
        sort_target,
        sort_order,
        ..Default::default()
    }
}

impl Api {
    /// Writes if all of `compare` holds. Returns whether it did, and the revision.
    pub(crate) async fn write_if(&self, compare: Vec<Compare>, write: Request) -> Result<(bool, u64), Error> {
        let request = Request::RequestTxn(TxnRequest {
            compare,
            success: vec![RequestOp { request: Some(write) }],
            failure: Vec::new(),
        });
        let (response, revision) = self.write(request).await?;
        Ok((matches!(response, Some(Response::ResponseTxn(txn)) if txn.succeeded), revision))
    }

    /// Waits until the caller has its turn. Returns its ticket, and a revision at which it had.
    pub(crate) async fn take_turn(
        &self,
        metadata: &MetadataMap,
        name: Bytes,
        lease: i64,
        value: Bytes,
    ) -> Result<(Ticket, u64), Error> {
        let RangeRequest { key, range_end, .. } = first_in(&name);
        let need = move |rights: &Rights| rights.require_selected(Mode::Read, &key, &range_end);
        self.admit(&need).await?;
        let too_many = || Kind::Busy.because("the node has too many watches and waiters");
        let admitted = [self.hub.admit().ok_or_else(too_many)?, self.hub.admit().ok_or_else(too_many)?];
        let (api, ending, (mut caller, result)) = (self.clone(), self.ending(metadata), oneshot::channel());
        // A task of its own can take the key away again if the caller leaves.
        self.member.tasks().spawn("line", async move {
            let _admitted = admitted;
            let ticket = match api.enter(&name, lease, value).await {
                Ok(ticket) => ticket,
                Err(error) => {
                    _ = caller.send(Err(error));
                    return Ok(());
                }
            };
            let waited = tokio::select! {
                biased;
                () = caller.closed() => Err(Error::no_master()),
                error = ending => Err(error),
                error = api.pass.refusal(need) => Err(error),
                waited = api.wait_in(&name, &ticket) => waited,
            };
            // If the node stops, the caller keeps its place for a call to another.
            let stays = waited.as_ref().map_or_else(|error| error.kind() == Kind::Stopping, |_| true);
            if caller.send(waited.map(|revision| (ticket.clone(), revision))).is_err() || !stays {
                // After that the key goes with its lease. The caller may have lost the right to delete it.
                let api = api.acting_for(Caller::OWN);
                _ = timeout(LEAVE_TIMEOUT, insist(|| api.leave(&name, &ticket))).await;
            }
            Ok(())
        });
        result.await.unwrap_or_else(|_| Err(Error::stopping()))
    }

    async fn enter(&self, name: &[u8], mut lease: i64, value: Bytes) -> Result<Ticket, Error> {
        if lease == 0 {
            (lease, _) = self.grant(LeaseGrantRequest { id: 0, ttl: DEFAULT_TTL_S }).await?;
        }
        let suffix = format!("/{}{:x}", if lease < 0 { "-" } else { "" }, lease.unsigned_abs());
        let key = Bytes::from([name, suffix.as_bytes()].concat());
        let put = PutRequest { key: key.clone(), value, lease, prev_kv: true, ..Default::default() };
        let (response, revision) = self.write(Request::RequestPut(put)).await?;
        let create_revision = match response {
            Some(Response::ResponsePut(PutResponse { prev_kv: Some(earlier), .. })) => {
                earlier.create_revision
            }
            _ => revision as i64,
        };
        Ok(Ticket { key, lease, create_revision, mod_revision: revision as i64 })
    }

    /// Whether the caller's key is there, the key just before it, and the revision that shows both.
    async fn look(&self, name: &[u8], ticket: &Ticket) -> Result<(bool, Option<KeyValue>, u64), Error> {
        let own = RangeRequest { key: ticket.key.clone(), keys_only: true, ..Default::default() };
        let (sort_order, max_create_revision) = (SortOrder::Descend.into(), ticket.create_revision - 1);
        let before = RangeRequest { sort_order, max_create_revision, keys_only: true, ..first_in(name) };
        self.reads.linearize().await?;
        let ([own, before], revision) = self.reads.first_pairs(&self.pass, [own, before]).await?;
        Ok((own.is_some_and(|own| own.create_revision == ticket.create_revision), before, revision))
    }

    async fn wait_in(&self, name: &[u8], ticket: &Ticket) -> Result<u64, Error> {
        let mut ahead = None::<Bytes>;
        loop {
            // Parking before the read leaves no moment in which a change is missed.
            let mut listener = Subscriber::new(self.hub.clone());
            for key in ahead.iter().chain([&ticket.key]) {
                listener.park(listener.new_serial(), &Span::of_key(key), None);
            }
            let (is_there, before, revision) = insist(|| self.look(name, ticket)).await?;
            if !is_there && !planted!(LockWithoutOwnKey) {
                return Err(
                    Kind::SessionExpired.because("the caller's lease has ended, or its key was deleted")
                );
            }
            let Some(KeyValue { key, .. }) = before else { return Ok(revision) };
            if ahead.replace(key.clone()) == Some(key) {
                listener.woken().await;
            }
        }
    }

    /// Deletes the key of a caller that has left, unless another call with its lease may count on it:
    /// a later one, or an earlier one that has had its turn.
    async fn leave(&self, name: &[u8], ticket: &Ticket) -> Result<(), Error> {
        let is_untouched =
            compare(&ticket.key, CompareTarget::Mod, TargetUnion::ModRevision(ticket.mod_revision));
        let mut conditions = vec![is_untouched];
        if ticket.create_revision != ticket.mod_revision {
            let (_, Some(ahead), _) = self.look(name, ticket).await? else { return Ok(()) };
            conditions.push(was_created_at(&ahead.key, ahead.create_revision));
        }
        self.write_if(conditions, delete(ticket.key.clone())).await.map(drop)
    }
}

/// Repeats `attempt` for as long as it fails only for want of a master or of a turn.
async fn insist<T, F: Future<Output = Result<T, Error>>>(attempt: impl Fn() -> F) -> Result<T, Error> {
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
