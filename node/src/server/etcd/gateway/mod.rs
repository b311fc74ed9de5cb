//! etcd's JSON gateway.
//!
//! `requests` turns a body of JSON into a gRPC call to this node's own services, with no socket between.
//! `responses` turns the answer back into JSON.

mod requests;
mod responses;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use futures_util::{StreamExt, stream};
use matchpoint_client::{REQUIRE_LEADER, trailer};
use prometheus::IntCounter;
use prost_reflect::MethodDescriptor;
use serde_json::{Value, json};
use tonic::{Code, Status};
use tower::ServiceExt;

use self::responses::JsonTranscoder;
use crate::access::Caller;
use crate::memory::Account;
use crate::server::ports::ClientInfo;
use crate::server::shared::DESCRIPTOR_POOL;
use crate::server::shared::chunked_body::substitute_body;
use crate::server::shared::http::json_response;
use crate::server::shared::messages::divert_body;

/// Earlier releases of etcd used the last two, and some clients still do.
const PREFIXES: [&str; 3] = ["/v3", "/v3beta", "/v3alpha"];

/// Each path under a prefix, with its service and method.
const ROUTES: &[(&str, &str, &str)] = &[
    ("/kv/range", "etcdserverpb.KV", "Range"),
    ("/kv/put", "etcdserverpb.KV", "Put"),
    ("/kv/deleterange", "etcdserverpb.KV", "DeleteRange"),
    ("/kv/txn", "etcdserverpb.KV", "Txn"),
    ("/kv/compaction", "etcdserverpb.KV", "Compact"),
    ("/watch", "etcdserverpb.Watch", "Watch"),
    ("/lease/grant", "etcdserverpb.Lease", "LeaseGrant"),
    ("/lease/keepalive", "etcdserverpb.Lease", "LeaseKeepAlive"),
    ("/lease/revoke", "etcdserverpb.Lease", "LeaseRevoke"),
    ("/lease/timetolive", "etcdserverpb.Lease", "LeaseTimeToLive"),
    ("/lease/leases", "etcdserverpb.Lease", "LeaseLeases"),
    ("/kv/lease/revoke", "etcdserverpb.Lease", "LeaseRevoke"),
    ("/kv/lease/timetolive", "etcdserverpb.Lease", "LeaseTimeToLive"),
    ("/kv/lease/leases", "etcdserverpb.Lease", "LeaseLeases"),
    ("/cluster/member/list", "etcdserverpb.Cluster", "MemberList"),
    ("/cluster/member/add", "etcdserverpb.Cluster", "MemberAdd"),
    ("/cluster/member/remove", "etcdserverpb.Cluster", "MemberRemove"),
    ("/cluster/member/update", "etcdserverpb.Cluster", "MemberUpdate"),
    ("/cluster/member/promote", "etcdserverpb.Cluster", "MemberPromote"),
    ("/maintenance/status", "etcdserverpb.Maintenance", "Status"),
    ("/maintenance/alarm", "etcdserverpb.Maintenance", "Alarm"),
    ("/maintenance/defragment", "etcdserverpb.Maintenance", "Defragment"),
    ("/maintenance/downgrade", "etcdserverpb.Maintenance", "Downgrade"),
    ("/maintenance/hash", "etcdserverpb.Maintenance", "Hash"),
    ("/maintenance/hashkv", "etcdserverpb.Maintenance", "HashKV"),
    ("/maintenance/snapshot", "etcdserverpb.Maintenance", "Snapshot"),
    ("/maintenance/transfer-leadership", "etcdserverpb.Maintenance", "MoveLeader"),
    ("/lock/lock", "v3lockpb.Lock", "Lock"),
    ("/lock/unlock", "v3lockpb.Lock", "Unlock"),
    ("/election/campaign", "v3electionpb.Election", "Campaign"),
    ("/election/proclaim", "v3electionpb.Election", "Proclaim"),
    ("/election/leader", "v3electionpb.Election", "Leader"),
    ("/election/observe", "v3electionpb.Election", "Observe"),
    ("/election/resign", "v3electionpb.Election", "Resign"),
    ("/auth/enable", "etcdserverpb.Auth", "AuthEnable"),
    ("/auth/disable", "etcdserverpb.Auth", "AuthDisable"),
    ("/auth/status", "etcdserverpb.Auth", "AuthStatus"),
    ("/auth/authenticate", "etcdserverpb.Auth", "Authenticate"),
    ("/auth/user/add", "etcdserverpb.Auth", "UserAdd"),
    ("/auth/user/get", "etcdserverpb.Auth", "UserGet"),
    ("/auth/user/list", "etcdserverpb.Auth", "UserList"),
    ("/auth/user/delete", "etcdserverpb.Auth", "UserDelete"),
    ("/auth/user/changepw", "etcdserverpb.Auth", "UserChangePassword"),
    ("/auth/user/grant", "etcdserverpb.Auth", "UserGrantRole"),
    ("/auth/user/revoke", "etcdserverpb.Auth", "UserRevokeRole"),
    ("/auth/role/add", "etcdserverpb.Auth", "RoleAdd"),
    ("/auth/role/get", "etcdserverpb.Auth", "RoleGet"),
    ("/auth/role/list", "etcdserverpb.Auth", "RoleList"),
    ("/auth/role/delete", "etcdserverpb.Auth", "RoleDelete"),
    ("/auth/role/grant", "etcdserverpb.Auth", "RoleGrantPermission"),
    ("/auth/role/revoke", "etcdserverpb.Auth", "RoleRevokePermission"),
];

