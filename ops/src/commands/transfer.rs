//! `transfer`: has the master hand over to another member.

use std::io::{self, Write};

use serde_json::json;

use crate::arguments::Connection;

pub async fn run(name: &str, connection: Connection) -> anyhow::Result<()> {
    connection.client()?.transfer(name).await?;
    let text = match connection.json {
        true => json!({ "master": name }).to_string(),
        false => format!("{name} is master"),
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}
