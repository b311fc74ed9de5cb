//! Connects to simulated nodes, and turns the key-value workload's calls into etcd requests.

use bytes::Bytes;
use hyper_util::rt::TokioIo;
use matchpoint_client::etcd::compare::{CompareTarget, TargetUnion};
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::range_request::SortOrder;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::*;
use matchpoint_client::trailer;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use turmoil::net::TcpStream;

use crate::checks::{Answer, Call, Keys, Outcome, key};
use crate::trace::name;
use crate::world::CLIENT_PORT;

pub fn connect(node: usize, window_bytes: Option<u32>) -> Channel {
    connect_to(node, CLIENT_PORT, window_bytes)
}

pub fn connect_to(node: usize, port: u16, window_bytes: Option<u32>) -> Channel {
    let connector = tower::service_fn(move |_| async move {
        TcpStream::connect((name(node).as_str(), port)).await.map(TokioIo::new)
    });
    Endpoint::from_static("http://node")
        .initial_stream_window_size(window_bytes)
        .connect_with_connector_lazy(connector)
}

pub fn classify(status: &Status) -> Outcome {
    let not_applied =
        status.metadata().get(trailer::OUTCOME).is_some_and(|outcome| outcome == trailer::NOT_APPLIED);
    match status.code() {
        _ if status.message().ends_with("has been compacted") => Outcome::Compacted,
        Code::Unavailable | Code::ResourceExhausted if not_applied => Outcome::Failed,
        _ if not_applied => Outcome::Refused(status.message().into()),
        _ => Outcome::Unknown,
    }
}

fn bounds(keys: &Keys) -> (Bytes, Bytes) {
    (key(keys.start), if keys.len() == 1 { Bytes::new() } else { key(keys.end) })
}

fn range(keys: &Keys) -> RangeRequest {
    let (key, range_end) = bounds(keys);
    RangeRequest { key, range_end, ..Default::default() }
}

fn put(number: u32, value: &Bytes) -> PutRequest {
    PutRequest { key: key(number), value: value.clone(), prev_kv: true, ..Default::default() }
}

pub async fn send(kv: &mut KvClient<Channel>, call: &Call) -> Result<Answer, Status> {
    let mut count = 0;
    let (header, wrote, pairs) = match call {
        Call::Get { keys, revision, serializable } => {
            let request = RangeRequest { revision: *revision, serializable: *serializable, ..range(keys) };
            let response = kv.range(request).await?.into_inner();
            (response.header, false, response.kvs)
        }
        Call::Page { keys, revision, is_descending } => {
            let order = if *is_descending { SortOrder::Descend } else { SortOrder::None };
            let limit = Call::PAGE_KEYS as i64;
            let request =
                RangeRequest { revision: *revision, limit, sort_order: order.into(), ..range(keys) };
            let response = kv.range(request).await?.into_inner();
            count = response.count as usize;
            (response.header, false, response.kvs)
        }
        Call::Put { key, value } => {
            let response = kv.put(put(*key, value)).await?.into_inner();
            (response.header, true, response.prev_kv.into_iter().collect())
        }
        Call::Delete { keys } => {
            let (key, range_end) = bounds(keys);
            let response =
                kv.delete_range(DeleteRangeRequest { key, range_end, prev_kv: true }).await?.into_inner();
            (response.header, response.deleted > 0, response.prev_kvs)
        }
        Call::Swap { key: number, expected, value } => {
            let (target, target_union) =
                (CompareTarget::Mod.into(), Some(TargetUnion::ModRevision(*expected)));
            let compare = vec![Compare { target, key: key(*number), target_union, ..Default::default() }];
            let all = RangeRequest { count_only: true, ..range(&Call::ALL_KEYS) };
            let reads = [all, range(&Call::swap_reads(*number))].map(Request::RequestRange);
            let writes = Call::swap_writes(*number).map(|number| Request::RequestPut(put(number, value)));
            let operation = |request| RequestOp { request: Some(request) };
            let success = writes.chain(reads.clone()).map(operation).collect();
            let failure = reads.map(operation).into();
            let mut response = kv.txn(TxnRequest { compare, success, failure }).await?.into_inner();
            let mut last_range = || match response.responses.pop().and_then(|op| op.response) {
                Some(Response::ResponseRange(range)) => range,
                other => panic!("a range of a transaction was answered with {other:?}"),
            };
            let pairs = last_range().kvs;
            count = last_range().count as usize;
            (response.header, response.succeeded, pairs)
        }
        Call::Compact { revision } => {
            let response = kv.compact(CompactionRequest { revision: *revision, physical: false }).await?;
            (response.into_inner().header, false, Vec::new())
        }
    };
    Ok(Answer { revision: header.unwrap_or_default().revision, wrote, pairs, count })
}
