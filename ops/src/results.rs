//! Prints the results that several commands have in common, as text or as JSON.

use std::io::{self, Write};

use matchpoint_client::{Error, Record, Written};
use serde_json::{Map, Value, json};

use crate::text::{insert_bytes, remark};

/// The write has taken effect, so the command succeeds even if it cannot say so.
pub fn confirm(line: impl std::fmt::Display) {
    if let Err(error) = writeln!(io::stdout(), "{line}") {
        remark(&format!("warning: the write took effect, but the result cannot be printed: {error}"));
    }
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

/// Prints a line for each row, or one object with all of them under `field`.
pub fn list(as_json: bool, field: &str, rows: impl Iterator<Item = (String, Value)>) -> anyhow::Result<()> {
    let (lines, objects): (Vec<_>, Vec<_>) = rows.unzip();
    let lines = if as_json { vec![json!({ field: objects }).to_string()] } else { lines };
    Ok(lines.iter().try_for_each(|line| writeln!(io::stdout(), "{line}"))?)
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