/// Each path, with that of the gRPC call that it makes.
pub(crate) fn paths() -> impl Iterator<Item = (String, String)> {
    let under = |prefix| {
        ROUTES
            .iter()
            .map(move |(path, service, name)| (format!("{prefix}{path}"), format!("/{service}/{name}")))
    };
    PREFIXES.into_iter().flat_map(under)
}

pub(crate) fn add_routes(grpc: Router, overloads: &IntCounter) -> Router {
    let mut router = grpc.clone();
    for &(path, service, name) in ROUTES {
        let method = DESCRIPTOR_POOL
            .get_service_by_name(service)
            .and_then(|found| found.methods().find(|method| method.name() == name));
        let (grpc, overloads, method) =
            (grpc.clone(), overloads.clone(), method.expect("each route names a method"));
        let handler = post(async move |request: Request| {
            call(grpc, method, request, overloads).await.unwrap_or_else(refusal)
        });
        let handler = handler
            .fallback(async || (StatusCode::METHOD_NOT_ALLOWED, refusal(Status::unimplemented("use POST"))));
        router = PREFIXES
            .iter()
            .fold(router, |router, prefix| router.route(&format!("{prefix}{path}"), handler.clone()));
    }
    router
}

async fn call(
    grpc: Router,
    method: MethodDescriptor,
    request: Request,
    overloads: IntCounter,
) -> Result<Response, Status> {
    let mut inner = Request::post(format!("/{}/{}", method.parent_service().full_name(), method.name()));
    inner = inner.header(CONTENT_TYPE, "application/grpc");
    if let Some(value) = request.headers().get(format!("grpc-metadata-{REQUIRE_LEADER}")) {
        inner = inner.header(REQUIRE_LEADER, value);
    }
    inner = inner.extension(request.extensions().get::<Caller>().cloned().unwrap_or_default());
    inner = inner.extension(request.extensions().get::<ClientInfo>().cloned().unwrap_or_default());
    let memory = request.extensions().get::<Account>().cloned().unwrap_or_default();
    inner = inner.extension(memory.clone());
    let body = requests::transcode(&method, request.into_body()).await?;
    let inner = inner.body(tonic::body::Body::new(body)).expect("its parts are valid");
    let inner = if method.is_client_streaming() { divert_body(inner) } else { inner };
    let Ok(response) = grpc.oneshot(inner).await;
    let (parts, body) = substitute_body(response.map(tonic::body::Body::new)).into_parts();
    failure_in(&parts.headers)?;

    let mut transcoder = JsonTranscoder::new(&method, Body::new(body), &memory, overloads);
    let body = if method.is_server_streaming() {
        Body::from_stream(transcoder.into_stream())
    } else {
        // Most responses fit one piece, and then have a length.
        let first = transcoder.next_piece().await?.unwrap_or_default();
        match transcoder.is_between_messages() {
            true => Body::from(first),
            false => Body::from_stream(stream::iter([Ok(first)]).chain(transcoder.into_stream())),
        }
    };
    Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
}

fn failure_in(headers: &HeaderMap) -> Result<(), Status> {
    Status::from_header_map(headers).filter(|status| status.code() != Code::Ok).map_or(Ok(()), Err)
}

fn http_status(code: Code) -> StatusCode {
    match code {
        Code::InvalidArgument | Code::OutOfRange => StatusCode::BAD_REQUEST,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::FailedPrecondition => StatusCode::PRECONDITION_FAILED,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

pub(crate) fn refusal(status: Status) -> Response {
    let body =
        json!({ "error": status.message(), "code": status.code() as i32, "message": status.message() });
    let mut response = json_response(http_status(status.code()), body);
    response.extensions_mut().insert(status.code());
    let metadata = status.metadata().clone().into_headers();
    for name in [trailer::OUTCOME, trailer::DETAIL] {
        metadata.get(name).map(|value| response.headers_mut().insert(name, value.clone()));
    }
    response
}

/// The last line of a stream that has failed.
fn stream_error(status: &Status) -> Value {
    let (code, http) = (status.code(), http_status(status.code()));
    let (http_code, http_status) = (http.as_u16(), http.canonical_reason());
    json!({ "error": { "grpc_code": code as i32, "http_code": http_code, "message": status.message(), "http_status": http_status } })
}
