//! The key browser. Without a quorum it shows this node's own copy, and says so.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use matchpoint_client::Keys;
use matchpoint_client::etcd::PutRequest;
use matchpoint_client::etcd::compare::{CompareTarget, TargetUnion};
use matchpoint_client::etcd::request_op::Request;
use matchpoint_client::v1::{Failure, Key, Position, Range, Record};
use matchpoint_engine::Span;
use serde_json::{Value, json};

use super::Fields;
use crate::access::Mode;
use crate::error::{Error, Kind};
use crate::eval::Abort;
use crate::native::{Database, check_key};
use crate::server::etcd::{compare, write_if};
use crate::server::shared::CallContext;
use crate::txn::{CommitOptions, DatabaseSummary, Mutation, Options, Reader, Scan, Transactions};

const DEFAULT_PAGE_RECORDS: u64 = 50;
const MAX_PAGE_RECORDS: u64 = 500;
/// A page ends early once it has read this much.
const MAX_PAGE_BYTES: usize = 32 << 20;
const PREVIEW_BYTES: usize = 256;
const SAVE_TIMEOUT: Duration = Duration::from_secs(10);

/// With the first `shown_bytes` of its value.
fn describe(record: &Record, shown_bytes: usize) -> Value {
    json!({
        "key": BASE64_STANDARD.encode(&record.key),
        "value": BASE64_STANDARD.encode(&record.value[..record.value.len().min(shown_bytes)]),
        "value_bytes": record.value.len(),
        "revision": record.revision.to_string(),
        "create_revision": record.create_revision.to_string(),
        "version": record.version,
        "ttl_ms": record.ttl_ms,
    })
}

/// The next `count` records of a scan that the caller may read, and whether more may follow.
fn browse(reader: &mut Reader, mut scan: Scan, count: usize) -> Result<(Vec<Value>, bool), Abort> {
    let Span { start, end } = scan.keys.clone();
    let mut left = Span { start: start.max(scan.resume.clone().unwrap_or_default().key), end };
    let mut records = Vec::new();
    let mut bytes = 0;
    while let Some(allowed) = reader.rights().first_from(Mode::Read, &scan.database, &left.start).cloned() {
        if records.len() > count || bytes >= MAX_PAGE_BYTES {
            records.truncate(count);
            return Ok((records, true));
        } else if !left.ends_after(&allowed.start) || left.is_empty() {
            break;
        }
        let start = left.start.clone().max(allowed.start);
        let end = left.end.iter().chain(&allowed.end).min().cloned();
        scan.keys = Span { start, end: end.clone() };
        scan.page_records = (count + 1 - records.len()) as u32;
        let page = reader.page(&scan)?;
        for record in &page.records {
            // With duplicates a value is short, and the next page starts after the whole of it.
            records.push(describe(record, if page.duplicates { usize::MAX } else { PREVIEW_BYTES }));
            scan.resume.get_or_insert_default().move_to(record, page.duplicates);
            bytes += record.value.len();
        }
        match end {
            _ if page.more => {}
            Some(end) => left.start = end,
            None => break,
        }
    }
    Ok((records, false))
}

fn changed_meanwhile() -> Failure {
    Kind::Conflict.because("somebody else has changed the key meanwhile, so nothing is saved").into()
}

impl Fields {
    fn key(&self) -> Result<Key, Error> {
        let key = Key { database: self.text("database").into(), key: self.bytes("key")?.unwrap_or_default() };
        check_key(&key.database, &key.key).map(|()| key)
    }
}

/// Adds `is_stale` to the object that `job` makes.
async fn browse_with(
    call: &CallContext,
    job: impl Fn(&mut Reader) -> Result<Value, Abort> + Send + 'static,
) -> Result<Value, Error> {
    let is_fresh = call.reads.try_to_linearize().await;
    let mut found = call.read_native(None, 1, move |_, reader| job(reader)).await?;
    found["is_stale"] = (!is_fresh).into();
    Ok(found)
}

pub(super) async fn list_databases(call: &CallContext) -> Result<Value, Error> {
    let describe = |DatabaseSummary { name, duplicates }| json!({ "name": name, "duplicates": duplicates });
    browse_with(call, move |reader| {
        Ok(json!({ "databases": reader.databases()?.into_iter().map(describe).collect::<Value>() }))
    })
    .await
}

