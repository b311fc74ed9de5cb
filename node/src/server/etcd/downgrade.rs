//! `Maintenance.Downgrade`. The released service cannot gain the method, so it has a route of its own.
//!
//! No release of etcd reads Matchpoint's files. So there is no version to go down to, and never a downgrade to cancel.

use axum::Router;
use axum::extract::Request;
use axum::routing::post;
use matchpoint_client::trailer;
use tonic::Status;
use tonic::metadata::MetadataValue;
use tonic::server::Grpc;
use tonic_prost::ProstCodec;

use crate::proto::downgrade_request::DowngradeAction;
use crate::proto::{DowngradeRequest, DowngradeResponse};
use crate::server::shared::Reply;

const ADVICE: &str = "etcd cannot read Matchpoint's files; `matchpoint export-etcd` copies the data to it";

/// The messages are etcd's.
async fn refuse(request: tonic::Request<DowngradeRequest>) -> Reply<DowngradeResponse> {
    let request = request.into_inner();
    let numbers: Vec<_> = request.version.split('.').map(str::parse::<u32>).collect();
    let mut status = match (request.action(), &numbers[..]) {
        (DowngradeAction::Cancel, _) => Status::failed_precondition("etcdserver: no inflight downgrade job"),
        (_, [Ok(_), Ok(_)] | [Ok(_), Ok(_), Ok(_)]) => {
            Status::invalid_argument("etcdserver: invalid downgrade target version")
        }
        _ => Status::invalid_argument("etcdserver: wrong downgrade target version format"),
    };
    status.metadata_mut().insert(trailer::DETAIL, MetadataValue::from_static(ADVICE));
    Err(status)
}

pub(crate) fn add_route(grpc: Router) -> Router {
    let handler = async |request: Request| {
        let codec = ProstCodec::<DowngradeResponse, DowngradeRequest>::default();
        Grpc::new(codec).unary(tower::service_fn(refuse), request).await
    };
    grpc.route("/etcdserverpb.Maintenance/Downgrade", post(handler))
}
