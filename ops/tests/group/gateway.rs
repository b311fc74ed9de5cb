//! The JSON gateway, spoken to in plain HTTP/1.1.

use base64::prelude::*;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::harness::*;

fn framed(chunk: &[u8]) -> Vec<u8> {
    [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat()
}

struct Exchange {
    socket: BufReader<TcpStream>,
    status: u16,
    /// Absent if the response comes in chunks.
    length: Option<usize>,
}

impl Exchange {
    /// Sends the first chunk of a body, and the last unless `is_open`.
    async fn begin(endpoint: &str, path: &str, headers: &str, body: &[u8], is_open: bool) -> Self {
        let socket = BufReader::new(TcpStream::connect(endpoint).await.unwrap());
        let mut exchange = Self { socket, status: 0, length: None };
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: {endpoint}\r\nTransfer-Encoding: chunked\r\n{headers}\r\n"
        );
        let mut request = [head.into_bytes(), framed(body)].concat();
        if !is_open && !body.is_empty() {
            request.extend(framed(b""));
        }
        // One write: a node that refuses a request by its head may close before a second.
        exchange.socket.write_all(&request).await.unwrap();
        exchange.status = exchange.line().await.split(' ').nth(1).unwrap().parse().unwrap();
        while let Some(header) = Some(exchange.line().await).filter(|line| !line.is_empty()) {
            exchange.length = exchange
                .length
                .or(header.to_lowercase().strip_prefix("content-length: ").map(|n| n.parse().unwrap()));
        }
        exchange
    }

    async fn send(&mut self, chunk: &[u8]) {
        self.socket.write_all(&framed(chunk)).await.unwrap();
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        tokio::time::timeout(PATIENCE, self.socket.read_line(&mut line)).await.unwrap().unwrap();
        line.trim_end().into()
    }

    async fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.socket.read_exact(&mut bytes).await.map(|_| bytes).unwrap()
    }

    async fn chunk(&mut self) -> Vec<u8> {
        let count = usize::from_str_radix(&self.line().await, 16).unwrap();
        self.bytes(count + 2).await[..count].into()
    }

    async fn message(&mut self) -> Value {
        without_ids(serde_json::from_slice(&self.chunk().await).unwrap())
    }

    async fn finish(mut self) -> (u16, Value) {
        let mut body = self.bytes(self.length.unwrap_or(0)).await;
        while self.length.is_none()
            && let chunk @ [_, ..] = &self.chunk().await[..]
        {
            body.extend(chunk);
        }
        (self.status, without_ids(serde_json::from_slice(&body).unwrap()))
    }
}

fn without_ids(mut value: Value) -> Value {
    for path in ["/header", "/result/header"] {
        value.pointer_mut(path).into_iter().for_each(|header| *header = header["revision"].clone());
    }
    value
}

