//! Prints keys, values and names safely.
//!
//! They are users' bytes, so they may hold escape sequences that act on a terminal, or newlines that forge a line of
//! output. Whatever a command shows of them as text goes through here.

use std::fmt::Write;

use base64::Engine;
use comfy_table::{Table, presets};
use serde_json::{Map, Value};

fn push_escaped(out: &mut String, text: &str) {
    for c in text.chars() {
        let reorders_text = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders_text { out.extend(c.escape_default()) } else { out.push(c) }
    }
}

/// Prints a line on standard error. Failing to must not change the exit code, so it never panics.
pub fn remark(line: &str) {
    use std::io::Write;
    _ = writeln!(std::io::stderr(), "{}", escape_controls(line));
}

/// Such as `1 key` and `2 keys`.
pub fn counted(count: impl std::fmt::Display, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

pub fn escape_controls(text: &str) -> String {
    let mut out = String::new();
    push_escaped(&mut out, text);
    out
}

/// Text stays as it is. Backslashes, control characters and bytes that are not UTF-8 are escaped.
pub fn escape(bytes: &[u8]) -> String {
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        push_escaped(&mut out, &chunk.valid().replace('\\', "\\\\"));
        chunk.invalid().iter().for_each(|byte| _ = write!(out, "\\x{byte:02x}"));
    }
    out
}

/// Columns with no lines between them.
pub fn table<Row: IntoIterator<Item = String>>(
    header: &[&str],
    rows: impl IntoIterator<Item = Row>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(header);
    rows.into_iter().for_each(|row| _ = table.add_row(row.into_iter().map(|cell| escape_controls(&cell))));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// Sets `field` to the bytes as a string, or `field_base64` if they are not UTF-8.
pub fn insert_bytes(object: &mut Map<String, Value>, field: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok(text) => object.insert(field.into(), text.into()),
        Err(_) => {
            object.insert(format!("{field}_base64"), base64::prelude::BASE64_STANDARD.encode(bytes).into())
        }
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_and_everything_else_is_escaped() {
        assert_eq!(escape("é \"日\"".as_bytes()), "é \"日\"");
        assert_eq!(escape(b"a\n\t\\\x1b[2J\xff"), r"a\n\t\\\u{1b}[2J\xff");
    }
}
