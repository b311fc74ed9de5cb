//! Finds the TLS files, the user and the password with which a command connects.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use matchpoint_client::limits::MAX_PASSWORD_BYTES;
use matchpoint_client::{ConnectOptions, Error, TlsFiles};

use crate::arguments::{Account, Identity, Tls};
use crate::settings::variable;

/// Room for the longest password in UTF-16, and for what follows it.
const MAX_FILE_BYTES: u64 = 8 * MAX_PASSWORD_BYTES as u64;

/// The value of the `MATCHPOINT_` variable for `name`. An empty variable counts as unset.
fn set<T: From<String>>(name: &str) -> Option<T> {
    std::env::var(variable(name)).ok().filter(|text| !text.is_empty()).map(T::from)
}

/// The first line, without a byte-order mark or its ending. Spaces are part of a password.
fn first_line(input: impl Read) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    input.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    let text = text.filter(|text| !text.contains('\0')).context("it is not text in UTF-8 or UTF-16")?;
    let line = text.trim_start_matches('\u{feff}').split(['\r', '\n']).next().unwrap_or_default();
    ensure!(!line.is_empty(), "its first line is empty");
    Ok(line.into())
}

fn password_in(path: &Path) -> anyhow::Result<String> {
    let read = File::open(path).map_err(Into::into).and_then(first_line);
    read.map_err(|why| anyhow!("cannot read a password from {}: {why}", path.display()))
}

impl Tls {
    pub fn or_variables(&self) -> Self {
        let given = |path: &Option<PathBuf>, name| path.clone().or_else(|| set(name));
        Self {
            tls_ca: given(&self.tls_ca, "tls-ca"),
            tls_cert: given(&self.tls_cert, "tls-cert"),
            tls_key: given(&self.tls_key, "tls-key"),
        }
    }

    /// `prefix` is that of the flags' names.
    pub fn files(&self, prefix: &str) -> anyhow::Result<Option<TlsFiles>> {
        match (self.tls_ca.clone().map(TlsFiles::trusting), &self.tls_cert, &self.tls_key) {
            (files, None, None) => Ok(files),
            (Some(files), Some(certificate), Some(key)) => Ok(Some(files.with_identity(certificate, key))),
            _ => Err(anyhow!(
                "a certificate needs all of --{prefix}tls-ca, --{prefix}tls-cert and --{prefix}tls-key"
            )),
        }
    }
}

impl Identity {
    pub fn options_or_variables(&self) -> Result<ConnectOptions, Error> {
        let (user, password_file) = (self.user.clone().or_else(|| set("user")), self.password_file.clone());
        Self { tls: self.tls.or_variables(), user, password_file }.options("", set("password"))
    }

    /// `password` is used if no flag gives one.
    pub fn options(&self, prefix: &str, password: Option<String>) -> Result<ConnectOptions, Error> {
        let gather = || {
            let options =
                self.tls.files(prefix)?.into_iter().fold(ConnectOptions::new(), ConnectOptions::tls);
            let Some(user) = &self.user else {
                ensure!(self.password_file.is_none(), "--{prefix}password-file needs --{prefix}user");
                return Ok(options);
            };
            Ok(match (&self.password_file, user.split_once(':'), password) {
                (Some(path), ..) => options.user(user, password_in(path)?),
                (None, Some((name, password)), _) => options.user(name, password),
                (None, None, Some(password)) => options.user(user, password),
                (None, None, None) => {
                    let asked = rpassword::prompt_password(format!("Password of {}: ", user.escape_debug()));
                    options.user(
                        user,
                        asked.map_err(|_| {
                            anyhow!(
                                "there is no terminal to ask for the password; give --{prefix}password-file"
                            )
                        })?,
                    )
                }
            })
        };
        gather().map_err(|error: anyhow::Error| Error::BadCredentials(error.to_string()))
    }
}

impl Account {
    pub fn new_password(&self) -> anyhow::Result<Option<String>> {
        Ok(match &self.new_password_file {
            _ if self.no_password => None,
            Some(path) => Some(password_in(path)?),
            None if io::stdin().is_terminal() => {
                let password = rpassword::prompt_password(format!("New password of {}: ", self.user.name.escape_debug()))?;
                ensure!(rpassword::prompt_password("The same again: ")? == password, "the two passwords differ, so nothing is changed");
                Some(password)
            }
            None => Some(first_line(io::stdin()).map_err(|why| {
                anyhow!("cannot read a password from standard input: {why}; or give --new-password-file or --no-password")
            })?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_the_first_line_however_the_file_was_saved() {
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [
            " pä:ss ".into(),
            " pä:ss \n\n".into(),
            "\u{feff} pä:ss \r\nmore".into(),
            utf16("\u{feff} pä:ss \r\n"),
        ] {
            let bytes: Vec<u8> = bytes;
            assert_eq!(first_line(&bytes[..]).unwrap(), " pä:ss ");
        }
        assert!(first_line(&b"\nsecret"[..]).is_err() && first_line(&b"p\xe4ss"[..]).is_err());
    }
}
