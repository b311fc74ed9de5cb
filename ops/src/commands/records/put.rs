//! `put`: writes one key, with a value from the command line or standard input.

use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{anyhow, ensure};
use matchpoint_client::limits::MAX_VALUE_BYTES;

use crate::arguments::Put;
use crate::results::report;

fn read_value() -> anyhow::Result<Vec<u8>> {
    ensure!(!io::stdin().is_terminal(), "the value is missing; give it after the key, or pipe it in");
    let mut value = Vec::new();
    let read = io::stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value);
    read.map_err(|error| anyhow!("cannot read the value from standard input: {error}"))?;
    ensure!(value.len() <= MAX_VALUE_BYTES, "the value is over the limit of {MAX_VALUE_BYTES} bytes");
    Ok(value)
}

pub async fn run(Put { key, value, db, ttl, writing }: Put) -> anyhow::Result<()> {
    let database = writing.client()?.database(&db.name);
    let database = ttl.map_or_else(|| database.clone(), |ttl| database.with_ttl(ttl));
    let value = value.map_or_else(read_value, |value| Ok(value.into_vec()))?;
    report(database.put(key.as_bytes(), value).await, writing.connection.json, false)
}
