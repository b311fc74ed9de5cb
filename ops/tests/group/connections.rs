//! HTTP/2 as other clients speak it. etcd's Go client puts each message in a frame of its own.

use bytes::{Buf, BufMut, BytesMut};
use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::{LeaseKeepAliveRequest, LeaseKeepAliveResponse, WatchRequest, WatchResponse};
use matchpoint_client::v1::{self, step, step_reply};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::codegen::http::Request;

use crate::harness::*;

const MESSAGES: usize = 100_000;

/// Sends all of `requests` without waiting for any answer, and then takes as many.
async fn back_to_back<T: Message + Default>(
    group: &Group,
    path: &str,
    requests: Vec<impl Message>,
) -> Vec<T> {
    let socket = TcpStream::connect(group.endpoint(0)).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let mut builder = h2::client::Builder::new();
    let (mut client, connection) =
        builder.data_frame_budget(1 << 30).handshake::<_, bytes::Bytes>(socket).await.unwrap();
    tokio::spawn(connection);
    let head = Request::post(format!("http://localhost{path}")).header("content-type", "application/grpc");
    let (response, mut sender) = client.send_request(head.body(()).unwrap(), false).unwrap();
    for request in &requests {
        let mut frame = vec![0];
        frame.put_u32(request.encoded_len() as u32);
        request.encode(&mut frame).unwrap();
        sender.send_data(frame.into(), false).unwrap();
    }

    let (mut body, mut unread, mut answers) =
        (response.await.unwrap().into_body(), BytesMut::new(), Vec::new());
    while answers.len() < requests.len() {
        let data = tokio::time::timeout(PATIENCE, body.data()).await.unwrap();
        let data = data.unwrap().unwrap_or_else(|error| panic!("after {} answers: {error}", answers.len()));
        body.flow_control().release_capacity(data.len()).unwrap();
        unread.extend(data);
        while let Some(bytes) = unread.get(1..5).map(|mut length| length.get_u32() as usize)
            && unread.len() >= 5 + bytes
        {
            answers.push(T::decode(&unread.split_to(5 + bytes)[5..]).unwrap());
        }
    }
    answers
}

#[tokio::test(flavor = "multi_thread")]
async fn renewals_that_are_sent_back_to_back_are_all_answered() {
    let group = Group::new(1).await.started().await;
    let id = group.grant(600).await;
    let requests = vec![LeaseKeepAliveRequest { id }; MESSAGES];
    let answers: Vec<LeaseKeepAliveResponse> =
        back_to_back(&group, "/etcdserverpb.Lease/LeaseKeepAlive", requests).await;
    assert!(answers.iter().all(|answer| (answer.id, answer.ttl) == (id, 600)));
}

#[tokio::test(flavor = "multi_thread")]
async fn watches_that_are_created_back_to_back_are_all_confirmed() {
    let group = Group::new(1).await.started().await;
    let create = |number| WatchRequest {
        request_union: Some(RequestUnion::CreateRequest(watch(&format!("{number}/"), 0))),
    };
    let answers: Vec<WatchResponse> =
        back_to_back(&group, "/etcdserverpb.Watch/Watch", (0..MESSAGES).map(create).collect()).await;
    assert!(answers.iter().zip(0..).all(|(answer, id)| answer.created && answer.watch_id == id));
}

#[tokio::test(flavor = "multi_thread")]
async fn steps_of_a_transaction_that_are_sent_back_to_back_are_all_answered() {
    let group = Group::new(1).await.started().await;
    group.put(put("key", "value")).await;
    let begin = step::Kind::Begin(v1::Begin { read_only: true, timeout_ms: 600_000, ..Default::default() });
    let get = step::Kind::Get(v1::Key { key: "key".into(), ..Default::default() });
    let steps = [begin].into_iter().chain(vec![get; MESSAGES]).map(|kind| v1::Step { kind: Some(kind) });
    let answers: Vec<v1::StepReply> =
        back_to_back(&group, "/matchpoint.v1.Store/Transact", steps.collect()).await;
    for answer in &answers[1..] {
        assert!(matches!(&answer.kind, Some(step_reply::Kind::Found(found)) if found.record.is_some()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_logs_why_it_closes_a_connection() {
    let group = Group::new(1).await.started().await;
    let mut socket = TcpStream::connect(group.endpoint(0)).await.unwrap();
    let (settings, data_on_stream_0) = (b"\0\0\0\x04\0\0\0\0\0", b"\0\0\x01\0\0\0\0\0\0x");
    let bytes = [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], settings, data_on_stream_0].concat();
    socket.write_all(&bytes).await.unwrap();
    socket.read_to_end(&mut Vec::new()).await.unwrap();
    group.logged_with(0, Mark::ConnectionClosed, "rules of HTTP/2").await;
}
