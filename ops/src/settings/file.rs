//! The TOML file of `--config`. Its keys are the flags' names, with `-` or `_`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use toml::de::{DeTable, DeValue};

use super::{CONFIG, Given, nearest};
use crate::lines::Lines;

const MAX_BYTES: u64 = 1 << 20;
const LISTS: [&str; 6] = ["listen", "metrics-listen", "peers", "join", "allowed-hosts", "peer-allowed-names"];
const SWITCHES: [&str; 3] = ["insecure", "require-client-cert", "peer-allow-shared-cert"];

/// The file as UTF-8 with LF endings. Each line keeps its number, for the parser's errors.
pub fn text_of(path: &Path) -> anyhow::Result<String> {
    let unreadable = |error| anyhow!("cannot read {}: {error}", path.display());
    let file = File::open(path).map_err(unreadable)?.take(MAX_BYTES + 1);
    let (mut lines, mut text) = (Lines::new(file, "escapes").map_err(unreadable)?, Vec::new());
    while let Some(line) =
        lines.next().map_err(|why| anyhow!("line {} of {}: {why}", lines.number, path.display()))?
    {
        text.resize(lines.number as usize - 1, String::new());
        text.push(line);
    }
    ensure!(lines.read_bytes <= MAX_BYTES, "{} is over the limit of {MAX_BYTES} bytes", path.display());
    Ok(text.join("\n"))
}

fn scalar(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Float(number) => Some(number.as_str().into()),
        _ => None,
    }
}

/// The members may also be an array of `NAME=HOST:PORT`, or a table from name to address, and the other lists
/// arrays.
fn flag_text(name: &str, value: &DeValue) -> Option<String> {
    let items: Option<Vec<_>> = match value {
        DeValue::Array(items) if LISTS.contains(&name) => {
            items.iter().map(|item| scalar(item.get_ref())).collect()
        }
        DeValue::Table(members) if name == "peers" => members
            .iter()
            .map(|(member, address)| Some(format!("{}={}", member.get_ref(), scalar(address.get_ref())?)))
            .collect(),
        DeValue::Boolean(holds) if SWITCHES.contains(&name) => {
            return Some(holds.to_string());
        }
        other => return scalar(other),
    };
    items.map(|items| items.join(","))
}

pub(super) fn read(path: &Path) -> anyhow::Result<BTreeMap<String, Given>> {
    let text = text_of(path)?;
    let place = |offset: usize| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("line {line} of {}", path.display())
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let (place, why) =
            (place(error.span().map_or(0, |span| span.start)), error.message().trim().replace('\n', ", "));
        anyhow!("{place} is not TOML: {why}; write each setting like cache-size = \"1GiB\"")
    })?;
    let mut settings = BTreeMap::new();
    for (key, value) in table.get_ref() {
        let (source, typed) = (place(key.span().start), key.get_ref().replace('_', "-"));
        let (name, _) = nearest(&typed.to_lowercase());
        match value.get_ref() {
            _ if typed == CONFIG => bail!("{source}: one file cannot name another"),
            _ if typed == name => {}
            DeValue::Table(_) => {
                bail!("{source}: there is no section {typed:?}; put every setting at the top")
            }
            _ => bail!("{source}: there is no setting {:?}; the nearest is {name}", key.get_ref()),
        }
        let text = flag_text(&name, value.get_ref());
        let text = text.ok_or_else(|| {
            anyhow!("{source}: {name} cannot be a {}; give it as a string", value.get_ref().type_str())
        })?;
        // The file means the same from any working directory.
        let is_path = (name == "data-dir" || name.contains("tls-")) && !text.is_empty();
        let text: OsString = if is_path { path.with_file_name("").join(text).into() } else { text.into() };
        if let Some(Given { source: other, .. }) =
            settings.insert(name.clone(), Given { text, source: source.clone() })
        {
            bail!("{source}: {name} is also set on {other}");
        }
    }
    Ok(settings)
}
