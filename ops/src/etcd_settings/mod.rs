//! etcd's settings, as `matchpoint etcd` takes them: from flags and `ETCD_` variables, or else from a YAML file.
//!
//! | Module | Job |
//! |---|---|
//! | [`flags`] | Lists etcd's flags, and what becomes of each |
//! | [`mod@file`] | Reads the YAML file |
//! | [`values`] | Reads URLs, durations and numbers as etcd writes them |
//! | [`node`] | Makes a node's configuration of the settings |
//! | [`tls`] | Does that for the certificates |

mod file;
mod flags;
mod node;
#[cfg(test)]
mod tests;
mod tls;
mod values;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{anyhow, bail};

use self::flags::{Flag, Treatment};
pub use self::flags::{in_etcds_terms, usage};

const PREFIX: &str = "ETCD_";

struct Given {
    flag: &'static Flag,
    text: String,
    /// The flag, the variable or the key, as the operator wrote it.
    source: String,
}

/// What the command line asks for.
pub enum Request {
    Help,
    Version,
    Serve(EtcdSettings),
}

#[derive(Default)]
pub struct EtcdSettings {
    /// By the flag's name. An empty value is left out, since it means the default to etcd.
    given: BTreeMap<&'static str, Given>,
    /// A line for the log about each setting that has no effect.
    pub ignored: Vec<String>,
}

fn flag_of(variable: &str) -> Option<&'static Flag> {
    Flag::named(&variable.strip_prefix(PREFIX)?.to_lowercase().replace('_', "-"))
}

/// The variables of this process that an etcd would take as its settings.
pub fn set_variables() -> Vec<String> {
    let set = std::env::vars_os().filter(|(_, value)| !value.is_empty());
    set.filter_map(|(name, _)| name.into_string().ok()).filter(|name| flag_of(name).is_some()).collect()
}

fn text_of(word: OsString) -> anyhow::Result<String> {
    word.into_string().map_err(|word| anyhow!("{word:?} is not UTF-8"))
}

impl Request {
    /// Reads `words` as Go does: a flag has one dash or two, and only a switch may stand without a value.
    pub fn parse(
        words: impl IntoIterator<Item = OsString>,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> anyhow::Result<Self> {
        let mut settings = EtcdSettings::default();
        for (name, value) in variables {
            if let Some((name, flag)) = name.to_str().and_then(|name| Some((name, flag_of(name)?))) {
                settings.set(flag, text_of(value)?, name.into());
            } else if name.as_encoded_bytes().starts_with(PREFIX.as_bytes()) {
                settings.ignored.push(format!("{} is ignored: etcd has no such setting", name.display()));
            }
        }
        let mut words = words.into_iter().map(text_of);
        while let Some(word) = words.next().transpose()? {
            let Some(typed) = word.strip_prefix("--").or(word.strip_prefix('-')) else {
                bail!("{word:?} is not a flag; give a switch its value as in --client-cert-auth=false");
            };
            let (name, value) =
                typed.split_once('=').map_or((typed, None), |(name, value)| (name, Some(value)));
            let flag = match name {
                "h" | "help" => return Ok(Self::Help),
                "version" => return Ok(Self::Version),
                "" => continue,
                _ => Flag::named(name).ok_or_else(|| {
                    anyhow!("etcd has no flag --{name}; the nearest is --{}", Flag::nearest(name).name)
                })?,
            };
            let text = match value {
                Some(value) => value.into(),
                None if flag.is_switch => "true".into(),
                None => words.next().ok_or_else(|| anyhow!("--{name} needs a value"))??,
            };
            settings.set(flag, text, format!("--{name}"));
        }
        if let Some(Given { text: path, .. }) = settings.given.remove("config-file") {
            let line = |other: Given| format!("{} is ignored: as in etcd, {path} replaces it", other.source);
            settings = EtcdSettings {
                ignored: settings.given.into_values().map(line).collect(),
                ..Default::default()
            };
            file::read(Path::new(&path), &mut settings)?;
        }
        settings.screen()?;
        Ok(Self::Serve(settings))
    }
}

impl EtcdSettings {
    fn set(&mut self, flag: &'static Flag, text: String, source: String) {
        match text.trim() {
            "" => self.given.remove(flag.name),
            text => self.given.insert(flag.name, Given { flag, text: text.into(), source }),
        };
    }

    /// Fails on a setting that cannot be honoured, and notes those that need not be.
    fn screen(&mut self) -> anyhow::Result<()> {
        for Given { flag, text, source } in self.given.values() {
            let is_off = if flag.is_switch { !self.is_on(flag.name)? } else { text == "off" };
            match flag.treatment {
                Treatment::Ignored(why) => self.ignored.push(format!("{source} is ignored: {why}")),
                Treatment::Refused(why) if !is_off => bail!("{source} cannot be honoured: {why}"),
                _ => {}
            }
        }
        Ok(())
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.find(name).map(|given| &*given.text)
    }

    fn find(&self, name: &str) -> Option<&Given> {
        assert!(Flag::named(name).is_some(), "etcd has no flag {name}");
        self.given.get(name)
    }

    /// The error names the setting's source.
    fn parsed<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> anyhow::Result<Option<T>> {
        let parse = |Given { text, source, .. }: &Given| {
            parse(text).map_err(|why| anyhow!("{source} cannot be {text:?}: {why}"))
        };
        self.find(name).map(parse).transpose()
    }

    fn list<T>(&self, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> anyhow::Result<Vec<T>> {
        Ok(self.parsed(name, |text| crate::arguments::items(text).map(parse).collect())?.unwrap_or_default())
    }

    fn words(&self, name: &str) -> Vec<String> {
        crate::arguments::items(self.text(name).unwrap_or_default()).map(String::from).collect()
    }

    fn is_on(&self, name: &str) -> anyhow::Result<bool> {
        Ok(self.parsed(name, values::switch)?.unwrap_or(false))
    }
}
