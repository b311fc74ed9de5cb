//! `put`, `get` and `del`.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStringExt;

use anyhow::{anyhow, ensure};
use bytes::Bytes;
use matchpoint_client::etcd::{DeleteRangeRequest, KeyValue, PutRequest, RangeRequest, ResponseHeader};
use matchpoint_client::limits::MAX_VALUE_BYTES;
use matchpoint_client::prefix_range;
use serde_json::{Map, Value, json};

use crate::arguments::{Del, Get, Put};
use crate::pages::Pages;
use crate::text::{escape, insert_bytes, remark};

pub fn selection(key: OsString, prefix: bool) -> (Bytes, Bytes) {
    let (key, range_end) = if prefix { prefix_range(&key.into_vec()) } else { (key.into_vec(), Vec::new()) };
    (key.into(), range_end.into())
}

fn revision(header: Option<ResponseHeader>) -> i64 {
    header.unwrap_or_default().revision
}

/// The write has taken effect, so the command succeeds even if it cannot say so.
pub fn confirm(line: impl std::fmt::Display) {
    if let Err(error) = writeln!(io::stdout(), "{line}") {
        remark(&format!("warning: the write took effect, but the result cannot be printed: {error}"));
    }
}

fn read_value() -> anyhow::Result<Vec<u8>> {
    ensure!(!io::stdin().is_terminal(), "the value is missing; give it after the key, or pipe it in");
    let mut value = Vec::new();
    let read = io::stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value);
    read.map_err(|error| anyhow!("cannot read the value from standard input: {error}"))?;
    ensure!(value.len() <= MAX_VALUE_BYTES, "the value is over the limit of {MAX_VALUE_BYTES} bytes");
    Ok(value)
}

pub async fn put(Put { key, value, connection }: Put) -> anyhow::Result<()> {
    let client = connection.client()?;
    let value = value.map_or_else(read_value, |value| Ok(value.into_vec()))?;
    let request = PutRequest { key: key.into_vec().into(), value: value.into(), ..Default::default() };
    let revision = revision(client.put(request).await?.header);
    let line = if connection.json { json!({ "revision": revision }).to_string() } else { "OK".into() };
    confirm(line);
    Ok(())
}

pub async fn delete(Del { key, prefix, connection }: Del) -> anyhow::Result<()> {
    let (key, range_end) = selection(key, prefix);
    let response =
        connection.client()?.delete_range(DeleteRangeRequest { key, range_end, prev_kv: false }).await?;
    let (deleted, revision) = (response.deleted, revision(response.header));
    let line =
        if connection.json { json!({ "deleted": deleted, "revision": revision }) } else { deleted.into() };
    confirm(line);
    Ok(())
}

pub async fn get(Get { key, prefix, connection }: Get) -> anyhow::Result<()> {
    let (key, range_end) = selection(key, prefix);
    let mut pages = Pages::new(connection.client()?, RangeRequest { key, range_end, ..Default::default() });
    let mut out = BufWriter::new(io::stdout());
    let mut count = 0;
    while let Some(page) = pages.next().await? {
        if connection.json && count == 0 {
            write!(out, r#"{{"revision":{},"kvs":["#, pages.revision())?;
        }
        for pair in page {
            if connection.json {
                write!(out, "{}{}", if count == 0 { "" } else { "," }, to_json(&pair))?;
            } else if prefix {
                writeln!(out, "{}\t{}", escape(&pair.key), escape(&pair.value))?;
            } else if out.get_ref().is_terminal() {
                pair.value
                    .split(|&byte| byte == b'\n')
                    .try_for_each(|line| writeln!(out, "{}", escape(line)))?;
            } else {
                out.write_all(&pair.value)?;
                writeln!(out)?;
            }
            count += 1;
        }
    }
    if connection.json {
        writeln!(out, r#"],"count":{count}}}"#)?;
    } else if count == 0 {
        remark(if prefix { "no key has that prefix" } else { "no such key" });
    }
    Ok(out.flush()?)
}

pub fn to_json(pair: &KeyValue) -> Value {
    let mut object = Map::new();
    insert_bytes(&mut object, "key", &pair.key);
    insert_bytes(&mut object, "value", &pair.value);
    object.insert("create_revision".into(), pair.create_revision.into());
    object.insert("mod_revision".into(), pair.mod_revision.into());
    object.insert("version".into(), pair.version.into());
    object.into()
}
