use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use super::*;
use crate::security::ROOT_PASSWORD;

/// The first `count` messages that a WebSocket gets for `request`.
async fn converse(
    endpoint: &str,
    path: &str,
    header: (&'static str, &str),
    request: Value,
    count: usize,
) -> Vec<Value> {
    let mut handshake = format!("ws://{endpoint}{path}").into_client_request().unwrap();
    handshake.headers_mut().insert(header.0, header.1.parse().unwrap());
    let socket = tokio::net::TcpStream::connect(endpoint).await.unwrap();
    let (mut socket, _) = tokio_tungstenite::client_async(handshake, socket).await.unwrap();
    socket.send(request.to_string().into()).await.unwrap();
    let messages =
        socket.take(count).map(|message| serde_json::from_str(message.unwrap().to_text().unwrap()).unwrap());
    tokio::time::timeout(PATIENCE, messages.collect()).await.unwrap()
}

fn watch_from_the_start() -> Value {
    json!({ "create_request": { "key": "a2V5", "start_revision": 1 } })
}

#[tokio::test(flavor = "multi_thread")]
async fn a_websocket_watches_with_the_rights_of_its_token_and_not_for_another_site() {
    let group = Group::new(1).await.started().await.with_users().await;
    group.put(put("key", vec![0; 150_000])).await;
    let (endpoint, token) = (group.endpoint(0), group.log_in(0, "root", ROOT_PASSWORD).await.unwrap());
    for header in [
        ("authorization", &*token),
        ("grpc-metadata-token", &token),
        ("sec-websocket-protocol", &format!("Bearer, {token}")),
    ] {
        let messages = converse(&endpoint, "/v3/watch", header, watch_from_the_start(), 2).await;
        assert_eq!(
            messages[1]["result"]["events"][0]["kv"]["value"].as_str().unwrap().len(),
            200_000,
            "{header:?}"
        );
    }
    let anonymous = converse(&endpoint, "/v3/watch", ("accept", "*/*"), watch_from_the_start(), 1).await;
    assert!(anonymous[0].to_string().contains("user name is empty"), "{anonymous:?}");
    group.client().disable_authentication().await.unwrap();
    let foreign =
        converse(&endpoint, "/v3/watch", ("origin", "http://other.example"), watch_from_the_start(), 1).await;
    assert_eq!(foreign[0]["code"], 7, "{foreign:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listed_site_may_call_the_gateway_and_status_is_that_of_3_6() {
    let flags = ["--cors=https://tool.example", "--quota-backend-bytes=100000000"];
    let group = Group::idle(1).started_as_etcd(1, &flags).await;
    let call = async |request: &str, headers: &[&str], body: &str| {
        http(&group.endpoint(0), request, headers, body).await
    };
    for request in ["OPTIONS /v3/maintenance/status", "POST /v3/maintenance/status"] {
        let listed = call(request, &["Origin: https://tool.example"], "{}").await;
        assert!(
            listed.status == 200
                && listed.headers.contains("access-control-allow-origin: https://tool.example")
        );
        assert!(
            !call(request, &["Origin: https://other.example"], "{}").await.headers.contains("access-control")
        );
    }
    let status = call("POST /v3/maintenance/status", &[], "{}").await.json();
    assert_eq!((&status["version"], &status["storageVersion"]), (&json!("3.6.5"), &json!("3.6.0")));
    assert!(
        (50_000_000..=100_000_000).contains(&status["dbSizeQuota"].as_str().unwrap().parse().unwrap()),
        "{status}"
    );
    let downgrade =
        call("POST /v3/maintenance/downgrade", &[], r#"{"action":"VALIDATE","version":"3.5"}"#).await;
    assert!(
        downgrade.body.contains("invalid downgrade target version")
            && downgrade.headers.contains("export-etcd")
    );
}

/// Takes out the ids and terms, which differ between stores.
fn comparable(mut body: Value) -> Value {
    match &mut body {
        Value::Object(fields) => {
            fields.retain(|name, _| !["cluster_id", "member_id", "raft_term"].contains(&&**name));
            fields.values_mut().for_each(|field| *field = comparable(field.take()));
        }
        Value::Array(items) => items.iter_mut().for_each(|item| *item = comparable(item.take())),
        _ => {}
    }
    body
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn the_gateways_forms_get_the_same_answers_as_from_etcd() {
    let group = Group::idle(1).started_as_etcd(1, &[]).await;
    let etcd = Etcd::start(group.directory.path()).await;
    let (form, pair) =
        ("Content-Type: application/x-www-form-urlencoded", r#"{"key":"a2V5","value":"dg=="}"#);
    for (request, header, body) in [
        ("POST /v3/kv/put", "Content-Type: application/json", pair),
        ("POST /v3/kv/put", form, pair),
        (
            "POST /v3beta/kv/put",
            "Content-Type: text/plain",
            r#"{"key":"a2V5","value":"/+8=","prev_kv":true}"#,
        ),
        ("POST /v3/kv/put", "Grpc-Timeout: 100S", r#"{"key":"a2V6","prevKv":true,"unknown":1}"#),
        (
            "POST /v3/kv/range",
            "Grpc-Metadata-Hasleader: true",
            r#"{"key":"a2V5","range_end":"AA==","limit":"1"}"#,
        ),
        (
            "POST /v3/kv/range",
            "Accept-Encoding: gzip",
            r#"{"key":"a2V5","range_end":"AA==","sort_order":"DESCEND"}"#,
        ),
        (
            "POST /v3/kv/range?limit=1",
            "Accept: */*",
            r#"{"key":"a2V5","rangeEnd":"AA==","sort_order":2,"limit":null}"#,
        ),
        ("POST /v3/kv/range", "Accept: */*", r#"{"key":"a2V5","revision":99}"#),
        ("POST /v3/kv/range", "Accept: */*", ""),
        ("POST /v3/kv/range", "Accept: */*", r#"{"key":"#),
        ("POST /v3/kv/range", "Accept: */*", r#"{"key":"!"}"#),
        ("POST /v3/lease/grant", "Accept: */*", r#"{"TTL":600,"ID":"7"}"#),
        ("POST /v3/kv/lease/revoke", "Accept: */*", r#"{"ID":7}"#),
        ("POST /v3/lease/revoke", "Accept: */*", r#"{"ID":7}"#),
        (
            "POST /v3/kv/txn",
            "Accept: */*",
            r#"{"compare":[{"key":"a2V5","target":"VERSION","version":"3"}],"success":[{"requestRange":{"key":"a2V5"}}]}"#,
        ),
        ("POST /v3/kv/deleterange", "Accept: */*", r#"{"key":"a2V6","prev_kv":true}"#),
        ("OPTIONS /", "Accept: */*", ""),
        ("OPTIONS /v3/kv/put", "Accept: */*", ""),
        ("GET /v3/kv/range", "Accept: */*", ""),
        ("POST /v3/kv/nothing", "Accept: */*", ""),
    ] {
        let mut answers = Vec::new();
        for endpoint in [group.endpoint(0), etcd.endpoint()] {
            let Answer { status, body, .. } = http(&endpoint, request, &[header], body).await;
            // The bodies of errors are compared in `gateway.rs`.
            let body = serde_json::from_str(&body).ok().filter(|_| status == 200);
            answers.push((status, body.map(comparable)));
        }
        assert_eq!(answers[0], answers[1], "{request} {header} {body}");
    }
    let mut heard = Vec::new();
    for endpoint in [group.endpoint(0), etcd.endpoint()] {
        let messages = converse(&endpoint, "/v3/watch", ("accept", "*/*"), watch_from_the_start(), 2).await;
        heard.push([messages[0]["result"]["created"].clone(), messages[1]["result"]["events"].clone()]);
    }
    assert_eq!(heard[0], heard[1]);
}