pub(super) async fn list_keys(call: &CallContext, fields: &Fields) -> Result<Value, Error> {
    let Range { database, start, end } =
        Keys::prefix(fields.bytes("prefix")?.unwrap_or_default()).of(fields.text("database"));
    let value = fields.bytes("after_value")?.unwrap_or_default();
    let scan = Scan {
        resume: fields.bytes("after")?.map(|key| Position { revision: 0, key, value }),
        ..Scan::new(database, Span { start, end })
    };
    scan.check()?;
    let count = fields.number("limit").unwrap_or(DEFAULT_PAGE_RECORDS).clamp(1, MAX_PAGE_RECORDS);
    browse_with(call, move |reader| {
        browse(reader, scan.clone(), count as usize)
            .map(|(records, more)| json!({ "records": records, "more": more }))
    })
    .await
}

pub(super) async fn show_record(call: &CallContext, fields: &Fields) -> Result<Value, Error> {
    let key = fields.key()?;
    let memory = call.memory.clone();
    browse_with(call, move |reader| {
        let record = reader.get(&key.database, &key.key)?;
        memory.require_room(record.as_ref().map_or(0, |record| 2 * record.value.len()))?;
        Ok(json!({ "record": record.map(|record| describe(&record, usize::MAX)) }))
    })
    .await
}

/// Writes `value`, or deletes the key if there is none.
///
/// It fails if someone else has changed the key since the page read it at `revision`, which is 0 for a key that
/// did not exist. The key keeps its lease or its time to live. In a database with duplicates, `old_value` names
/// the pair to change, and `revision` is not checked.
pub(super) async fn save_record(
    call: &CallContext,
    transactions: &Arc<Transactions>,
    fields: &Fields,
) -> Result<Value, Failure> {
    let Key { database, key } = fields.key()?;
    let value = fields.bytes("value")?;
    let old_value = fields.bytes("old_value")?;
    let revision = fields.number("revision").ok_or_else(|| Error::unknown("the revision"))?;
    let options =
        Options { name: "console".into(), timeout: SAVE_TIMEOUT, is_internal: true, ..Options::default() };
    let mut transaction = transactions.begin(call.authorizer.clone(), options).await?;
    let found = transaction.get(database.clone(), key.clone()).await?.unwrap_or_default();
    let name = database.clone();
    let duplicates = call.read_native(None, 1, move |_, reader| Ok(reader.open(&name)?.1.duplicates)).await?;
    let change = match (value, old_value) {
        (value, expected @ Some(_)) if duplicates => {
            Mutation::Swap { database, key, expected, value, ttl_ms: 0 }
        }
        (Some(value), None) if duplicates => Mutation::Put { database, key, value, ttl_ms: 0 },
        _ if duplicates => return Err(Error::unknown("the value to delete").into()),
        _ if found.revision != revision => return Err(changed_meanwhile()),
        (Some(value), _) if revision > 0 && found.ttl_ms == 0 && Database::is_default(&database) => {
            return replace_under_lease(call, key, value, revision).await;
        }
        (Some(value), _) => Mutation::Put { database, key, value, ttl_ms: found.ttl_ms },
        (None, _) => Mutation::Delete { database, key },
    };
    if transaction.mutate(vec![change]).await?.is_declined {
        return Err(changed_meanwhile());
    }
    Ok(json!({ "revision": transaction.commit(CommitOptions::default()).await?.revision.to_string() }))
}

async fn replace_under_lease(
    call: &CallContext,
    key: Bytes,
    value: Bytes,
    revision: u64,
) -> Result<Value, Failure> {
    let is_unchanged = compare(&key, CompareTarget::Mod, TargetUnion::ModRevision(revision as i64));
    let put = Request::RequestPut(PutRequest { key, value, ignore_lease: true, ..Default::default() });
    match write_if(call, vec![is_unchanged], put).await? {
        (true, revision) => Ok(json!({ "revision": revision.to_string() })),
        (false, _) => Err(changed_meanwhile()),
    }
}
