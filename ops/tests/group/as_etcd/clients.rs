use std::time::Duration;

use matchpoint_client::etcd::alarm_request::AlarmAction;
use matchpoint_client::etcd::auth_client::AuthClient;
use matchpoint_client::etcd::maintenance_client::MaintenanceClient;
use matchpoint_client::etcd::*;
use tokio::io::AsyncWriteExt;
use tonic::{Code, Request};

use super::*;
use crate::security::{PASSWORD, ROOT_PASSWORD};

fn with_token<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("token", token.parse().unwrap());
    request
}

#[tokio::test(flavor = "multi_thread")]
async fn use_extends_a_token_and_an_idle_one_expires() {
    let group = Group::idle(1).started_as_etcd(1, &["--auth-token-ttl=5"]).await.with_users().await;
    let idle = group.log_in(0, "ada", PASSWORD).await.unwrap();
    let used = group.log_in(0, "root", ROOT_PASSWORD).await.unwrap();
    let code = async |token| {
        group.kv(0).range(with_token(token, get("key"))).await.err().map(|status| status.code())
    };
    assert_eq!(code(&idle).await, Some(Code::PermissionDenied));
    for _ in 0..120 {
        assert_eq!(code(&used).await, None);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(code(&idle).await, Some(Code::Unauthenticated));
}

#[tokio::test(flavor = "multi_thread")]
async fn use_does_not_extend_what_was_a_jwt() {
    let group = Group::idle(1).started_as_etcd(1, &["--auth-token=jwt,ttl=4s"]).await.with_users().await;
    let token = group.log_in(0, "root", ROOT_PASSWORD).await.unwrap();
    let read = async || group.kv(0).range(with_token(&token, get("key"))).await;
    read().await.unwrap();
    assert_eq!(eventually("it ends", async || read().await.err()).await.code(), Code::Unauthenticated);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_password_that_is_tried_again_and_again_locks_nobody_out() {
    let group = Group::new(1).await.started().await.with_users().await;
    for _ in 0..30 {
        assert_eq!(group.log_in(0, "ada", "the old one").await.unwrap_err().code(), Code::InvalidArgument);
    }
    let token = group.log_in(0, "ada", PASSWORD).await.unwrap();

    let mut auth = AuthClient::new(group.channel(0));
    let root = auth.role_get(with_token(&token, AuthRoleGetRequest { role: "root".into() })).await;
    assert_eq!(root.unwrap_err().message(), "etcdserver: permission denied");
    let token = group.log_in(0, "root", ROOT_PASSWORD).await.unwrap();
    let user = auth
        .user_add(with_token(&token, AuthUserAddRequest { password: "x".into(), ..Default::default() }))
        .await;
    assert_eq!(user.unwrap_err().message(), "etcdserver: user name is empty");
    let role = auth.role_add(with_token(&token, AuthRoleAddRequest::default())).await;
    assert_eq!(role.unwrap_err().message(), "etcdserver: role name is empty");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_alarm_that_is_raised_by_hand_stops_puts_everywhere_until_it_is_disarmed() {
    let mut group = Group::new(3).await.started().await;
    let alarm = async |group: &Group, node, action: AlarmAction| {
        let request = AlarmRequest { action: action.into(), member_id: 7, alarm: AlarmType::Nospace.into() };
        let mut maintenance = MaintenanceClient::new(group.channel(node));
        eventually("it answers", async || maintenance.alarm(request).await.ok()).await.into_inner().alarms
    };
    group.put(put("key", "")).await;
    let raised = alarm(&group, 0, AlarmAction::Activate).await;
    assert_eq!(raised, [AlarmMember { member_id: 7, alarm: AlarmType::Nospace.into() }]);
    group.kill(&[0, 1, 2]);
    group = group.started().await;
    assert_eq!(alarm(&group, 1, AlarmAction::Get).await, raised);
    let refusal = group.client().put(put("key", "")).await.unwrap_err();
    assert!(refusal.to_string().contains("alarm"), "{refusal}");
    assert_eq!(http(&group.endpoint(1), "GET /health", &[], "").await.status, 503);
    group
        .client()
        .delete_range(DeleteRangeRequest { key: "key".into(), ..Default::default() })
        .await
        .unwrap();
    alarm(&group, 2, AlarmAction::Deactivate).await;
    group.put(put("key", "")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_hash_of_a_compaction_outlasts_the_next() {
    let group = Group::new(1).await.started().await;
    let hash =
        async |revision| MaintenanceClient::new(group.channel(0)).hash_kv(HashKvRequest { revision }).await;
    let [skipped, first, second] =
        [group.put(put("a", "")).await, group.put(put("b", "")).await, group.put(put("c", "")).await];
    let expected = hash(first).await.unwrap().into_inner().hash;
    for revision in [first, second] {
        group.client().compact(CompactionRequest { revision, physical: true }).await.unwrap();
    }
    assert_eq!(eventually("it is hashed", async || hash(first).await.ok()).await.into_inner().hash, expected);
    assert_eq!(hash(skipped).await.unwrap_err().code(), Code::OutOfRange);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_compressed_request_is_inflated_within_the_limit() {
    let group = Group::new(1).await.started().await;
    let socket = tokio::net::TcpStream::connect(group.endpoint(0)).await.unwrap();
    let (mut calls, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    for (bytes, fits) in [(100_000, true), (40 << 20, false)] {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        std::io::Write::write_all(&mut gzip, &prost::Message::encode_to_vec(&put("key", vec![7; bytes])))
            .unwrap();
        let message = gzip.finish().unwrap();
        let request =
            tonic::codegen::http::Request::post(format!("http://{}/etcdserverpb.KV/Put", group.endpoint(0)));
        let request = request.header("content-type", "application/grpc").header("grpc-encoding", "gzip");
        let (response, mut body) = calls.send_request(request.body(()).unwrap(), false).unwrap();
        body.send_data([&[1], &(message.len() as u32).to_be_bytes()[..], &message].concat().into(), true)
            .unwrap();
        let response = response.await.unwrap();
        assert_eq!(
            response.headers().get("grpc-status").is_none_or(|code| code == "0"),
            fits,
            "{response:?}"
        );
        assert_eq!(group.contents(0).await[0].value, vec![7; 100_000]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_authority_and_a_broken_peer_connection_are_logged() {
    let group = Group::new(1).await.started().await;
    let frame = |kind: u8, flags: u8, stream: u8, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
    };
    let authority = b"#initially=[127.0.0.1:2379]";
    // POST, http and `/` are in HPACK's table.
    let headers = [&[0x83, 0x86, 0x84, 0x01, authority.len() as u8], &authority[..]].concat();
    for (address, bad, line) in [
        (group.endpoint(0), frame(1, 5, 1, &headers), "Go client 3.5.0"),
        (group.peer_address(0), frame(0, 0, 0, b"data on no stream"), "closed for breaking HTTP/2"),
    ] {
        let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
        socket
            .write_all(&[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(4, 0, 0, b"")[..], &bad].concat())
            .await
            .unwrap();
        eventually(line, async || group.log(0).contains(line).then_some(())).await;
    }
}
