//! `get`: prints one key's value, or every record with a prefix.

use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::ensure;

use super::selection::selection;
use crate::arguments::Get;
use crate::results::record_json;
use crate::text::{escape, remark};

pub async fn run(Get { key, prefix, db, freshness, connection }: Get) -> anyhow::Result<()> {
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