async fn post(endpoint: &str, path: &str, body: &Value) -> (u16, Value) {
    Exchange::begin(endpoint, path, "", body.to_string().as_bytes(), false).await.finish().await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd"]
async fn the_gateway_answers_as_etcds_does() {
    let group = Group::new(1).await.started().await;
    let etcd = Etcd::start(group.directory.path()).await;
    let leader = json!({ "name": "ZQ==", "key": "ZS83", "rev": "6", "lease": "7" });
    let compare = json!([{ "key": "YQ==", "target": "VERSION", "result": "GREATER", "version": 0 }]);
    for (path, body) in [
        ("/v3/lease/grant", json!({ "TTL": 600, "ID": "7" })),
        ("/v3/lease/grant", json!({ "TTL": 600, "ID": 7 })),
        ("/v3/kv/put", json!({ "key": "YQ==", "value": "/w==", "lease": 7, "unknown": 1 })),
        ("/v3beta/kv/put", json!({ "key": "YQ==", "prev_kv": true })),
        ("/v3/kv/put", json!({ "key": "Yg==", "lease": 8 })),
        ("/v3/kv/put", json!({})),
        (
            "/v3/kv/txn",
            json!({ "compare": compare, "success": [{ "requestPut": { "key": "Yg==" } }, { "request_range": { "key": "YQ==" } }] }),
        ),
        (
            "/v3/kv/range",
            json!({ "key": "AA==", "range_end": "AA==", "sort_order": 2, "sort_target": "MOD" }),
        ),
        ("/v3/kv/range", json!({ "key": "AA==", "rangeEnd": "AA==", "limit": "1", "keys_only": true })),
        ("/v3/kv/range", json!({ "key": "YQ==", "revision": 99 })),
        ("/v3/kv/deleterange", json!({ "key": "AA==", "range_end": "AA==", "prev_kv": true })),
        ("/v3/kv/compaction", json!({ "revision": 3 })),
        ("/v3/lease/keepalive", json!({ "ID": 7 })),
        ("/v3/kv/range", json!({ "key": "YQ\r\n==\n" })),
        ("/v3/auth/authenticate", json!({ "name": "ann", "password": "secret" })),
        ("/v3/lease/leases", json!({})),
        ("/v3/kv/lease/timetolive", json!({ "ID": 8 })),
        ("/v3/election/leader", json!({ "name": "ZQ==" })),
        ("/v3/election/campaign", json!({ "name": "ZQ==", "lease": 7, "value": "MQ==" })),
        ("/v3/election/proclaim", json!({ "leader": leader, "value": "Mg==" })),
        ("/v3/election/leader", json!({ "name": "ZQ==" })),
        ("/v3/election/resign", json!({ "leader": leader })),
        ("/v3/election/proclaim", json!({ "leader": leader })),
        ("/v3/lock/lock", json!({ "name": "bA==", "lease": 7 })),
        ("/v3/lock/unlock", json!({ "key": "bC83" })),
        ("/v3/kv/lease/revoke", json!({ "ID": 7 })),
        ("/v3/lease/revoke", json!({ "ID": 7 })),
    ] {
        assert_eq!(
            post(&group.endpoint(0), path, &body).await,
            post(&etcd.endpoint(), path, &body).await,
            "{path} {body}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_takes_requests_as_they_come_and_sends_each_message_as_one_chunk() {
    let mut group = Group::new(1).await.started().await;
    let mut watch = Exchange::begin(
        &group.endpoint(0),
        "/v3/watch",
        "",
        br#"{"create_request":{"key":"YQ=="}} {"progress_"#,
        true,
    )
    .await;
    assert_eq!(watch.message().await, json!({ "result": { "header": "1", "created": true } }));
    watch.send(b"request\":{}}\n").await;
    assert_eq!(watch.message().await, json!({ "result": { "header": "1", "watch_id": "-1" } }));
    group.put(put("a", vec![0; 300_000])).await;
    assert_eq!(watch.message().await["result"]["events"][0]["kv"]["value"], "A".repeat(400_000));
    group.stop(0).await;
    assert_eq!(watch.message().await["error"]["message"], "etcdserver: server stopped");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_range_comes_whole_and_bad_requests_are_told_why() {
    let group = Group::new(1).await.started().await;
    let endpoint = group.endpoint(0);
    group.fill(0..30).await;
    let (status, range) =
        post(&endpoint, "/v3/kv/range", &json!({ "key": "AA==", "range_end": "AA==" })).await;
    let values = range["kvs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|pair| BASE64_STANDARD.decode(pair["value"].as_str().unwrap()).unwrap());
    assert!(
        status == 200
            && range["count"] == "30"
            && values.eq(group.contents(0).await.into_iter().map(|pair| pair.value))
    );

    let send = async |path, headers, body: &[u8]| {
        Exchange::begin(&endpoint, path, headers, body, false).await.finish().await
    };
    let clean = "{\"key\":\r\n\"YQ==\"}\r\n";
    let wide: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for body in [format!("\u{feff}{clean}").as_bytes(), &wide] {
        assert_eq!(send("/v3/kv/put", "", body).await.0, 200);
    }
    assert_eq!(send("/v3/maintenance/status", "", b"").await.1["version"], "3.6.5");
    for (path, headers, body, status, complaint) in [
        ("/v3/kv/put", "", r#"{"key":"a b"}"#, 400, "with keys and values in base64"),
        ("/v3/kv/put", "", r#"{"key":"YQ=="} {}"#, 400, "more follows it"),
        ("/v3/watch", "", r#"{"create_request":"#, 400, "not the JSON of a WatchRequest"),
        ("/v3/kv/put", "Origin: http://elsewhere.example\r\n", clean, 403, "another origin"),
        ("/v3/kv/none", "", clean, 404, "no such route"),
    ] {
        let (found, refusal) = send(path, headers, body.as_bytes()).await;
        assert!(
            found == status && refusal["error"].as_str().unwrap().contains(complaint),
            "{found} {refusal}"
        );
    }
    assert_eq!(group.status(0).await.unwrap().revision, 33);
}
