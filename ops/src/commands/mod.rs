//! The commands. Each has a file or a folder of its own name, with a function `run`.
//!
//! | Where | Commands |
//! |---|---|
//! | here | `serve`, `etcd`, `up`, `config`, `member`, `transfer`, `recover`, `log dump`, `drill`, `bench`, `completions` |
//! | [`records`] | `put`, `get`, `del`, `compact`, `watch`, `txn`, `db`, `prepared`, `token` |
//! | [`monitor`] | `status`, `health`, `events`, `space` |
//! | [`security`] | `certs`, `auth`, `user`, `role` |
//! | [`backups`] | `backup`, `restore`, `verify`, `salvage` |
//! | [`copy`] | `dump`, `load`, `import-etcd`, `export-etcd` |

mod backups;
mod bench;
mod completions;
mod config;
mod copy;
mod drill;
mod etcd;
mod log_dump;
mod member;
mod monitor;
mod records;
mod recover;
pub mod security;
pub mod serve;
mod transfer;
mod up;

use clap::ArgMatches;

use crate::arguments::{Command, ConfigCommand, LogCommand};
use crate::settings::Settings;

/// `matches` is that of the innermost subcommand.
pub async fn run(command: Command, matches: &ArgMatches) -> anyhow::Result<()> {
    match command {
        Command::Serve(_) => serve::run(Settings::gather(matches)?.serve).await,
        Command::Etcd { flags } => etcd::run(flags).await,
        Command::Config(ConfigCommand::Check { json, .. }) => config::run(Settings::gather(matches)?, json),
        Command::Drill(arguments) => drill::run(arguments).await,
        Command::Bench(arguments) => bench::run(arguments).await,
        Command::Ceiling { address } => bench::ceiling::run(address).await,
        Command::Transfer { name, connection } => transfer::run(&name, connection).await,
        Command::Member(command) => member::run(command).await,
        Command::Certs(arguments) => security::certs::run(arguments),
        Command::Auth(command) => security::auth::run(command).await,
        Command::User(command) => security::user::run(command).await,
        Command::Role(command) => security::role::run(command).await,
        Command::Events(arguments) => monitor::events::run(arguments).await,
        Command::Recover(arguments) => recover::run(arguments).await,
        Command::Health(connection) => monitor::health::run(connection).await,
        Command::Completions { shell } => completions::run(shell),
        Command::Up(arguments) => up::run(arguments).await,
        Command::Put(arguments) => records::put::run(arguments).await,
        Command::Get(arguments) => records::get::run(arguments).await,
        Command::Del(arguments) => records::del::run(arguments).await,
        Command::Compact(arguments) => records::compact::run(arguments).await,
        Command::Txn(arguments) => records::txn::run(arguments).await,
        Command::Db(command) => records::db::run(command).await,
        Command::Prepared(command) => records::prepared::run(command).await,
        Command::Token(arguments) => records::token::run(arguments).await,
        Command::Watch(arguments) => records::watch::run(arguments).await,
        Command::ImportEtcd(arguments) => copy::import_etcd::run(arguments).await,
        Command::ExportEtcd(arguments) => copy::export_etcd::run(arguments).await,
        Command::Dump(arguments) => copy::dump::run(arguments).await,
        Command::Load(arguments) => copy::load::run(arguments).await,
        Command::Backup(arguments) => backups::backup::run(arguments).await,
        Command::Restore(arguments) => backups::restore::run(arguments).await,
        Command::Salvage(arguments) => backups::salvage::run(arguments).await,
        Command::Verify(arguments) => backups::verify::run(arguments),
        Command::Space(arguments) => monitor::space::run(arguments).await,
        Command::Status(arguments) => monitor::status::run(arguments).await,
        Command::Log(LogCommand::Dump(arguments)) => log_dump::run(arguments),
    }
}
