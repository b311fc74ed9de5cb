//! Makes a port's TLS files and policy of etcd's settings.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use matchpoint_tls::{Files, Policy, Version, host_of};

use super::EtcdSettings;
use super::values::{choice, number, url};
use crate::commands::security::certs::self_signed;

/// Within the data directory. It holds the certificates of `--auto-tls` and `--peer-auto-tls`.
const AUTO_TLS: &str = ".auto-tls";
const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const MAX_YEARS: u32 = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Clients,
    Peers,
}

impl Side {
    fn flag(self, name: &str) -> String {
        if self == Self::Peers { format!("peer-{name}") } else { name.into() }
    }
}

impl EtcdSettings {
    /// For a side that has a URL with TLS.
    pub(super) fn tls(&self, side: Side) -> anyhow::Result<(Files, Policy)> {
        let (ca_flag, auth_flag) = (side.flag("trusted-ca-file"), side.flag("client-cert-auth"));
        let (ca, asks_for_certificates) = (self.text(&ca_flag), self.is_on(&auth_flag)?);
        let given = self.identity(side, "")?;
        let is_automatic = given.is_none() && self.is_on(&side.flag("auto-tls"))?;
        let mut policy = self.versions_and_ciphers()?;
        // As in etcd, a CA makes a certificate a must, and only the switch makes its name a user's.
        (policy.verifies_nobody, policy.hides_names) = (ca.is_none() || is_automatic, !asks_for_certificates);
        (policy.allowed_names, policy.allowed_hosts) = match side {
            Side::Clients => {
                (self.words("client-cert-allowed-cn"), self.words("client-cert-allowed-hostname"))
            }
            Side::Peers => (self.words("peer-cert-allowed-cn"), self.words("peer-cert-allowed-hostname")),
        };
        let is_selective =
            asks_for_certificates || !policy.allowed_names.is_empty() || !policy.allowed_hosts.is_empty();
        ensure!(
            !policy.verifies_nobody || !(is_selective || (side == Side::Peers && !is_automatic)),
            "certificates cannot be verified without --{ca_flag} and --{}, since the system's CAs are never trusted",
            side.flag("cert-file")
        );
        let (certificate, key) = match given {
            Some(given) => given,
            None if is_automatic => self.automatic_identity(side)?,
            None => {
                bail!("a URL with https needs --{} and --{}", side.flag("cert-file"), side.flag("key-file"))
            }
        };
        let ca = ca.filter(|_| !is_automatic).map_or(certificate.clone(), PathBuf::from);
        let files = Files::trusting(ca).with_identity(certificate, key);
        Ok(match self.identity(Side::Peers, "client-")?.filter(|_| side == Side::Peers) {
            Some((certificate, key)) => (files.with_caller_identity(certificate, key), policy),
            None => (files, policy),
        })
    }

    /// The certificate and the key whose flags start with `prefix`.
    fn identity(&self, side: Side, prefix: &str) -> anyhow::Result<Option<(PathBuf, PathBuf)>> {
        let [certificate, key] = ["cert-file", "key-file"].map(|name| side.flag(&format!("{prefix}{name}")));
        match (self.text(&certificate), self.text(&key)) {
            (Some(certificate), Some(key)) => Ok(Some((certificate.into(), key.into()))),
            (None, None) => Ok(None),
            _ => Err(anyhow!("give both --{certificate} and --{key}")),
        }
    }

    fn automatic_identity(&self, side: Side) -> anyhow::Result<(PathBuf, PathBuf)> {
        let (name, flags) = match side {
            Side::Clients => ("client", ["listen-client-urls", "advertise-client-urls"]),
            Side::Peers => ("peer", ["listen-peer-urls", "initial-advertise-peer-urls"]),
        };
        let urls = [self.list(flags[0], url)?, self.list(flags[1], url)?].concat();
        let hosts = urls.iter().filter(|url| !url.is_socket()).map(|url| host_of(&url.address).to_owned());
        let years = self.parsed("self-signed-cert-validity", number)?.unwrap_or(1).clamp(1, MAX_YEARS);
        self_signed(&self.directory()?.join(AUTO_TLS), name, hosts.collect(), YEAR * years)
    }

    fn versions_and_ciphers(&self) -> anyhow::Result<Policy> {
        let versions = [("TLS1.2", Version::Tls12), ("TLS1.3", Version::Tls13)];
        let least = self.parsed("tls-min-version", choice(&versions))?.unwrap_or(Version::Tls12);
        let most = self.parsed("tls-max-version", choice(&versions))?.unwrap_or(Version::Tls13);
        ensure!(least <= most, "--tls-min-version is above --tls-max-version");
        let mut policy = Policy::default();
        (policy.only_version, policy.cipher_suites) =
            ((least == most).then_some(least), self.words("cipher-suites"));
        Ok(policy)
    }
}
