//! Writing data, and reading it back.

use std::fmt;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use futures_util::{StreamExt, stream};
use matchpoint_client::Client;
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::etcd::{DeleteRangeRequest, RangeRequest, RequestOp, TxnRequest};
use tokio::time::{sleep, timeout};

use crate::harness::{Group, PATIENCE, prefix, put};

const WRITERS: usize = 8;
const RETRY_DELAY: Duration = Duration::from_millis(50);
const PAGE_KEYS: i64 = 500;

#[derive(Clone, Copy)]
pub struct Shape {
    pub value_bytes: u64,
    pub puts_per_transaction: usize,
}

pub const LARGE: Shape = Shape { value_bytes: 64 << 10, puts_per_transaction: 16 };

#[derive(Default)]
pub struct Written {
    pub bytes: u64,
    /// Attempts that ended in any error. Each is repeated.
    pub refused: u64,
    time: Duration,
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = ByteSize((self.bytes as f64 / self.time.as_secs_f64()) as u64);
        write!(f, "{} in {:.1?}, {rate}/s, {} refused", ByteSize(self.bytes), self.time, self.refused)
    }
}

/// Neighbouring numbers get keys that are far apart, and no two get the same.
pub fn scattered(number: u64) -> String {
    format!("k/{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// A value follows from its key, so that a reader can check it.
fn value_of(key: &[u8], bytes: u64) -> Vec<u8> {
    let mut value = key.repeat((bytes as usize).div_ceil(key.len()));
    value.truncate(bytes as usize);
    value
}

/// Puts every key, through one node. It does without `Client`, whose retries would hide refusals.
pub async fn write(group: &Group, node: usize, shape: Shape, keys: impl Iterator<Item = String>) -> Written {
    let (kv, started) = (group.kv(node), Instant::now());
    let send = async |keys: Vec<String>| {
        let bytes = keys.len() as u64 * shape.value_bytes;
        let operation = |key: String| {
            let value = value_of(key.as_bytes(), shape.value_bytes);
            RequestOp { request: Some(Request::RequestPut(put(key, value))) }
        };
        let request = TxnRequest { success: keys.into_iter().map(operation).collect(), ..Default::default() };
        let (mut refused, first_try) = (0, Instant::now());
        while let Err(status) =
            timeout(PATIENCE, kv.clone().txn(request.clone())).await.expect("a write hangs")
        {
            assert!(first_try.elapsed() < PATIENCE, "a write is still refused: {status}");
            refused += 1;
            sleep(RETRY_DELAY).await;
        }
        (bytes, refused)
    };
    let mut sent = stream::iter(keys).chunks(shape.puts_per_transaction).map(&send).buffer_unordered(WRITERS);
    let mut written = Written::default();
    while let Some((bytes, refused)) = sent.next().await {
        (written.bytes, written.refused) = (written.bytes + bytes, written.refused + refused);
    }
    Written { time: started.elapsed(), ..written }
}

pub async fn delete(client: &Client, start: &str) {
    let RangeRequest { key, range_end, .. } = prefix(start);
    client.delete_range(DeleteRangeRequest { key, range_end, ..Default::default() }).await.unwrap();
}

/// How many keys with this start have the value that they were given, on one node.
pub async fn count_intact(group: &Group, node: usize, start: &'static str, shape: Shape) -> u64 {
    let client = Client::new([group.endpoint(node)]).unwrap().with_timeout(PATIENCE);
    let (mut dump, mut intact) = (client.dump(start.into()).await.unwrap(), 0);
    while let Some(pairs) = dump.next_pairs().await.unwrap() {
        intact +=
            pairs.iter().filter(|pair| pair.value == value_of(&pair.key, shape.value_bytes)).count() as u64;
    }
    intact
}

/// Sums up one node's keys at a revision, with their values, revisions and versions.
pub async fn digest(group: &Group, node: usize, revision: u64) -> String {
    let client = Client::new([group.endpoint(node)]).unwrap().with_timeout(PATIENCE);
    let mut request = RangeRequest { limit: PAGE_KEYS, revision: revision as i64, ..prefix("") };
    let (mut hasher, mut keys) = (crc32fast::Hasher::new(), 0);
    loop {
        let page = client.range(request.clone()).await.unwrap();
        for pair in &page.kvs {
            let numbers = [pair.create_revision, pair.mod_revision, pair.version].map(i64::to_le_bytes);
            [&pair.key[..], &pair.value, numbers.as_flattened()].iter().for_each(|part| hasher.update(part));
            keys += 1;
        }
        match page.kvs.last().filter(|_| page.more) {
            Some(last) => request.key = [&last.key[..], &[0]].concat().into(),
            None => return format!("{keys} keys with checksum {:08x}", hasher.finalize()),
        }
    }
}
