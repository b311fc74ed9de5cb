//! Reads that are streamed, `dump` and `load`.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use futures_util::future::join_all;
use matchpoint_client::Client;
use matchpoint_client::etcd::range_request::{SortOrder, SortTarget};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::response_op::Response;
use matchpoint_client::etcd::{KeyValue, RangeRequest, RequestOp, TxnRequest};
use matchpoint_client::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use serde_json::{Value, json};
use tonic::Code;

use crate::harness::{BINARY, Group, Output, get, prefix, put, run};

/// With the smallest cache, a response of more than 16 KiB is streamed.
async fn small_cache(size: usize) -> Group {
    let mut group = Group::new(size).await;
    group.extra_arguments = vec!["--cache-size".into(), "1MiB".into()];
    group.started().await
}

fn txn(requests: impl IntoIterator<Item = Request>) -> TxnRequest {
    let success = requests.into_iter().map(|request| RequestOp { request: Some(request) }).collect();
    TxnRequest { success, ..Default::default() }
}

/// Writes `k/NNNN` in one transaction, and returns its revision.
async fn write(
    client: &Client,
    numbers: impl Iterator<Item = usize>,
    value: impl Fn(usize) -> Vec<u8>,
) -> i64 {
    let puts = numbers.map(|number| Request::RequestPut(put(format!("k/{number:04}"), value(number))));
    client.txn(txn(puts)).await.unwrap().header.unwrap().revision
}

/// Reads `k/` in pages that are too small to be streamed.
async fn paged(client: &Client, revision: i64) -> Vec<KeyValue> {
    let (mut all, mut request) = (Vec::new(), RangeRequest { limit: 20, revision, ..prefix("k/") });
    loop {
        let page = client.range(request.clone()).await.unwrap();
        all.extend(page.kvs);
        if !page.more {
            return all;
        }
        request.key = [&all.last().unwrap().key[..], &[0]].concat().into();
    }
}

fn pairs(kvs: Vec<KeyValue>) -> BTreeMap<Bytes, Bytes> {
    kvs.into_iter().map(|pair| (pair.key, pair.value)).collect()
}

async fn load_pipe(group: &Group, input: &[u8]) -> Output {
    run(BINARY, &["load", "--json", "--endpoints", &group.endpoint(0)], input).await
}

