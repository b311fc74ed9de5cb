//! The YAML file of `--config-file`. Most keys are the flags' names, and those for TLS lie in two sections.

use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use yaml_rust2::{Yaml, YamlLoader};

use super::EtcdSettings;
use super::flags::{Flag, Treatment};
use crate::settings::text_of;

/// The flag that `key` stands for within `section`, which is empty at the top of the file.
fn flag_of(section: &str, key: &str) -> Option<&'static Flag> {
    Flag::named(&match (section, key) {
        ("", _) => key.into(),
        ("client-transport-security", "allowed-cn" | "allowed-hostname") => format!("client-cert-{key}"),
        ("client-transport-security", "crl-file") => "client-crl-file".into(),
        ("client-transport-security", _) => key.into(),
        ("peer-transport-security", "allowed-cn" | "allowed-hostname") => format!("peer-cert-{key}"),
        ("peer-transport-security", _) => format!("peer-{key}"),
        _ => return None,
    })
}

/// The value as it would follow the flag.
fn flag_text(flag: &Flag, value: &Yaml) -> Option<String> {
    Some(match value {
        Yaml::Null => String::new(),
        // etcd reads YAML 1.1, which has more words for true and false.
        Yaml::String(word) if flag.is_switch => match &*word.to_lowercase() {
            "y" | "yes" | "on" => "true".into(),
            "n" | "no" | "off" => "false".into(),
            _ => word.clone(),
        },
        Yaml::String(text) | Yaml::Real(text) => text.clone(),
        Yaml::Integer(number) if flag.name == "watch-progress-notify-interval" => format!("{number}ns"),
        Yaml::Integer(number) => number.to_string(),
        Yaml::Boolean(holds) => holds.to_string(),
        Yaml::Array(items) => {
            items.iter().map(|item| flag_text(flag, item)).collect::<Option<Vec<_>>>()?.join(",")
        }
        _ => return None,
    })
}

fn read_section(path: &Path, section: &str, keys: &Yaml, settings: &mut EtcdSettings) -> anyhow::Result<()> {
    let Yaml::Hash(keys) = keys else {
        bail!(
            "{} does not hold settings; write each on its own line, like `data-dir: /var/lib/etcd`",
            path.display()
        )
    };
    for (key, value) in keys {
        let key = key
            .as_str()
            .ok_or_else(|| anyhow!("{} has a key that is not text", path.display()))?
            .to_lowercase();
        let source = format!("{} in {}", [section, &key].join(".").trim_start_matches('.'), path.display());
        let is_section = section.is_empty() && key.ends_with("-transport-security");
        match flag_of(section, &key).filter(|flag| flag.name != "config-file") {
            _ if value.is_null() => {}
            _ if key == "discovery-config" => {
                let flag = Flag::named("discovery-token").expect("it is in the table");
                let used = [&value["token"], &value["client"]["endpoints"], &value["endpoints"]];
                settings.set(
                    flag,
                    used.into_iter().filter_map(|value| flag_text(flag, value)).collect(),
                    source,
                );
            }
            Some(flag) if matches!(flag.treatment, Treatment::Ignored(_)) && value.is_hash() => {
                settings.set(flag, "a section".into(), source);
            }
            _ if is_section => {
                ensure!(value.is_hash(), "{source} is a section; indent its keys under it");
                read_section(path, &key, value, settings)?
            }
            Some(flag) => {
                let text =
                    flag_text(flag, value).ok_or_else(|| anyhow!("{source} must be one value, or a list"))?;
                settings.set(flag, text, source);
            }
            // Whoever wrote it relies on it.
            None if section.ends_with("-transport-security")
                && value.as_vec().is_none_or(|list| !list.is_empty()) =>
            {
                bail!("{source} cannot be honoured: there is no such setting of TLS")
            }
            None => settings.ignored.push(format!("{source} is ignored: etcd has no such setting")),
        }
    }
    Ok(())
}

pub(super) fn read(path: &Path, settings: &mut EtcdSettings) -> anyhow::Result<()> {
    let documents = YamlLoader::load_from_str(&text_of(path)?).map_err(|error| {
        anyhow!("line {} of {} is not YAML: {}", error.marker().line(), path.display(), error.info())
    })?;
    let mut documents = documents.iter().filter(|document| !document.is_null() && !document.is_badvalue());
    let first = documents.next();
    ensure!(documents.next().is_none(), "{} has several YAML documents; keep one", path.display());
    first.map_or(Ok(()), |keys| read_section(path, "", keys, settings))
}
