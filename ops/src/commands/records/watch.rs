//! `watch`: prints each change of a key, or of every key with a prefix, until a signal stops it.

use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStringExt;

use anyhow::bail;
use matchpoint_client::etcd::event::EventType;
use matchpoint_client::etcd::{Event, WatchCreateRequest};
use matchpoint_client::{Error, Record, prefix_range};
use serde_json::{Map, Value};

use crate::arguments::Watch;
use crate::process::signals::StopSignals;
use crate::results::record_json;
use crate::text::{escape, insert_bytes};

fn line(event: Event, json: bool) -> String {
    let (is_put, pair) = (event.r#type() == EventType::Put, event.kv.unwrap_or_default());
    let (kind, revision) = (if is_put { "put" } else { "delete" }, pair.mod_revision);
    if !json {
        let value = if is_put { format!("\t{}", escape(&pair.value)) } else { String::new() };
        return format!("{revision}\t{kind}\t{}{value}", escape(&pair.key));
    }
    let mut object = Map::from_iter([("type".into(), kind.into()), ("revision".into(), revision.into())]);
    let [revision, create_revision, version] =
        [revision, pair.create_revision, pair.version].map(|number| number as u64);
    match record_json(&Record {
        key: pair.key.clone(),
        value: pair.value,
        revision,
        create_revision,
        version,
        ttl_ms: 0,
    }) {
        Value::Object(fields) if is_put => object.extend(fields),
        _ => insert_bytes(&mut object, "key", &pair.key),
    }
    object.extend((pair.lease != 0).then(|| ("lease".into(), format!("{:x}", pair.lease).into())));
    Value::from(object).to_string()
}

async fn follow(Watch { key, prefix, from_revision, connection }: Watch) -> anyhow::Result<()> {
    anyhow::ensure!(prefix || !key.is_empty(), "the key is empty; add --prefix to watch every key");
    let (key, range_end) = if prefix { prefix_range(&key.into_vec()) } else { (key.into_vec(), Vec::new()) };
    let request = WatchCreateRequest {
        key: key.into(),
        range_end: range_end.into(),
        start_revision: from_revision.unwrap_or(0),
        ..Default::default()
    };
    let (mut watch, mut out) = (connection.client()?.watch(request).await?, BufWriter::new(io::stdout()));
    loop {
        let response = match watch.next_events().await {
            Err(error @ Error::Unavailable(_)) => {
                bail!("{error}; go on with --from-revision {}", watch.next_revision())
            }
            response => response?,
        };
        response
            .events
            .into_iter()
            .try_for_each(|event| writeln!(out, "{}", line(event, connection.json)))?;
        out.flush()?;
    }
}

pub async fn run(arguments: Watch) -> anyhow::Result<()> {
    let mut signals = StopSignals::catch()?;
    // A task of its own lets a signal end the command while its reader takes nothing.
    tokio::select! {
        biased;
        () = signals.next() => Ok(()),
        ended = tokio::spawn(follow(arguments)) => ended?,
    }
}
