//! Every path of the client port is called here, by a stranger and by a user with no permission.

use std::collections::BTreeSet;

use prost::Message;

use super::*;

/// These answer a stranger. So do the console's files, and the gateway's routes to these calls.
const PUBLIC: [&str; 13] = [
    "/etcdserverpb.Auth/Authenticate",
    "/matchpoint.v1.Admin/Health",
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
    "/health",
    "/livez",
    "/readyz",
    "/version",
    "/metrics",
    "/",
    "/console/api/login",
];

/// The gate lets any user through to these, by their last word. `permissions.rs` shows what that user can then do.
const FOR_USERS: &str = "Range RangeStream Put DeleteRange Txn Watch LeaseGrant LeaseRevoke LeaseKeepAlive LeaseTimeToLive \
    LeaseLeases Lock Unlock Campaign Proclaim Leader Observe Resign MemberList Status Alarm AuthStatus UserGet RoleGet Call \
    Pipeline Scan Transact Dump DumpDatabase Describe ListMembers group databases keys record save";

fn is_public(path: &str) -> bool {
    let is_asset =
        path.starts_with("/console/") && [".js", ".css", ".svg"].iter().any(|kind| path.ends_with(kind));
    let is_check = path.starts_with("/livez/") || path.starts_with("/readyz/");
    PUBLIC.contains(&path)
        || is_check
        || is_asset
        || (path.starts_with("/v3") && path.ends_with("/auth/authenticate"))
}

fn is_grpc(path: &str) -> bool {
    path.split('/').nth(1).unwrap().contains('.')
}

async fn call(endpoint: &str, method: &str, path: &str, token: &str) -> String {
    let kind =
        if is_grpc(path) { "Content-Type: application/grpc" } else { "Content-Type: application/json" };
    let answer =
        http(endpoint, &format!("{method} {path}"), &[kind, &format!("Authorization: {token}")], "").await;
    format!("{} {} {}", answer.status, answer.headers, answer.body)
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_public_paths_answer_a_stranger_and_only_the_named_ones_a_user_who_is_not_root() {
    let group = Group::new(1).await.started().await.with_users().await;
    let (endpoint, paths) = (group.endpoint(0), matchpoint_node::paths().collect::<BTreeSet<_>>());
    for file in prost_types::FileDescriptorSet::decode(matchpoint_client::DESCRIPTORS).unwrap().file {
        for (service, method) in
            file.service.iter().flat_map(|service| service.method.iter().map(move |method| (service, method)))
        {
            assert!(
                paths.contains(&*format!("/{}.{}/{}", file.package(), service.name(), method.name())),
                "{method:?}"
            );
        }
    }
    assert!(PUBLIC.iter().all(|path| paths.contains(path)) && paths.contains("/v3beta/maintenance/snapshot"));

    let token = group.log_in(0, "ada", PASSWORD).await.unwrap();
    let forged = format!("{}AAAA", &token[..token.len() - 4]);
    for path in paths {
        for (method, token, refusal) in [
            ("POST", "", "needs a log-in"),
            ("GET", "", "needs a log-in"),
            ("POST", &forged[..], "token is not valid"),
        ] {
            let answer = call(&endpoint, method, path, token).await;
            assert_eq!(answer.contains(refusal), !is_public(path), "{method} {path}: {answer}");
        }
        // The gateway's routes have the clearance of their calls.
        if !is_public(path)
            && !path.starts_with("/v3/")
            && !path.starts_with("/v3beta/")
            && !path.starts_with("/v3alpha/")
        {
            let (answer, word) =
                (call(&endpoint, "POST", path, &token).await, path.rsplit('/').next().unwrap());
            assert_eq!(
                answer.contains("lacks the role root"),
                !FOR_USERS.split_whitespace().any(|named| named == word),
                "{path}: {answer}"
            );
        }
    }
    assert!(call(&endpoint, "POST", "/v3/maintenance/snapshot", &token).await.starts_with("403"));
    for disguised in ["//v3/kv/range", "/v3/kv/range/", "/v3/kv/%72ange", "/livez/../v3/kv/range"] {
        assert_eq!(http(&endpoint, &format!("POST {disguised}"), &[], "").await.status, 404);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_of_another_origin_or_under_a_foreign_name_can_neither_read_nor_write() {
    let group = Group::new(1).await.with_arguments(&["--allowed-hosts", "DB.example"]).started().await;
    let (endpoint, save) = (group.endpoint(0), r#"{"key":"YQ==","value":"Yg==","revision":0}"#);
    let posts = [
        "POST /console/api/save",
        "POST /console/api/keys",
        "POST /v3/kv/put",
        "POST /v3/kv/range",
        "POST /etcdserverpb.KV/Put",
    ];
    let foreign: [&[&str]; 4] = [
        &["Origin: http://evil.example"],
        &["Origin: null"],
        &["Origin: http://127.0.0.1:1"],
        &["Origin: http://evil.example:2379", "Host: evil.example:2379"],
    ];
    for (request, headers) in posts.iter().flat_map(|request| foreign.map(|headers| (request, headers))) {
        let answer = http(&endpoint, request, headers, save).await;
        assert!(
            answer.status == 403 && !answer.headers.contains("access-control"),
            "{request} {headers:?}: {answer:?}"
        );
    }
    for request in ["GET /", "GET /metrics", "POST /console/api/keys", "POST /console/api/save"] {
        assert!(
            http(&endpoint, request, &["Host: evil.example"], save).await.body.contains("--allowed-hosts"),
            "{request}"
        );
    }
    assert_eq!(group.count("").await, 0);

    for host in ["db.example:2379", "localhost", "[::1]:2379"] {
        let page = http(&endpoint, "GET /", &[&format!("Host: {host}")], "").await;
        assert!(page.status == 200 && page.headers.contains("frame-ancestors 'none'"), "{page:?}");
    }
    http(&endpoint, "POST /console/api/save", &["Host: db.example", "Origin: http://db.example"], save)
        .await
        .json();
    // A program sends no origin, and may use any name.
    assert_eq!(
        http(&endpoint, "POST /v3/kv/range", &["Host: balancer.example"], save).await.json()["count"],
        "1"
    );
}
