//! How `auth`, `user` and `role` print their results.

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::arguments::Connection;
use crate::text::escape_controls;

pub fn print(connection: &Connection, text: String, json: Value) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", if connection.json { json.to_string() } else { text })?)
}

pub fn confirm(connection: &Connection, outcome: String) -> anyhow::Result<()> {
    print(connection, escape_controls(&outcome), json!({ "done": outcome }))
}
