//! The meaning of one line. An error never quotes a key or a value.

use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use matchpoint_client::limits::{MAX_KEY_BYTES, MAX_TTL, MAX_VALUE_BYTES};
use serde_json::{Map, Value};

/// `get --json` prints these beside a key and its value. The store assigns them anew.
const IGNORED_FIELDS: [&str; 3] = ["create_revision", "mod_revision", "version"];
const SHAPE: &str = r#"write one object a line, such as {"key":"a","value":"b"}"#;

pub struct Pair {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub ttl: Option<Duration>,
}

pub fn parse(line: &str) -> anyhow::Result<Pair> {
    ensure!(line.trim_start().starts_with('{'), "it is not a JSON object; {SHAPE}");
    let mut object: Map<String, Value> = serde_json::from_str(line).map_err(|error| {
        if line.contains("}\r{") {
            return anyhow!("a carriage return alone separates its objects; end each line with LF or CRLF");
        }
        // The parser sees one line, so the line number that it adds would mislead.
        let text = error.to_string();
        let why = text.rsplit_once(" at line ").map_or(&text[..], |(why, _)| why);
        anyhow!("it is not JSON ({why} at byte {}); {SHAPE}", error.column())
    })?;
    let key = take_bytes(&mut object, "key", MAX_KEY_BYTES)?;
    ensure!(!key.is_empty(), "the key is empty");
    let value = take_bytes(&mut object, "value", MAX_VALUE_BYTES)?;
    // Tools that keep a table of lines write `null` and `1000.0`.
    let ttl = object.remove("ttl_ms").filter(|ms| !ms.is_null()).map(|ms| {
        let ms = ms.as_f64().filter(|ms| (1.0..=MAX_TTL.as_millis() as f64).contains(ms));
        let why = || anyhow!("\"ttl_ms\" is not a number of milliseconds from 1 to {}", MAX_TTL.as_millis());
        ms.map(|ms| Duration::from_millis(ms.ceil() as u64)).ok_or_else(why)
    });
    if let Some(field) = object.keys().find(|field| !IGNORED_FIELDS.contains(&field.as_str())) {
        bail!("the field \"{field:.40}\" is unknown, and would be lost; remove it");
    }
    Ok(Pair { key, value, ttl: ttl.transpose()? })
}

/// The reverse of [`insert_bytes`](crate::text::insert_bytes).
fn take_bytes(object: &mut Map<String, Value>, field: &str, max_bytes: usize) -> anyhow::Result<Vec<u8>> {
    let encoded = format!("{field}_base64");
    let bytes = match (object.remove(field), object.remove(&encoded)) {
        (Some(Value::String(text)), None) => text.into_bytes(),
        (None, Some(Value::String(text))) => BASE64_STANDARD
            .decode(text)
            .map_err(|_| anyhow!("{encoded:?} is not base64; use the standard alphabet, with padding"))?,
        (Some(_), None) => bail!("{field:?} is not a string; put it in quotes"),
        (None, Some(_)) => bail!("{encoded:?} is not a string; put it in quotes"),
        (Some(_), Some(_)) => bail!("it has both {field:?} and {encoded:?}; keep one"),
        (None, None) => bail!("it has neither {field:?} nor {encoded:?}; {SHAPE}"),
    };
    ensure!(bytes.len() <= max_bytes, "the {field} has {} bytes, over the limit of {max_bytes}", bytes.len());
    Ok(bytes)
}
