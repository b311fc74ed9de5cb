//! Where `serve` gets each setting: from its flag, else its variable, else the file, else its default.
//!
//! The flags are the only list of settings. A variable or a key becomes the flag's text, so all three are
//! read by the same parser. [`mod@file`] reads the file.

mod file;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use anyhow::anyhow;
use clap::error::ContextKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use serde_json::{Map, json};

pub use self::file::text_of;
use crate::arguments::Serve;
use crate::text::{remark, table};

const PREFIX: &str = "MATCHPOINT_";
const CONFIG: &str = "config";

struct Given {
    text: OsString,
    /// The flag, the variable or the file, as an error or `config check` names it.
    source: String,
}

pub struct Settings {
    pub serve: Serve,
    given: BTreeMap<String, Given>,
}

fn parser() -> Command {
    Serve::augment_args(Command::new("serve").no_binary_name(true))
}

fn name_of(argument: &Arg) -> &str {
    argument.get_long().expect("every setting is a long flag")
}

pub fn variable(name: &str) -> String {
    format!("{PREFIX}{}", name.to_uppercase().replace('-', "_"))
}

fn flag(name: &str, text: &OsString) -> OsString {
    [format!("--{name}=").as_ref(), text.as_os_str()].into_iter().collect()
}

/// The setting whose name is most like `typed`, and how alike they are, from 0 to 1.
fn nearest(typed: &str) -> (String, f64) {
    let likeness = |argument| (name_of(argument).to_owned(), strsim::jaro_winkler(typed, name_of(argument)));
    parser().get_arguments().map(likeness).max_by(|a, b| a.1.total_cmp(&b.1)).expect("there are settings")
}

impl Given {
    fn check(&self, name: &str) -> anyhow::Result<()> {
        parser().try_get_matches_from([flag(name, &self.text)]).map(drop).map_err(|error| {
            let choices =
                error.get(ContextKind::ValidValue).map(ToString::to_string).filter(|all| !all.is_empty());
            let why = std::error::Error::source(&error).map(ToString::to_string);
            let why = why.or(choices.map(|all| format!("give one of {all}"))).unwrap_or("it is empty".into());
            anyhow!("{}: {name} cannot be {:?}: {why}", self.source, self.text)
        })
    }
}

/// Other programs set variables with this prefix too, so only one that is nearly a setting gets a warning.
fn warn_of_typos() {
    for (key, _) in std::env::vars_os() {
        let Some(typed) = key.to_str().and_then(|key| key.strip_prefix(PREFIX)) else { continue };
        let (name, likeness) = nearest(&typed.to_lowercase().replace('_', "-"));
        if likeness > 0.9 && key != *variable(&name) {
            remark(&format!(
                "warning: {} is not a setting, and is ignored; did you mean {}?",
                key.display(),
                variable(&name)
            ));
        }
    }
}

impl Settings {
    /// For a command that takes none of the flags.
    pub fn of_variables() -> anyhow::Result<Self> {
        Self::gather(&parser().try_get_matches_from::<_, OsString>([])?)
    }

    /// `matches` holds the flags of `serve`.
    pub fn gather(matches: &ArgMatches) -> anyhow::Result<Self> {
        warn_of_typos();
        let mut given = BTreeMap::new();
        for argument in parser().get_arguments() {
            let (id, name) = (argument.get_id().as_str(), name_of(argument));
            let typed =
                matches.get_raw(id).filter(|_| matches.value_source(id) == Some(ValueSource::CommandLine));
            let typed = typed
                .into_iter()
                .flatten()
                .next()
                .map(|text| Given { text: text.into(), source: format!("--{name}") });
            // An empty variable is how a Compose file or a unit leaves one unset.
            let set = std::env::var_os(variable(name)).filter(|text| !text.is_empty());
            given.extend(
                typed
                    .or(set.map(|text| Given { text, source: variable(name) }))
                    .map(|found| (name.into(), found)),
            );
        }
        let from_file =
            given.get(CONFIG).map(|path: &Given| file::read(Path::new(&path.text))).transpose()?;
        // A value that is overridden today is checked too, so that it cannot stop a later start.
        given.iter().chain(from_file.iter().flatten()).try_for_each(|(name, found)| found.check(name))?;
        let given: BTreeMap<_, _> = from_file.into_iter().flatten().chain(given).collect();
        let matches =
            parser().try_get_matches_from(given.iter().map(|(name, found)| flag(name, &found.text)))?;
        Ok(Self { serve: Serve::from_arg_matches(&matches)?, given })
    }

    /// Prints each setting with its value and its source.
    pub fn show(self, as_json: bool) -> anyhow::Result<()> {
        let row = |argument: &Arg| {
            let (name, given) = (name_of(argument), self.given.get(name_of(argument)));
            let value = match given {
                _ if name == "data-dir" => Some(self.serve.directory().into()),
                Some(given) => Some(given.text.clone()),
                None => argument.get_default_values().first().map(OsString::from),
            };
            let value = value.map(|value| value.to_string_lossy().trim().to_owned());
            (name.to_owned(), value, given.map_or("default", |given| &given.source))
        };
        let rows: Vec<_> = parser().get_arguments().map(row).collect();
        let text = if as_json {
            let field = |(name, value, source)| (name, json!({ "value": value, "source": source }));
            serde_json::Value::from(rows.into_iter().map(field).collect::<Map<_, _>>()).to_string()
        } else {
            let cells = |(name, value, source): (_, Option<String>, &str)| {
                [name, value.unwrap_or("-".into()), source.into()]
            };
            table(&["SETTING", "VALUE", "FROM"], rows.into_iter().map(cells))
        };
        Ok(writeln!(io::stdout(), "{text}")?)
    }
}
