//! The commands that `txn` reads. Their names are a contract.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use anyhow::anyhow;
use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, ValueEnum};
use matchpoint_client::LockMode;

use super::words::{Word, split};
use crate::arguments::{TTLS, duration};

#[derive(Clone, Copy, ValueEnum)]
pub enum Mode {
    Shared,
    Update,
    Exclusive,
}

impl From<Mode> for LockMode {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Shared => Self::Shared,
            Mode::Update => Self::Update,
            Mode::Exclusive => Self::Exclusive,
        }
    }
}

#[derive(Args)]
pub struct Locking {
    #[arg(default_value = "exclusive", ignore_case = true)]
    pub mode: Mode,
    #[arg(long)]
    pub no_wait: bool,
}

#[derive(Args)]
pub struct Value {
    pub value: OsString,
    #[arg(long, value_name = "DURATION", value_parser = duration(TTLS))]
    pub ttl: Option<Duration>,
}

#[derive(Parser)]
#[command(
    multicall = true,
    disable_help_subcommand = true,
    disable_help_flag = true,
    help_template = "{subcommands}"
)]
pub enum Command {
    /// KEY: print its value
    Get { key: OsString },
    /// KEY: wait for an update lock on it, and print its value
    GetForUpdate { key: OsString },
    /// [PREFIX] [--reverse]: print the keys that start with it, and their values
    Scan {
        prefix: Option<OsString>,
        #[arg(long)]
        reverse: bool,
    },
    /// [PREFIX]: count those
    Count { prefix: Option<OsString> },
    /// KEY VALUE [--ttl DURATION]
    Put {
        key: OsString,
        #[command(flatten)]
        value: Value,
    },
    /// KEY VALUE [--ttl DURATION]: fail if the key has a value
    PutIfAbsent {
        key: OsString,
        #[command(flatten)]
        value: Value,
    },
    /// KEY EXPECTED VALUE [--ttl DURATION]: fail unless the key has the expected value
    Cas {
        key: OsString,
        expected: OsString,
        #[command(flatten)]
        value: Value,
    },
    /// KEY [--prefix]: delete it, or every key that starts with it, and print how many records went
    #[command(alias = "delete")]
    Del {
        key: OsString,
        #[arg(long)]
        prefix: bool,
    },
    /// KEY [shared|update|exclusive] [--no-wait]
    Lock {
        key: OsString,
        #[command(flatten)]
        locking: Locking,
    },
    /// [shared|update|exclusive] [--no-wait]: lock the whole database
    LockDb(Locking),
    /// NAME: work in this database from here on
    Use { name: String },
    /// NAME
    Savepoint { name: String },
    /// [[to] SAVEPOINT]: undo the writes since it, or without one abort
    #[command(alias = "rollback-to")]
    Rollback {
        #[arg(value_name = "SAVEPOINT", num_args = 0..=2)]
        words: Vec<String>,
    },
    /// Take the snapshot now, and not at the first command
    Begin,
    /// Make the writes take effect. The next command starts another transaction
    Commit,
    /// ID: leave the transaction for `matchpoint prepared commit` or `rollback`
    Prepare { id: String },
    /// Discard the writes
    Abort,
    /// Print this list
    Help,
    /// End as at the end of the input
    #[command(alias = "exit")]
    Quit,
}

/// Puts the flags first and the rest after `--`, so that only an unquoted word can be a flag.
fn arguments(name: &str, mut words: impl Iterator<Item = Word>) -> impl Iterator<Item = OsString> {
    let (mut flags, mut rest) = (vec![name.into()], vec![b"--".to_vec()]);
    while let Some(Word { bytes, is_quoted }) = words.next() {
        if is_quoted || !bytes.starts_with(b"--") {
            rest.push(bytes);
        } else {
            let value = (bytes == b"--ttl").then(|| words.next()).flatten();
            flags.extend([bytes].into_iter().chain(value.map(|word| word.bytes)));
        }
    }
    flags.into_iter().chain(rest).map(OsString::from_vec)
}

impl Command {
    /// `None` for a blank line or a comment.
    pub fn read(line: &str) -> anyhow::Result<Option<Self>> {
        let mut words = split(line)?.into_iter();
        let Some(first) = words.next() else { return Ok(None) };
        let name = String::from_utf8_lossy(&first.bytes).to_ascii_lowercase().replace('_', "-");
        // The parser would take only the last part of a path for the name.
        let usage = Self::command()
            .find_subcommand(&name)
            .and_then(|found| found.get_about())
            .map(ToString::to_string);
        let usage = usage.ok_or_else(|| anyhow!("\"{name:.40}\" is not a command; `help` lists them"))?;
        Self::try_parse_from(arguments(&name, words)).map(Some).map_err(|error| {
            let text = error.to_string();
            let why = match error.kind() {
                ErrorKind::MissingRequiredArgument => "a word is missing",
                ErrorKind::UnknownArgument if text.contains("argument '--") => {
                    "a flag is unknown; put a key or a value that starts with -- in quotes"
                }
                ErrorKind::UnknownArgument => "there is a word too many; put a value with spaces in quotes",
                _ => text.lines().next().unwrap_or_default().trim_start_matches("error: "),
            };
            anyhow!("{why} ({name} {usage})")
        })
    }

    pub fn help() -> String {
        Self::command().render_help().to_string()
    }
}