async fn load_file(group: &Group, input: &[u8]) -> Output {
    let path = group.directory.path().join("input.jsonl");
    fs::write(&path, input).unwrap();
    group.command(&["load", "--json", path.to_str().unwrap()]).await
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[tokio::test]
async fn a_streamed_range_equals_the_same_keys_read_in_pages() {
    let group = small_cache(1).await;
    let client = group.client();
    let old = write(&client, 0..2000, |number| vec![number as u8; number % 600]).await;
    let new = write(&client, (0..2000).step_by(3), |number| vec![!number as u8; number % 500]).await;
    let (before, all) = (paged(&client, old).await, paged(&client, new).await);
    let only =
        |revision| all.iter().filter(|pair| pair.mod_revision == revision).cloned().collect::<Vec<_>>();
    let keys = all.iter().map(|pair| KeyValue { value: Bytes::new(), ..pair.clone() }).collect();
    let mut by_value = all.clone();
    by_value.sort_by_key(|pair| pair.value.clone());
    let sorted = |target: SortTarget, order: SortOrder| RangeRequest {
        sort_target: target.into(),
        sort_order: order.into(),
        ..prefix("k/")
    };
    let cases = [
        (prefix("k/"), all.clone()),
        (RangeRequest { revision: old, ..prefix("k/") }, before),
        (RangeRequest { keys_only: true, ..prefix("k/") }, keys),
        (RangeRequest { min_mod_revision: new, ..prefix("k/") }, only(new)),
        (RangeRequest { max_mod_revision: old, ..prefix("k/") }, only(old)),
        (sorted(SortTarget::Key, SortOrder::Descend), all.iter().rev().cloned().collect()),
        (sorted(SortTarget::Mod, SortOrder::Descend), [only(new), only(old)].concat()),
        (sorted(SortTarget::Value, SortOrder::Ascend), by_value),
    ];
    let header = client.range(get("k/0000")).await.unwrap().header;
    for (request, expected) in cases {
        for limit in [0, 500] {
            let request = RangeRequest { limit, ..request.clone() };
            let expected = if limit == 0 { &expected[..] } else { &expected[..500] };
            let response = group.kv(0).range(request.clone()).await.unwrap().into_inner();
            assert!(response.kvs == expected, "{request:?}");
            assert_eq!((response.header, response.count, response.more), (header, 2000, limit > 0));

            let response = group.kv(0).txn(txn([Request::RequestRange(request.clone())])).await.unwrap();
            let inner = &response.get_ref().responses[0].response;
            assert!(
                matches!(inner, Some(Response::ResponseRange(range)) if range.kvs == expected),
                "{request:?}"
            );
        }
    }
}

#[tokio::test]
async fn more_large_reads_than_the_budget_holds_all_finish_and_one_too_large_is_refused() {
    let group = small_cache(1).await;
    let client = group.client();
    let value = |number: usize| vec![9 - number as u8; 6 << 20];
    write(&client, 0..4, value).await;
    let by_value = RangeRequest { sort_target: SortTarget::Value.into(), ..prefix("k/") };
    let read = async |index: usize| {
        let (request, order) =
            if index < 3 { (by_value.clone(), [3, 2, 1, 0]) } else { (prefix("k/"), [0, 1, 2, 3]) };
        let kvs = client.range(request).await.unwrap().kvs;
        kvs.len() == 4 && kvs.iter().zip(order).all(|(pair, number)| pair.value == value(number))
    };
    assert_eq!(join_all((0..8).map(read)).await, [true; 8]);

    let refusal = group.kv(0).txn(txn(vec![Request::RequestRange(prefix("k/")); 22])).await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    assert_eq!(refusal.metadata().get("matchpoint-outcome").unwrap(), "not-applied");
}

#[tokio::test]
async fn damage_that_a_stream_meets_fails_the_call_and_names_the_key() {
    // A value that is read whole, and one that is read in pieces.
    for value_bytes in [100_000, 300_000] {
        let mut group = small_cache(1).await;
        write(&group.client(), 0..9, |number| vec![b'a' + number as u8; value_bytes]).await;
        group.stop(0).await;
        group.start(0);
        group.settled().await;
        let path = group.data(0).join("log/0000000001.log");
        let offset = fs::read(&path).unwrap().windows(64).position(|bytes| bytes == [b'h'; 64]).unwrap();
        let file = fs::File::options().write(true).open(path).unwrap();
        file.write_all_at(b"x", (offset + value_bytes - 10) as u64).unwrap();

        // The first call learns of the loss in the middle of its message, and the second before it.
        assert!(group.kv(0).range(prefix("k/")).await.is_err());
        let error = group.kv(0).range(prefix("k/")).await.unwrap_err();
        assert!(error.message().contains("the value of key \"k/"), "{error:?}");
        group.put(put("other", "")).await;
    }
}

#[tokio::test]
async fn a_dump_under_writes_is_exactly_one_revision() {
    let group = small_cache(3).await;
    let (client, replica) = (group.client(), group.endpoint(group.others(group.master().await)[0]));
    client.put(put("other", "left out")).await.unwrap();
    let acknowledged = Cell::new(write(&client, 0..3000, |_| vec![b'.'; 500]).await);
    let done = Cell::new(false);
    let writer = async {
        for round in (0..).take_while(|_| !done.get()) {
            let value = |_| format!("round {round}").into_bytes();
            acknowledged.set(write(&client, (round % 100..3000).step_by(500), value).await);
        }
    };
    let dumper = async {
        for _ in 0..3 {
            let floor = acknowledged.get();
            let output =
                run(BINARY, &["dump", "--json", "--prefix", "k/", "--endpoints", &replica], b"").await;
            let summary: Value = serde_json::from_str(&output.stderr).expect(&output.stderr);
            let revision = summary["revision"].as_i64().unwrap();
            assert!(revision >= floor && summary["keys"] == 3000, "{summary}");
            let mut lines: Vec<_> = output.success().lines().map(String::from).collect();
            lines.sort();
            let text = |bytes: &Bytes| String::from_utf8(bytes.to_vec()).unwrap();
            let line =
                |pair: &KeyValue| json!({ "key": text(&pair.key), "value": text(&pair.value) }).to_string();
            assert!(lines == paged(&client, revision).await.iter().map(line).collect::<Vec<_>>());
        }
        done.set(true);
    };
    tokio::join!(writer, dumper);
}

#[tokio::test]
async fn a_dump_loads_into_another_group_byte_for_byte() {
    let mut source = small_cache(1).await;
    let client = source.client();
    write(&client, 0..5000, |number| number.to_le_bytes().into()).await;
    let odd: [(&[u8], &[u8]); 4] =
        [(b"\0", b""), (b"\xff\xfe", b"\r\n"), (b"a\n\"\\", b"\xc3"), ("\u{feff}é".as_bytes(), b" \0 ")];
    for (key, value) in odd {
        client.put(put(key, value)).await.unwrap();
    }
    // The longest line that a dump can have.
    client.put(put(vec![1; MAX_KEY_BYTES], vec![1; MAX_VALUE_BYTES])).await.unwrap();
    let expected = pairs(source.contents(0).await);

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("all.jsonl").display().to_string();
    let dumped = source.command(&["dump", &path, "--json"]).await.json();
    assert_eq!((&dumped["keys"], &dumped["revision"]), (&json!(5005), &json!(7)));
    source.stop(0).await;
    let failed = source.command(&["dump", &path, "--timeout", "200ms"]).await;
    assert_eq!(failed.code, Some(1));
    assert_eq!(
        fs::read_dir(&directory).unwrap().count(),
        1,
        "a failed dump leaves nothing, and keeps the last"
    );
    let failed = source.command(&["load", &path, "--timeout", "200ms"]).await;
    assert!(failed.stderr.contains("cannot write lines 1 to") && failed.stderr.contains("Nothing is loaded"));
    drop(source);

    let target = small_cache(1).await;
    let loaded = target.command(&["load", &path, "--json"]).await.json();
    assert_eq!((&loaded["pairs"], &loaded["bytes"]), (&dumped["keys"], &dumped["bytes"]));
    assert!(pairs(target.contents(0).await) == expected);
}

#[tokio::test]
async fn load_reads_text_however_it_was_saved_and_the_later_line_wins() {
    let group = small_cache(1).await;
    let forms: [fn(&str) -> Vec<u8>; 8] = [
        |text| text.into(),
        |text| format!("\u{feff}{}\r\n", text.replace('\n', "\r\n")).into(),
        |text| format!("\n \t\n{}\n\n", text.replace('\n', "\n\r\n")).into(),
        |text| text.replace('\n', "\n\u{feff}").into(),
        |text| utf16(&format!("\u{feff}{}\r\n", text.replace('\n', "\r\n")), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        |text| utf16(text, u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
    ];
    for (index, form) in forms.into_iter().enumerate() {
        // In UTF-16, the first of these characters has the byte of a line feed.
        let (key, value) = (index.to_string(), "\u{10a}é😀");
        let text = format!(
            "{}\n{}",
            json!({ "key": key, "value": "old" }),
            json!({ "key": key, "value": value, "version": 3 })
        );
        for output in [load_file(&group, &form(&text)).await, load_pipe(&group, &form(&text)).await] {
            assert_eq!(output.json()["pairs"], 2, "form {index}");
        }
        assert_eq!(group.client().range(get(key)).await.unwrap().kvs[0].value, value, "form {index}");
    }
    assert_eq!(load_pipe(&group, b"").await.json(), json!({ "pairs": 0, "bytes": 0, "revision": null }));
}

#[tokio::test]
async fn load_names_a_bad_line_and_says_how_far_it_came() {
    let group = small_cache(1).await;
    let good = "{\"key\":\"good\",\"value\":\"1\"}\n\n";
    let after_good = |bad: &[u8]| [good.as_bytes(), bad, b"\n{\"key\":\"later\",\"value\":\"\"}\n"].concat();
    let sized =
        |key: usize, value: usize| json!({ "key": "k".repeat(key), "value": "v".repeat(value) }).to_string();
    let in_utf16 = |bad: &[u8]| [&utf16(good, u16::to_le_bytes), bad].concat();
    let cases = [
        (after_good(b"[1]"), "not a JSON object"),
        (after_good(br#"{"key":"a","val"#), "not JSON"),
        (after_good(br#"{"key":"a","value":""} {}"#), "trailing characters"),
        (after_good(b"{}\r{}"), "carriage return"),
        (after_good(br#"{"value":"b"}"#), r#"neither "key" nor "key_base64""#),
        (after_good(br#"{"key":"a"}"#), r#"neither "value" nor "value_base64""#),
        (after_good(br#"{"key":"","value":"b"}"#), "the key is empty"),
        (after_good(br#"{"key":"a","value":7}"#), r#""value" is not a string"#),
        (after_good(br#"{"key":"a","key_base64":"YQ==","value":""}"#), "both"),
        (after_good(br#"{"key":"a","value_base64":"*"}"#), "not base64"),
        (after_good(br#"{"key":"a","value":"","lease":1}"#), r#""lease" is unknown"#),
        (after_good(b"{\"key\":\"\xe9\",\"value\":\"\"}"), "byte 9 is not UTF-8"),
        (after_good(sized(MAX_KEY_BYTES + 1, 0).as_bytes()), "the key has 8193 bytes"),
        (after_good(sized(1, MAX_VALUE_BYTES + 1).as_bytes()), "the value has 8388609 bytes"),
        (after_good(&vec![b' '; 64 << 20]), "over the limit of 67108864"),
        (in_utf16(b"{"), "middle of a UTF-16 character"),
        (in_utf16(b"\x00\xd8{\0"), "surrogate"),
    ];
    let check = |output: Output, why: &str, how_far: &str| {
        let says = ["line 3 of", why, how_far].iter().all(|part| output.stderr.contains(part));
        assert!(output.code == Some(1) && says, "{why}: {output:?}");
    };
    for (input, why) in &cases {
        check(load_file(&group, input).await, why, "Nothing is loaded");
    }
    for (start, why) in [(b"\xff\xfe\0\0", "UTF-32"), (b"\x1f\x8b\x08\0", "compressed")] {
        assert!(load_file(&group, start).await.stderr.contains(why));
    }
    assert_eq!(group.contents(0).await, []);
    for (input, why) in &cases {
        check(load_pipe(&group, input).await, why, "including line 1 is loaded");
    }
    assert_eq!(pairs(group.contents(0).await), [("good".into(), "1".into())].into());
}
