//! `etcd`: runs one node with etcd's own settings. A binary that is named `etcd` does nothing else.

use std::ffi::OsString;
use std::io::{self, Write};

use super::serve::Launch;
use crate::etcd_settings::{Request, in_etcds_terms, usage};
use crate::settings::Settings;

pub async fn run(words: Vec<OsString>) -> anyhow::Result<()> {
    let own = Settings::of_variables()?.serve;
    let settings = match Request::parse(words, std::env::vars_os())? {
        Request::Serve(settings) => settings,
        Request::Help => return Ok(write!(io::stdout(), "{}", usage())?),
        Request::Version => {
            let (etcd, own) = (own.etcd.etcd_version, env!("CARGO_PKG_VERSION"));
            return Ok(writeln!(io::stdout(), "etcd Version: {etcd}\nMatchpoint Version: {own}")?);
        }
    };
    let (log_format, log_level) = settings.logging()?;
    let launch = Launch {
        name: settings.name()?,
        directory: settings.directory()?,
        log_format,
        log_level,
        reword: in_etcds_terms,
    };
    launch
        .run(|| {
            settings.ignored.iter().for_each(|line| tracing::warn!("settings: {line}"));
            settings.config(&own)
        })
        .await
}
