//! The `matchpoint` command.

mod access;
mod allocator;
mod arguments;
mod backup;
mod bench;
mod certs;
mod credentials;
mod databases;
mod drill;
mod dump;
mod events;
mod export;
mod from_etcd;
mod import;
mod keys;
mod logging;
mod members;
mod progress;
mod recover;
mod serve;
mod settings;
mod signals;
mod space;
mod status;
mod text;
mod threads;
mod txn;
mod up;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches};

use crate::arguments::{Arguments, Command, ConfigCommand, LogCommand};
use crate::settings::Settings;

/// As the argument parser exits.
const EXIT_MISUSE: u8 = 2;
/// Tells a script that a write may have taken effect.
const EXIT_OUTCOME_UNKNOWN: u8 = 3;
/// The write is committed, but with less than the durability that was asked for.
const EXIT_TOO_FEW_ACKNOWLEDGEMENTS: u8 = 4;
/// Nothing was written, and another run may succeed.
const EXIT_CONFLICT: u8 = 5;

/// `matches` is that of the innermost subcommand.
async fn run(command: Command, matches: &ArgMatches) -> anyhow::Result<()> {
    match command {
        Command::Serve(_) => serve::run(Settings::gather(matches)?.serve).await,
        Command::Config(ConfigCommand::Check { json, .. }) => Settings::gather(matches)?.show(json),
        Command::Drill(arguments) => drill::run(arguments).await,
        Command::Bench(arguments) => bench::run(arguments).await,
        Command::Ceiling { address } => bench::ceiling::run(address).await,
        Command::Transfer { name, connection } => status::transfer(&name, connection).await,
        Command::Member(command) => members::run(command).await,
        Command::Certs(arguments) => certs::run(arguments),
        Command::Auth(command) => access::auth(command).await,
        Command::User(command) => access::user(command).await,
        Command::Role(command) => access::role(command).await,
        Command::Events(arguments) => events::run(arguments).await,
        Command::Recover(arguments) => recover::run(arguments).await,
        Command::Health(connection) => status::health(connection).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "matchpoint", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Up(arguments) => up::run(arguments).await,
        Command::Put(arguments) => keys::put(arguments).await,
        Command::Get(arguments) => keys::get(arguments).await,
        Command::Del(arguments) => keys::delete(arguments).await,
        Command::Txn(arguments) => txn::run(arguments).await,
        Command::Db(command) => databases::run(command).await,
        Command::Prepared(command) => databases::prepared(command).await,
        Command::Token(arguments) => databases::token(arguments).await,
        Command::Watch(arguments) => watch::run(arguments).await,
        Command::ImportEtcd(arguments) => from_etcd::run(arguments).await,
        Command::Dump(arguments) => export::run(arguments).await,
        Command::Load(arguments) => import::run(arguments).await,
        Command::Backup(arguments) => backup::take::run(arguments).await,
        Command::Restore(arguments) => backup::restore::run(arguments).await,
        Command::Verify(arguments) => backup::verify::run(arguments),
        Command::Space(arguments) => space::run(arguments).await,
        Command::Status(arguments) => status::run(arguments).await,
        Command::Log(LogCommand::Dump(arguments)) => dump::run(arguments),
    }
}

fn main() -> ExitCode {
    allocator::tune();
    let matches = Arguments::command().get_matches();
    let command = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    let innermost =
        std::iter::successors(Some(&matches), |outer| Some(outer.subcommand()?.1)).last().unwrap_or(&matches);
    let runtime = match command {
        Command::Serve(_) => threads::runtime("consensus", serve::CORES_PER_CONSENSUS_THREAD),
        Command::Bench(_) | Command::Ceiling { .. } => {
            threads::runtime("clients", serve::CORES_PER_CLIENT_THREAD)
        }
        _ => tokio::runtime::Runtime::new(),
    };
    let result = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(run(command, innermost));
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
