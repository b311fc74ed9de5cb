//! `put`, `get` and `del`.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{anyhow, ensure};
use matchpoint_client::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use matchpoint_client::{Error, Keys, Record, Written};
use serde_json::{Map, Value, json};

use crate::arguments::{Del, Get, Put};
use crate::text::{escape, insert_bytes, remark};

fn selection(key: &OsString, prefix: bool) -> anyhow::Result<Keys> {
    ensure!(prefix || !key.is_empty(), "the key is empty");
    ensure!(key.len() <= MAX_KEY_BYTES, "the key has {} bytes, over the limit of {MAX_KEY_BYTES}", key.len());
    Ok(if prefix { Keys::prefix(key.as_bytes()) } else { Keys::one(key.as_bytes()) })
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

/// Prints the result of a write that took effect, even if not with the durability that was asked for.
pub fn report(result: Result<Written, Error>, as_json: bool, counts: bool) -> anyhow::Result<()> {
    if let Ok(written) | Err(Error::TooFewAcknowledgements(written)) = &result {
        let mut object = json!({ "revision": written.revision, "token": written.token.to_string() });
        if counts {
            object["deleted"] = written.deleted.into();
        }
        match (as_json, counts) {
            (true, _) => confirm(object),
            (false, true) => confirm(written.deleted),
            (false, false) if result.is_ok() => confirm("OK"),
            (false, false) => {}
        }
    }
    Ok(result.map(drop)?)
}

pub async fn put(Put { key, value, db, ttl, writing }: Put) -> anyhow::Result<()> {
    let database = writing.client()?.database(&db.name);
    let database = ttl.map_or_else(|| database.clone(), |ttl| database.with_ttl(ttl));
    let value = value.map_or_else(read_value, |value| Ok(value.into_vec()))?;
    report(database.put(key.as_bytes(), value).await, writing.connection.json, false)
}

pub async fn delete(Del { key, prefix, db, writing }: Del) -> anyhow::Result<()> {
    let database = writing.client()?.database(&db.name);
    report(database.delete_range(selection(&key, prefix)?).await, writing.connection.json, true)
}

pub async fn get(Get { key, prefix, db, freshness, connection }: Get) -> anyhow::Result<()> {
    let database = connection.client()?.with_consistency(freshness.consistency()).database(&db.name);
    let mut cursor = database.scan(selection(&key, prefix)?);
    let (mut next, mut count, mut out) = (cursor.next().await?, 0, BufWriter::new(io::stdout()));
    if connection.json {
        write!(out, r#"{{"revision":{},"kvs":["#, cursor.position().map_or(0, |position| position.revision))?;
    }
    while let Some(record) = next {
        if connection.json {
            write!(out, "{}{}", if count == 0 { "" } else { "," }, record_json(&record))?;
        } else if prefix {
            writeln!(out, "{}\t{}", escape(&record.key), escape(&record.value))?;
        } else if out.get_ref().is_terminal() {
            record
                .value
                .split(|&byte| byte == b'\n')
                .try_for_each(|line| writeln!(out, "{}", escape(line)))?;
        } else {
            out.write_all(&record.value)?;
            writeln!(out)?;
        }
        (next, count) = (cursor.next().await?, count + 1);
    }
    if connection.json {
        writeln!(out, r#"],"count":{count}}}"#)?;
    } else if count == 0 {
        ensure!(prefix, "no such key");
        remark("no key has that prefix");
    }
    Ok(out.flush()?)
}

pub fn record_json(record: &Record) -> Value {
    let mut object = Map::new();
    insert_bytes(&mut object, "key", &record.key);
    insert_bytes(&mut object, "value", &record.value);
    object.insert("create_revision".into(), record.create_revision.into());
    object.insert("mod_revision".into(), record.revision.into());
    object.insert("version".into(), record.version.into());
    object.extend((record.ttl_ms > 0).then(|| ("ttl_ms".into(), record.ttl_ms.into())));
    object.into()
}
