//! The `matchpoint` command.
//!
//! Start at [`commands`], which has a file for each command. The other modules are what the commands share:
//!
//! | Module | Job |
//! |---|---|
//! | [`arguments`] | The command line |
//! | [`settings`] | The settings of `serve`, from flags, variables and a file |
//! | [`etcd_settings`] | The same, as etcd has them |
//! | [`credentials`] | The TLS files, user and password with which a command connects |
//! | [`lines`] | Reads lines of text, in any common encoding |
//! | [`results`], [`text`], [`progress`] | Print results, users' bytes and progress bars |
//! | [`logging`] | A node's log |
//! | [`process`] | The allocator, threads, signals and child processes |

mod arguments;
mod commands;
mod credentials;
mod etcd_settings;
mod lines;
mod logging;
mod process;
mod progress;
mod results;
mod settings;
mod text;

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};

use crate::arguments::{Arguments, Command};
use crate::commands::serve;
use crate::process::{allocator, threads};

/// The code with which the argument parser exits too.
const EXIT_MISUSE: u8 = 2;
/// Tells a script that a write may have taken effect.
const EXIT_OUTCOME_UNKNOWN: u8 = 3;
/// The write is committed, but with less than the durability that was asked for.
const EXIT_TOO_FEW_ACKNOWLEDGEMENTS: u8 = 4;
/// Nothing was written, and another run may succeed.
const EXIT_CONFLICT: u8 = 5;

/// The command line. Under the name `etcd`, the binary is that one command.
fn words() -> Vec<OsString> {
    let mut words: Vec<_> = std::env::args_os().collect();
    if words.first().is_some_and(|program| Path::new(program).ends_with("etcd")) {
        words.insert(1, "etcd".into());
    }
    words
}

fn main() -> ExitCode {
    allocator::tune();
    let matches = Arguments::command().get_matches_from(words());
    let command = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    let innermost =
        std::iter::successors(Some(&matches), |outer| Some(outer.subcommand()?.1)).last().unwrap_or(&matches);
    let runtime = match command {
        Command::Serve(_) | Command::Etcd { .. } => {
            threads::runtime("consensus", serve::CORES_PER_CONSENSUS_THREAD)
        }
        Command::Bench(_) | Command::Ceiling { .. } => {
            threads::runtime("clients", serve::CORES_PER_CLIENT_THREAD)
        }
        _ => tokio::runtime::Runtime::new(),
    };
    let result = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(commands::run(command, innermost));
        // A thread that waits for a hung disk or a name server must not keep the process alive.
        runtime.shutdown_background();
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    text::remark(&format!("error: {error}"));
    match error.downcast_ref() {
        Some(matchpoint_client::Error::Unknown(_)) => ExitCode::from(EXIT_OUTCOME_UNKNOWN),
        Some(matchpoint_client::Error::BadEndpoint(_) | matchpoint_client::Error::BadCredentials(_)) => {
            ExitCode::from(EXIT_MISUSE)
        }
        Some(matchpoint_client::Error::TooFewAcknowledgements(_)) => {
            ExitCode::from(EXIT_TOO_FEW_ACKNOWLEDGEMENTS)
        }
        Some(matchpoint_client::Error::Conflict { .. }) => ExitCode::from(EXIT_CONFLICT),
        _ => ExitCode::FAILURE,
    }
}
