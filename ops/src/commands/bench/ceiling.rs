//! A plain tonic server that answers `bench` and stores nothing. It shows what gRPC alone costs on a machine.

use std::convert::Infallible;
use std::future::ready;
use std::net::SocketAddr;

use bytes::Bytes;
use matchpoint_client::etcd::{self, KeyValue, ResponseHeader};
use prost::Message;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::server::Grpc;
use tonic::transport::Server;
use tonic_prost::ProstCodec;
use tower::service_fn;

use crate::process::signals::StopSignals;

/// A value of the size that `bench` puts by default.
const VALUE: &[u8] = &[0; 256];
const HEADER: Option<ResponseHeader> =
    Some(ResponseHeader { cluster_id: u64::MAX, member_id: u64::MAX, revision: 1, raft_term: 1 });

async fn unary<Q, R>(request: Request<Body>, answer: fn(Q) -> R) -> Response<Body>
where
    Q: Message + Default + 'static,
    R: Message + 'static,
{
    let handler = service_fn(|request: tonic::Request<Q>| ready(Ok(answer(request.into_inner()).into())));
    Grpc::new(ProstCodec::<R, Q>::default()).unary(handler, request).await
}

/// Every single key exists, and every range is empty.
fn range(etcd::RangeRequest { key, range_end, .. }: etcd::RangeRequest) -> etcd::RangeResponse {
    let pair = KeyValue { key, value: Bytes::from_static(VALUE), ..Default::default() };
    let kvs = Vec::from_iter(range_end.is_empty().then_some(pair));
    etcd::RangeResponse { header: HEADER, count: kvs.len() as i64, kvs, more: false }
}

async fn answer(request: Request<Body>) -> Result<Response<Body>, Infallible> {
    let put = |_: etcd::PutRequest| etcd::PutResponse { header: HEADER, prev_kv: None };
    let txn = |_: etcd::TxnRequest| etcd::TxnResponse::default();
    let status = |_: etcd::StatusRequest| etcd::StatusResponse { leader: u64::MAX, ..Default::default() };
    Ok(match request.uri().path() {
        "/etcdserverpb.KV/Put" => unary(request, put).await,
        "/etcdserverpb.KV/Range" => unary(request, range).await,
        "/etcdserverpb.KV/Txn" => unary(request, txn).await,
        "/etcdserverpb.Maintenance/Status" => unary(request, status).await,
        _ => Status::unimplemented("this server only measures the cost of gRPC").into_http(),
    })
}

pub async fn run(address: SocketAddr) -> anyhow::Result<()> {
    anyhow::ensure!(address.ip().is_loopback(), "{address} is not a loopback address");
    let mut signals = StopSignals::catch()?;
    Ok(Server::builder().serve_with_shutdown(address, service_fn(answer), signals.next()).await?)
}
